"""Times, labels and the edges of a table are read rightly, or refused."""

import os

import numpy as np
import pandas as pd
import pytest

import clgdsl
from clgdsl.tables.text import lines
from support import WALK, compiled

CLOCK = "time at in seconds\nstate { x = 0 }\ntransition { x' = dt }\nmeasure { y ~ normal(x, sd = 1) }"
KEYED = 'table off(tag: key)\ndata o = off(column("tag"))\n' + WALK.replace("y ~ normal(x,", "y ~ normal(x + o,")
ROME = {"timezone": "Europe/Rome"}


def gaps(cells, **options):
    return compiled(CLOCK).infer({"at": cells, "y": [None] * len(cells)}, **options).mean[1:, 0].tolist()


def night(clocks):
    return [f"2024-10-27 {clock}" for clock in clocks.split()]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01/30/1988 23:00", "01/30/1988 24:00", "01/31/1988 01:00"], {}, [3600, 3600]),
        (["2024-02-28T24:00:00Z", "2024-02-29T01:00:00+01"], {}, [0]),
        (["2020-06-01T12:00/2020-06-01T13:00", "2020-06-01T15:00/PT1H"], {}, [3 * 3600]),
        (["30/01/24", "31/01/24", "01/02/24"], {}, [86400, 86400]),
        (["24/01/30", "24/01/31", "24/02/01"], {}, [86400, 86400]),
        (["2024Q1", "2024Q2"], {}, [91 * 86400]),
        (["Sept 2024", "Oct 2024"], {}, [30 * 86400]),
        (["1st May 2024", "2nd May 2024 0:01"], {}, [86460]),
        ([1700000000.1, 1700000000.3], {}, [0.3 - 0.1]),
        (np.float32([0.1, 0.3]), {}, [0.3 - 0.1]),
        (night("01:00 02:00 02:00 03:00"), ROME, [3600] * 3),
        (night("01:59 02:00 02:00 02:01"), ROME, [60, 0, 60]),
        (night("02:58 02:59 02:00 02:00 02:01"), ROME, [60, 60, 0, 60]),
        (night("02:08 02:10 02:09 02:11"), ROME | {"late": 120}, [60] * 3),
        (night("02:58 02:00 02:59 02:01"), ROME | {"late": 120}, [60] * 3),
    ],
)
def test_the_time_between_rows(cells, options, expected):
    assert gaps(cells, **options) == expected


def test_the_change_of_the_clocks_is_found_row_by_row_and_across_a_checkpoint(tmp_path):
    online, found = compiled(CLOCK).online(**ROME), []
    for cell in night("00:00 01:00 02:00 02:00 03:00"):
        found.append(online.update({"at": cell})["x"])
        online.save(tmp_path / "c")
        online = compiled(CLOCK).online(checkpoint=tmp_path / "c", **ROME)
    assert found == [0, 3600, 3600, 3600, 3600]


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        (["24/07/20 06:00", "24/07/21 06:00"], {}, "(?s)the year could come first.*'ymd'"),
        (night("01:00 01:00 02:00 02:00 02:00 02:00"), ROME, "row 4.* comes twice"),
        (["2024-01-01 24:00:01"], {}, "is not a date"),
        (["10:00", "10:61"], {}, "row 2.* is not a date"),
    ],
)
def test_a_time_that_stays_open_is_refused(cells, options, cause):
    with pytest.raises(clgdsl.DataError, match=cause):
        gaps(cells, **options)


@pytest.mark.parametrize("head", ["at (ms),y\n", "at [msec],y\n", "at,y\nms,m\n", "elapsed_ms,y\n"])
def test_a_stated_unit_of_time_is_heeded(tmp_path, head):
    (path := tmp_path / "a.csv").write_text(head + "0,1\n100,1\n")
    columns = {"at": head.split(",")[0]}
    with pytest.raises(clgdsl.DataError, match=r"(?s)titled in milliseconds.*time_unit='milliseconds'"):
        compiled(CLOCK).infer(path, columns=columns)
    assert compiled(CLOCK).infer(path, columns=columns, time_unit="milliseconds").mean[1, 0] == 0.1


@pytest.mark.parametrize("kind", [int, str])
def test_a_computed_time_keeps_its_digits_or_is_refused(kind, tmp_path):
    offsets, since = [0, 100, 1001, 1003], 'data at = column("ns") - first(column("ns"))\n' + CLOCK
    rows = [{"ns": kind(1_700_000_000_000_000_007 + offset), "y": 1.0} for offset in offsets]
    for ordered in (rows, rows[::-1]):
        found = compiled(since).infer(pd.DataFrame(ordered)).to_frame()
        assert found["at"].tolist() == offsets
    compiled(since).infer(pd.DataFrame(rows[:1]), checkpoint=tmp_path / "c")
    online = compiled(since).online(checkpoint=tmp_path / "c")
    assert [online.update(row)["x"] for row in rows[1:]] == [100, 901, 2]
    with pytest.raises(clgdsl.DataError, match="more digits than a computed time can hold"):
        compiled('data at = column("ns") / 1e9\n' + CLOCK).infer(pd.DataFrame(rows))


@pytest.mark.parametrize("ids", [[100000, 12345678901], [1e5, 12345678901.0], ["1e+05", " 12345678901.0"]])
def test_a_label_is_the_same_in_every_spelling(ids):
    model = compiled(CLOCK.replace("sd = 1)", 'sd = 1) when column("id") == "12345678901"'))
    data, online = pd.DataFrame({"at": [0, 1], "id": ids, "y": 1.0}), model.online()
    for result in (
        model.infer(data).to_frame().loglik,
        [online.update(row)["loglik"] for row in data.to_dict("records")],
    ):
        assert [loglik != 0 for loglik in result] == [False, True]
    assert model.infer(data, by="id")._estimates.batch.series()[0] == ["100000", "12345678901"]


def test_a_label_is_the_same_however_its_accents_are_composed():
    result = compiled(WALK).infer({"id": ["Z\u00fcrich", "Zu\u0308rich"], "y": [1, 2]}, by="id")
    assert result.to_frame().t.tolist() == [0, 1]


def test_a_row_with_no_time_may_be_a_total(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,at,y\na,0,1\nb,1,2\nTotal,,3\n")
    assert len(compiled(CLOCK).infer(path, by="id").mean) == 2


def test_an_id_that_a_float_has_rounded_is_refused():
    with pytest.raises(clgdsl.DataError, match=r"row 2, column 'id'.* has lost digits"):
        compiled(WALK).infer({"id": [9e15, 2.0**54], "y": [1, 2]}, by="id")


def test_landmarks_with_equal_values_keep_their_own_errors():
    tables = {"off": {"tag": list("ABC"), "off": [0, 1, 0]}}
    data = pd.DataFrame({"tag": list("AAABCC") * 10, "y": 0.0})
    online = compiled(KEYED).online(tables=tables)
    for row in data.to_dict("records"):
        online.update(row)
    for summary in (compiled(KEYED).infer(data, tables=tables).summary, online.summary):
        counts = {tag: own["count"] for tag, own in summary["diagnostics"]["landmarks"]["y"].items()}
        assert counts == {"A": 30, "B": 10, "C": 20}


@pytest.mark.parametrize(
    ("text", "by", "outcome"),
    [
        ("id,y\nA,1\nA,<0.5\n", "id", "line 3.* is not a number"),
        ("id,y\nA,<0.5\nA,1\n", "id", "line 2.* is not a number"),
        ("id,y\nA,err\nA,1\n", "id", "line 2.* is not a number"),
        ("id,k,y\nA,1,1\nB,2\n", "id", "line 3: short row"),
        ("y\n1\n12 kg\n", None, "line 3.* is not a number"),
        ("y\n#DIV/0!\n1\n", None, "line 2.* is not a number"),
        ("y,z\n1,1\nERR,ERR\n", None, "line 3.* is not a number"),
        ("id,y\nAda,1\nMax,7\n", None, "line 3: 'Max,7' may be a total or data"),
        ("y\n1\n\0\n2\n", None, "line 3: the file is damaged"),
        ("id,y\nAda,1\nMax,7\n", "id", 2),
        ("id,y\nMax,1\nMax,7\n", None, 2),
        ("year,y\n2001,1\nTotal,1\n", None, 1),
        ("id,y\nAda,1\nExported by a logger,\n", "id", 1),
        ("Cell 7\n\0\ny\n1\n2\n", None, 2),
    ],
)
def test_the_first_and_last_rows(tmp_path, text, by, outcome):
    (path := tmp_path / "a.csv").write_text(text)
    if isinstance(outcome, int):
        assert len(compiled(WALK).infer(path, by=by).mean) == outcome
    else:
        with pytest.raises(clgdsl.DataError, match=outcome):
            compiled(WALK).infer(path, by=by)


@pytest.mark.parametrize("rows", ["a,#DIV/0!\nb,2\n", "a,1\nb,(1.75)\n"])
def test_a_bad_row_at_the_edge_of_a_keyed_table(tmp_path, rows):
    (path := tmp_path / "a.csv").write_text("tag,off\n" + rows)
    with pytest.raises(clgdsl.DataError, match="is not a number"):
        compiled(KEYED).infer({"tag": ["a"], "y": [1]}, tables={"off": path})


def test_the_encoding_is_settled_by_the_first_block_that_shows_it(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 101)
    for encoding in ("utf-8", "cp1252"):
        (path := tmp_path / "a.csv").write_bytes(("id,y\n" + "Bern,1\n" * 600 + "Zürich,1\n" * 200).encode(encoding))
        assert set(compiled(WALK).infer(path, by="id").to_frame().id) == {"Bern", "Zürich"}
    path.write_bytes("id,y\nМосква,1\n".encode("cp1251"))
    with pytest.raises(clgdsl.DataError, match=r"(?s)line 2: the text is not.*encoding='cp1251'"):
        compiled(WALK).infer(path, by="id")


def test_saving_replaces_only_a_checkpoint_that_may_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "umask", pytest.fail)
    monkeypatch.chdir(tmp_path)
    online, user = compiled(WALK).online(), os.geteuid()
    online.update({"y": 1.0})
    (tmp_path / "data.csv").write_text("y\n1\n")
    with pytest.raises(clgdsl.OptionError, match="is not a filter's checkpoint"):
        online.save("data.csv")
    for _ in range(2):
        online.save("kept")
    os.chmod("kept", 0o444)
    # Nothing is protected from root.
    os.seteuid(user or 65534)
    try:
        with pytest.raises(clgdsl.OptionError, match="Permission denied"):
            clgdsl.files.write_json({}, tmp_path / "kept")
    finally:
        os.seteuid(user)
    assert (tmp_path / "data.csv").read_text() == "y\n1\n"
