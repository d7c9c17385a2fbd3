"""Several tables give what one gives in which their rows have been merged by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clgdsl
from clgdsl.options.tables import TableOptions
from clgdsl.tables.batch import joined
from clgdsl.tables.merging.reader import MergingReader
from clgdsl.tables.text import lines
from support import WALK, compiled, run

CART = """time stamp in seconds
data push = fill(held(column("u")), 0)
state { p ~ normal(1, sd = 2); v ~ normal(0.5, sd = 1) }
transition { der(p) = v; der(v) ~ white(push, var = 0.3) }
measure { fix ~ normal(p, sd = 0.5); speed ~ normal(v, sd = 0.2) }"""
FIX = pd.DataFrame({"stamp": [0, 0.5, 1.25, 2], "fix": [1.2, 1.1, 2.5, 3]})
WHEEL = pd.DataFrame({"stamp": [0.25, 0.5, 1.5], "speed": [0.7, 0.6, 0.4], "u": [1, None, -1]})
WHOLE = FIX.merge(WHEEL, how="outer")


def by_hand(tables):
    """Each row joins the latest one of its moment and rank, unless both have a value for some column."""
    entries = [
        ((row["stamp"], row["id"], rank), {name: x for name, x in row.items() if x == x})
        for table in tables
        for row, rank in zip(table.to_dict("records"), table.groupby(["stamp", "id"]).cumcount(), strict=True)
    ]
    rows, last = [], None
    for key, row in sorted(entries, key=lambda entry: entry[0]):
        if key == last and len(row.keys() & rows[-1].keys()) == 2:
            rows[-1] |= row
        else:
            rows.append(row)
        last = key
    return pd.DataFrame(rows, columns=["id", "stamp", "fix", "speed", "u"])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.booleans(), st.sampled_from([64, 300, 1 << 20]))
def test_any_tables_in_any_blocks(tmp_path_factory, seed, series, by_series, block):
    random, folder, tables = np.random.default_rng(seed), tmp_path_factory.mktemp("merged"), []
    for columns in (["fix"], ["speed", "u"], ["fix", "u"]):
        rows = random.integers(2, 700)
        table = pd.DataFrame(random.normal(size=(rows, len(columns))).round(2), columns=columns)
        table = table.mask(random.random(table.shape) < 0.3)
        table = table.assign(stamp=random.integers(0, 300, rows) / 4, id=random.choice(list("bca")[:series], rows))
        tables.append(table.sort_values(["id", "stamp"] if by_series else "stamp", kind="stable"))
        tables[-1].to_csv(folder / f"{len(tables)}.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_BYTES", block)
        reader = MergingReader(compiled(CART)._program, TableOptions(), "id")
        batch = joined(list(reader.batches([folder / f"{number}.csv" for number in (1, 2, 3)])))
    numbers = np.column_stack([batch.times.rest, batch.values, *batch.given.values()])
    found = dict(batch.by_series())
    for name, rows in by_hand(tables).groupby("id"):
        np.testing.assert_array_equal(numbers[found[name]], rows.drop(columns="id"))


def test_rows_go_on_before_the_files_have_been_read(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 4096)
    for name, step in (("fix", 7), ("speed", 1)):
        pd.DataFrame({"stamp": range(0, 50_000, step), name: 1, "u": 0}).to_csv(tmp_path / f"{name}.csv", index=False)
    reader = MergingReader(compiled(CART)._program, TableOptions())
    assert max(map(len, reader.batches([tmp_path / "fix.csv", tmp_path / "speed.csv"]))) < 2000


def test_each_file_has_its_own_format_and_titles(tmp_path):
    (tmp_path / "cart.clg").write_text(CART)
    FIX.rename(columns={"stamp": "gps time"}).to_csv(tmp_path / "fix.csv", index=False, sep=";", decimal=",")
    WHEEL.rename(columns={"stamp": "clock"}).to_parquet(tmp_path / "wheel.parquet")
    titles = "--column", "stamp=gps time", "--column", "stamp=clock"
    done = run("infer", "cart.clg", "fix.csv", "wheel.parquet", *titles, "-o", "out.csv", cwd=tmp_path)
    assert "note: fix.csv: read ',' as the decimal mark" in done.stderr
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), compiled(CART).infer(WHOLE).to_frame(), atol=1e-5)


def test_dates_of_any_spelling_and_counts_since_1970():
    def dated(table):
        return pd.Timestamp("2024-03-01 23:59:59", tz="UTC") + pd.to_timedelta(table.stamp, "s")

    model, fix = compiled(CART), FIX.assign(stamp=dated(FIX).dt.tz_convert("Asia/Tokyo").dt.strftime("%F %T.%f%z"))
    for stamp, options in ((dated(WHEEL), {}), (1709337599000 + 1000 * WHEEL.stamp, {"time_unit": "milliseconds"})):
        result = model.infer([fix, WHEEL.assign(stamp=stamp)], **options)
        np.testing.assert_allclose(result.mean, model.infer(WHOLE).mean)
        assert (result.to_frame().stamp == dated(WHOLE)).all()
    with pytest.raises(clgdsl.DataError, match="the times of table 1 have a zone, and those of table 2 have none"):
        model.infer([fix, WHEEL.assign(stamp=dated(WHEEL).dt.tz_localize(None))])


def test_a_computed_time_forecasts_and_fits():
    model = compiled('param q = 0.3 in (0, inf)\ndata stamp = column("ms") / 1000\n' + CART.replace("0.3", "q"))
    *tables, whole = (own.assign(stamp=own.stamp * 1000).rename(columns={"stamp": "ms"}) for own in (FIX, WHEEL, WHOLE))
    pd.testing.assert_frame_equal(model.infer(tables).to_frame(), model.infer(whole).to_frame())
    assert model.fit(tables).params == model.fit(whole).params
    plain = compiled(CART.replace("white(push", "white(0"))
    pd.testing.assert_frame_equal(*(plain.infer(data, horizon=2).to_frame() for data in ([FIX, WHEEL], WHOLE)))


def test_a_table_of_true_states_adds_no_rows():
    result = compiled(CART).infer([FIX, pd.DataFrame({"stamp": [0.2, 2.2], "p": [1.0, 3.0]}), WHEEL])
    np.testing.assert_allclose(
        result._estimates.batch.truth["p"], np.where(WHOLE.stamp < 0.2, np.nan, WHOLE.stamp + 0.8)
    )


def test_times_that_do_not_overlap():
    apart, later = (
        r"times of table 1 \(0 to 2\) and of table 2 \(100.25 to 101.5\) do not overlap",
        WHEEL + np.array([100, 0, 0]),
    )
    with pytest.warns(clgdsl.ClgWarning, match=apart):
        compiled(CART).infer([FIX, later])
    with pytest.raises(clgdsl.DataError, match=rf"(?s)table 1, row 1: 'push' has a gap.*held\(.*fill\(.*{apart}"):
        compiled(CART.replace('fill(held(column("u")), 0)', 'held(column("u"))')).infer([FIX, later])
    assert not compiled(CART).infer([WHOLE[:3], WHOLE[3:]]).warnings


@pytest.mark.parametrize(
    ("source", "second", "cause"),
    [
        (CART, "stamp,speed,u\n0,1,1\n1,fast,1\n", "b.csv, line 3, column 'speed': 'fast' is not a number"),
        (CART, "stamp,speed,u\n0,1,1\n3,1,1\n\n2,1,1\n", "b.csv, line 5: time runs backwards"),
        (CART, "clock,speed,u\n0,1,1\n", "b.csv, line 1: there is no column 'stamp'"),
        (CART, "stamp,sped,u\n0,1,1\n", "(?s)a.csv and .*b.csv: there is no column 'speed'.*'sped'"),
        (
            CART.replace("sd = 0.2", "sd = push"),
            "stamp,speed,u\n0.5,1,-1\n",
            "a.csv, line 3 and .*b.csv, line 2: on this",
        ),
        (
            "time stamp\ninput u\n" + WALK.replace("y ~", "fix ~"),
            "stamp,u\n0,1\n",
            r"(?s)a.csv, line 3: .*held\(.*fill\(",
        ),
        ("time stamp\n" + WALK.replace("y ~", "fix ~"), "stamp,u\n0,1\n", "b.csv: the model reads none of its columns"),
        (WALK, "y\n1\n", "the model needs a line such as 'time stamp in seconds'"),
    ],
)
def test_an_error_names_the_file_and_its_own_line(tmp_path, source, second, cause):
    FIX.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "b.csv").write_text(second)
    with pytest.raises(clgdsl.ClgError, match=cause):
        compiled(source).infer([tmp_path / "a.csv", tmp_path / "b.csv"])


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_logs_that_grow_at_their_own_pace(tmp_path_factory, seed):
    random, folder, model = np.random.default_rng(seed), tmp_path_factory.mktemp("growing"), compiled(CART)
    logs = {}
    for name, table in (("a.csv", FIX), ("b.csv", WHEEL)):
        table = pd.concat([table + np.eye(table.shape[1])[0] * 3 * k for k in range(4)])
        logs[folder / name] = table.to_csv(index=False)
    rows = {}
    for shares in (*np.sort(random.uniform(0.3, 1, (3, 2)), axis=0), (1, 1)):
        for (path, text), share in zip(logs.items(), shares, strict=True):
            path.write_text(text[: int(share * len(text))])
        frame = model.infer(list(logs), checkpoint=folder / "c", skip_done=True).to_frame()
        rows = {time: row for time, row in rows.items() if not (time >= frame.stamp[:1].astype(float)).any()}
        rows |= dict(zip(frame.stamp.astype(float), frame[["p", "v"]].to_numpy(), strict=True))
    np.testing.assert_allclose(list(rows.values()), model.infer(list(logs)).mean)
