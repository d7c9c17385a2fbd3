"""Bad data are refused with the line, the column and the cell."""

import random
from contextlib import suppress

import numpy as np
import pytest

import clgdsl
from clgdsl.tables.text import lines
from support import WALK, compiled

MODEL = WALK.replace("y ~ normal(x,", "flow ~ normal(x + u,") + "time day in days; input u"
BAD = {
    "day,u,flow\n1,0,5\n2,0,five\n3,0,5": "line 3, column 'flow': 'five' is not a number",
    "day,u,flow\n1,0,5\n2,0,five": "line 3, column 'flow': 'five' is not a number",
    "day,u,flow\n1,0,5\n2,0,-inf": "line 3, column 'flow': '-inf' is infinite",
    "day,u,flow\n1,0,1e999": "line 2, column 'flow': '1e999' is infinite",
    "day,u,flow,flow\n1,0,5,6": "line 1: duplicate header",
    "day,u,flow\n1,0,5\n2,0\n3,0,5": "line 3: short row: it ends before the column 'flow'",
    "day,u,flow\n1,0,5\n2,0": "line 3: short row",
    "day,u,flow\n1,0,5,5\n2,0,1": "line 2: long row",
    "day,u,flow\n2,0,5\n\n1,0,5\n3,0,5": "line 4, column 'day': time runs backwards: '1'",
    "day,u,flow\n1,0,5\n2,,5": "line 3, column 'u': the input is missing",
    "day,u,flow\n1,0,5\n,0,5": "line 3, column 'day': the time is missing",
    "day,u,flow\n": "there are no rows",
    "": "there are no rows",
    "day,u,flows\n1,0,5": "(?s)no column 'flow'.*nearest names are 'flows'.*columns={'flow': 'flows'}",
    "1,0,5\n2,0,5": "names='day,u,flow'",
    "day,u,flow\n01/02/2024,0,5\n02/02/2024,0,5": "(?s)line 2, column 'day': in '01/02/2024' either.*date_order=",
    "day,u,flow\n2024-02-28,0,5\n2024-02-30,0,5": "line 3, column 'day': '2024-02-30' is not a date",
    "day,u,flow\n2024-01-01T00:00Z,0,5\n2024-01-02T00:00,0,5": "line 3, column 'day'.*no time zone",
    "day,u,flow\n1700000000,0,5": "(?s)looks like seconds since 1970.*time_unit=",
    "day;u;flow\n1;0;1,234\n2;0;2,345": "(?s)line 2, column 'flow': '1,234' could have.*decimal=",
    "day;u;flow\n1;0;1,5\n2;0;2,5\n3;0;2.5": "line 4, column 'flow': '2.5' does not fit the decimal mark",
    'day,u,flow\n1,0,"5\n2,0,5\n': "line 2: a quote opens here",
}


@pytest.mark.parametrize("content", BAD)
def test_the_message(content, tmp_path):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(clgdsl.DataError, match=BAD[content]):
        compiled(MODEL).infer(tmp_path / "data.csv")


def test_where_blocks_begin_changes_neither_numbers_nor_line_numbers(tmp_path, monkeypatch):
    rows = [f"{day};0,5;{day % 7},25" + "\n# note" * (day % 400 == 0) for day in range(1500)]
    (tmp_path / "good.csv").write_text("\n".join(["day;u;flow", *rows, "End of log"]))
    (tmp_path / "bad.csv").write_text("\n".join(["day;u;flow", *rows, "1500;0;x", "1501;0;1"]))
    whole = compiled(MODEL).infer(tmp_path / "good.csv").mean
    monkeypatch.setattr(lines, "BLOCK_BYTES", 301)
    np.testing.assert_array_equal(compiled(MODEL).infer(tmp_path / "good.csv").mean, whole)
    with pytest.raises(clgdsl.DataError, match="line 1506, column 'flow'"):
        compiled(MODEL).infer(tmp_path / "bad.csv")


def test_mangled_tables_give_a_result_or_a_clg_error(tmp_path):
    generator, read = random.Random(0), 0
    samples = [
        b"day,u,flow\n1,0.5,5\n2,0,\n3.5,-1,7e1\n",
        b'Title\nday;u;flow\n13.01.2024 10:00;0,5;"1.234,5"\n14.01.2024 11:00;1;NA\nTotal;1;2\n',
        b"day u flow\n2024-01-01T00:00:00+01:00 1 2\n2024-01-02T00:00:00Z 3 4\n",
        b"day\tu\tflow\n10:00\t1\t2\n10:00:30\t3\t4\n",
    ]
    extras = [
        b"\0",
        b"\xff",
        b'"',
        b"\r",
        b"\n",
        b"#",
        b"9" * 25,
        b"e",
        b"-",
        b":",
        b"/",
        b"\xd9\xa3",
        b"PAR1",
        b"\x1f\x8b",
    ]
    for _ in range(2500):
        content = bytearray(generator.choice(samples))
        for _ in range(generator.choice([1, 1, 2, 5])):
            at = generator.randrange(len(content))
            content[at : at + generator.randrange(3)] = generator.choice([*extras, *[generator.sample(content, 1)] * 9])
        (tmp_path / "data").write_bytes(content)
        with suppress(clgdsl.ClgError):
            read += np.isfinite(compiled(MODEL).infer(tmp_path / "data").mean).all()
    assert 100 < read < 2400
