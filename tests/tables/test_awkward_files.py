"""Files as other programs leave them: each is read rightly, or refused in words."""

import datetime
import json
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clgdsl
from support import compiled, run

ECHO = """state { x ~ normal(0, sd = 1e6) }; transition { x' ~ normal(x, sd = 1e6) }
    measure { y ~ normal(x, sd = 1e-3) }\n"""
TIMED = ECHO + "time at in seconds; report clock = t"


def readings(data, **options):
    return compiled(ECHO).infer(data, **options).mean[:, 0].round(6).tolist()


def seconds(data, **options):
    return compiled(TIMED).infer(data, **options).to_frame().clock.tolist()


def saved(path, text):
    path.write_text(text)
    return path


def workbook(path, rows, edit=lambda book: None, number_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = number_format or "General"
    edit(book)
    book.save(path)
    return path


def with_stored_values(path, *values):
    """As a library leaves them that stores a value for each formula, and asks the spreadsheet to compute again."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace("<v></v>", "<v />").replace("<v/>", "<v />")
    for value in values:
        sheet = sheet.replace("<v />", f"<v>{value}</v>", 1)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in (parts | {"xl/worksheets/sheet1.xml": sheet}).items():
            archive.writestr(name, text)
    return path


def test_formulas_that_were_never_computed_are_not_zeros(tmp_path):
    rows = [["a", "y"], [0, "=2*A2"], [4, "=2*A3"]]
    with pytest.raises(clgdsl.DataError, match=r"row 2, column 'y': the formula '=2\*A2'"):
        readings(with_stored_values(workbook(tmp_path / "zeros.xlsx", rows), 0, 0))
    assert readings(with_stored_values(workbook(tmp_path / "values.xlsx", rows), 0, 8)) == [0, 8]


def test_a_visible_sheet_wins_over_a_hidden_one(tmp_path):
    def hide(book):
        for row in (["y"], [100]):
            (book["New"] if "New" in book else book.create_sheet("New")).append(row)
        book.active.sheet_state, book.active = "hidden", 1

    path = workbook(tmp_path / "two.xlsx", [["y"], [1]], hide)
    assert (readings(path), readings(path, sheet="Sheet")) == ([100], [1])


def test_a_workbooks_clock_may_pass_midnight(tmp_path):
    rows = [["at", "y"], *([days, 1] for days in (0.98, 0.99, 1.0, 1.01, 2.5))]
    assert seconds(workbook(tmp_path / "clock.xlsx", rows, number_format="hh:mm:ss")) == [0, 864, 1728, 2592, 131328]


@pytest.mark.parametrize("spelling", ["%d-%b-%y", "%d %B %y %H:%M", "%d/%m/%y", "%d-%b-%y %H:%M:%S UTC"])
def test_a_short_year_has_the_same_century_in_every_spelling(spelling):
    dates = [datetime.datetime(year, 12, 31) for year in (1969, 1975, 1999, 2000, 2068)]
    times = seconds({"at": [date.strftime(spelling) for date in dates], "y": [1] * 5})
    assert times == [(date - dates[0]).total_seconds() for date in dates]


SPELLINGS = ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M", "%B %d, %Y %H:%M:%S.%f", "%d.%m.%y"]


@settings(max_examples=40)
@given(st.sampled_from(SPELLINGS), st.integers(0, 10**6), st.booleans())
def test_dates_in_a_common_spelling_are_read_as_python_reads_them(spelling, seed, is_given):
    steps = np.r_[0, 10 ** np.random.default_rng(seed).uniform(-1, 7, 40)].cumsum()
    cells = [
        (datetime.datetime(1999, 12, 30, 23, 50) + datetime.timedelta(seconds=s)).strftime(spelling) for s in steps
    ]
    dates = [datetime.datetime.strptime(cell, spelling) for cell in cells]
    times = seconds({"at": cells, "y": steps}, date_format=spelling if is_given else None)
    np.testing.assert_allclose(times, [(date - dates[0]).total_seconds() for date in dates], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "cell", ["31/02/2024 10:00:00", "14/01/2024 24:10:00", "14/01/2024 10:00:00x", "14/01/2024 1:61:00"]
)
def test_an_impossible_time_among_good_ones_is_named(cell):
    with pytest.raises(clgdsl.DataError, match="row 2, column 'at'"):
        seconds({"at": ["13/01/2024 10:00:00", cell], "y": [1, 2]})


def test_a_zone_is_never_dropped():
    data = {"at": ["2024-04-07 01:30:00 AEDT", "2024-04-07 03:30:00 AEST"], "y": [1, 2]}
    with pytest.raises(clgdsl.DataError, match="time zone that is unknown"):
        seconds(data)
    assert seconds(data, timezone="Australia/Sydney") == [0, 3 * 3600]
    assert seconds({"at": ["Sun Mar 10 01:30:00 EST 2024", "Sun Mar 10 03:30:00 EDT 2024"], "y": [1, 2]}) == [0, 3600]


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_duration_is_written_with_its_unit_and_json_has_no_infinity(tmp_path, suffix):
    spans = pd.to_timedelta([-1.5, 0, 90_000.25], unit="s").as_unit("ns")
    pd.DataFrame({"at": spans, "y": [np.nan, 2, 3]}).to_parquet(tmp_path / "in.parquet")
    model = saved(tmp_path / "m.clg", TIMED.replace("normal(0, sd = 1e6)", "diffuse"))
    run("infer", model, tmp_path / "in.parquet", "-o", out := tmp_path / f"out.{suffix}")
    if suffix == "jsonl":
        rows = [json.loads(line, parse_constant=pytest.fail) for line in out.read_text().splitlines()]
        assert rows[0]["x_sd"] is None
        out = pd.DataFrame(rows)
    assert seconds(out, columns={"y": "x"}) == [0, 1.5, 90_001.75]


@pytest.mark.parametrize(
    ("unit", "second"), [("M8[10ms]", 0.01), ("m8[15m]", 900), ("M8[2D]", 172_800), ("m8[5ns]", 5e-9)]
)
def test_a_numpy_time_keeps_the_multiple_of_its_unit(unit, second):
    assert seconds({"at": np.array([0, 1], unit), "y": [1, 2]}) == [0, second]


@pytest.mark.parametrize("dates", [["1500-01-01", "2500-01-01"], ["2024-01-01", "2024-01-01T00:00:00.000000007"]])
def test_old_int96_times_neither_wrap_nor_lose_digits(tmp_path, dates):
    times = np.array(dates, "M8[ns]" if "." in dates[1] else "M8[us]")
    pq.write_table(pa.table({"at": times, "y": [1, 2]}), tmp_path / "old.parquet", use_deprecated_int96_timestamps=True)
    assert seconds(tmp_path / "old.parquet") == [0, np.diff(times)[0] / np.timedelta64(1, "s")]


def test_appended_parquet_parts_are_put_in_order(tmp_path):
    for value in range(8):
        table = pa.table({"at": [value], "y": [float(value)]})
        pq.write_to_dataset(table, tmp_path, file_visitor=lambda file, age=value: os.utime(file.path, (age, 1e9 - age)))
    assert seconds(tmp_path) == list(range(8))
    with pytest.raises(clgdsl.DataError, match="do not give their order"):
        readings(tmp_path)


def test_polars_types_that_arrow_lacks():
    wide = pl.Series("y", [1, 2], dtype=pl.Int128)
    assert readings(pl.DataFrame({"y": [1.0, 2], "z": wide})) == readings(wide) == [1, 2]


def test_a_file_whose_times_only_fall_is_taken_backwards(tmp_path):
    path = saved(tmp_path / "d.csv", "id,at,y\na,9,3\nb,7,30\na,4,2\nb,2,20\na,1,1\n")
    result = compiled(TIMED).infer(path, by="id")
    assert result.mean[:, 0].round().tolist() == [1, 20, 2, 30, 3] and "only fall" in str(result.summary["notes"])
    with pytest.raises(clgdsl.DataError, match="time runs backwards"):
        seconds({"at": [9, 4, 5], "y": [1, 2, 3]})


def test_a_zip_of_one_table_is_read(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("data/d.csv", "README.txt", "__MACOSX/data/._d.csv"):
            archive.writestr(name, "y\n1\n3\n")
    assert readings(path) == [1, 3]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.csv", "y\n5\n")
    with pytest.raises(clgdsl.DataError, match=r"holds 'data/d\.csv' and 'more\.csv', and not one table"):
        readings(path)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("#YY MM DD hh mm y\n#yr mo dy hr mn C\n2020 2 28 23 0 1\n2020 03 01 00 30 2\n", {"at": "YY,MM,DD,hh,mm"}),
        ("Date,Time,y\n28/02/2020,23:00,1\n01/03/2020,00:30,2\n", {"at": ["Date", "Time"]}),
        ('"Time, UTC",y\n2020-02-28T23:00,1\n2020-03-01T00:30,2\n', {"at": "Time, UTC"}),
        ("%time,y\n0,1\n91800,2\n", {"at": "%time"}),
    ],
)
def test_a_time_may_be_spread_over_columns_or_titled_with_a_mark(tmp_path, text, options):
    assert seconds(saved(tmp_path / "d.txt", text), columns=options) == [0, 25.5 * 3600]


def test_a_time_in_parts_works_online_and_in_a_forecast():
    model, options = compiled(TIMED), {"columns": {"at": "year,month,day"}}
    data = pd.DataFrame({"year": 2024, "month": 2, "day": [26, 27, 28], "y": 1.0})
    online = model.online(**options)
    assert [online.update(row)["clock"] for row in data.to_dict("records")] == [0, 86400, 172800]
    assert model.infer(data, horizon=2, **options).to_frame()["at"].tolist()[-2:] == ["2024-02-29", "2024-03-01"]


def test_the_blanks_of_a_table(tmp_path):
    model = compiled(ECHO + "table g(east, north); input a; report h = g(a, 0.5)")

    def looked_up(text):
        return model.infer({"a": [1], "y": [0]}, tables={"g": saved(tmp_path / "g.csv", text)}).to_frame().h[0]

    assert (
        looked_up("north,0,2,\n0,0,10,\n1,0,10,\n,,,\n")
        == looked_up("east,north,g\n0,0,0\n0,1,0\n2,0,10\n2,1,10\n,,\n")
        == 5
    )
    with pytest.raises(clgdsl.DataError, match="column 3: the table 'g' has a hole in its first row"):
        looked_up("north,0,,2\n0,0,100,0\n1,0,100,0\n")
    with pytest.raises(clgdsl.DataError, match="give the table's column the title 'g'"):
        looked_up("east,north,Height\n0,0,0\n")
