"""Each way of saving a table gives the numbers of the clean file."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import clgdsl
from support import compiled

MODEL = """
time when in hours
input push
state { x[2] ~ normal(1000, sd = 500) }
transition { x' ~ normal(x + dt * push, var = dt) }
measure { position ~ normal(x, sd = 3); höhe ~ normal(x[0] - x[1], sd = 2) }
"""
CLEAN = """when,push,position[0],position[1],höhe
2024-03-12 08:00:00,0.5,1234.5,990.25,240
2024-03-12 14:30:00,-1.25,1240.75,,251.5
2024-03-13 09:15:00,2,1219.5,971.125,
2024-03-14 23:00:00,0,1290.25,1040.5,249.75
"""
HEADER, *ROWS = CLEAN.splitlines()
STAMPS = pd.to_datetime([row[:19] for row in ROWS])


def lines(*parts):
    return "\n".join(parts) + "\n"


def timed(cells):
    return lines(HEADER, *(f'"{cell}"{row[19:]}' for cell, row in zip(cells, ROWS, strict=True)))


def filled(text, token):
    return text.replace(",,", f",{token},").replace(",\n", f",{token}\n")


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SECONDS = STAMPS.as_unit("s").astype("int64")
FORMS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "cp850": (CLEAN.encode("cp850"), {"encoding": "cp850"}),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned": lines(*("".join(f"{cell:>22}" for cell in row.split(",")) for row in filled(CLEAN, "NA").splitlines())),
    "all quoted": lines(*('"' + row.replace(",", '","') + '"' for row in CLEAN.splitlines())),
    "an indented quote": timed(STAMPS).replace('\n"', '\n "'),
    "decimal commas": EUROPEAN,
    "thousands with points": EUROPEAN.replace(";12", ";1.2"),
    "thousands with spaces": EUROPEAN.replace(";12", ";1\xa02"),
    "thousands with commas": CLEAN.replace(",", "\t").replace("\t12", "\t1,2"),
    "typographic minus": CLEAN.replace("-1.25", "−1.25"),
    "a title": lines("Logger 7, position and push", "", HEADER, *ROWS),
    "comments": lines("# when: local", HEADER, *ROWS[:2], "# battery changed", *ROWS[2:]),
    "a commented header": "# " + CLEAN,
    "units": lines(HEADER, ",m/h,m,m,m", *ROWS),
    "dashes for units": lines(HEADER, ",-,-,-,-", *ROWS),
    "a footer": lines(HEADER, *ROWS, "", "Exported by Logger 7"),
    "a total": lines(HEADER, *ROWS, "Total,1.25,4985,3001.875,741.25"),
    "empty rows": lines(HEADER, ROWS[0], "", ",,,,", *ROWS[1:], ",,,,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "an index column": lines("," + HEADER, *(f"{number},{row}" for number, row in enumerate(ROWS))),
    "other columns": lines("note," + HEADER, *(f'"a, b\nc",{row}' for row in ROWS)),
    "letter case": lines(" When ,PUSH,Position [0],Position [1],HÖHE", *ROWS),
    "underscores": lines("when,push,position_0,position_1,höhe", *ROWS),
    "points": lines("when,push,position.0,position.1,höhe (m)", *ROWS),
    "no header": (lines(*ROWS), {"names": HEADER}),
    "other titles": (CLEAN.replace("position", "GPS fix"), {"columns": {"position": "GPS fix"}}),
    **{f"missing as {token}": filled(CLEAN, token) for token in ("NA", "NaN", "n/a", "#N/A", "null", "None", "-")},
    "missing as -999": (filled(CLEAN, "-999.0"), {"missing": -999}),
    **{
        spelling: timed(STAMPS.strftime(spelling))
        for spelling in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M",
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d-%b-%Y %H:%M:%S",
            "%B %d, %Y %H:%M",
            "%Y%m%dT%H%M%S",
        )
    },
    "a short year": (timed(STAMPS.strftime("%d/%m/%y %H:%M:%S")), {"date_order": "dmy"}),
    "a short year first": (timed(STAMPS.strftime("%y/%m/%d %H:%M:%S")), {"date_order": "ymd"}),
    "a spelling of one's own": (timed(STAMPS.strftime("%Hh%M on %j/%Y")), {"date_format": "%Hh%M on %j/%Y"}),
    "changing zones": timed(s.tz_localize("UTC").tz_convert(f"Etc/GMT-{n}").isoformat() for n, s in enumerate(STAMPS)),
    "epoch seconds": (timed(SECONDS), {"time_unit": "seconds"}),
    "epoch nanoseconds": (timed(SECONDS * 10**9 + 1), {"time_unit": "nanoseconds"}),
}


@pytest.fixture(scope="module")
def frame():
    cells = [[float(cell or "nan") for cell in row.split(",")[1:]] for row in ROWS]
    return pd.DataFrame(cells, columns=HEADER.split(",")[1:]).assign(when=STAMPS)


@pytest.fixture(scope="module")
def expected(frame):
    return compiled(MODEL).infer(frame.assign(when=[0, 6.5, 25.25, 63])).mean


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file(form, expected, tmp_path):
    content, options = FORMS[form] if isinstance(FORMS[form], tuple) else (FORMS[form], {})
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    np.testing.assert_array_equal(compiled(MODEL).infer(tmp_path / "data", **options).mean, expected)


def test_frames_mappings_parquet_and_xlsx(frame, expected, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Log")
    for row in (["Logger 7"], [], list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    vectors = {"position": frame[["position[0]", "position[1]"]].to_numpy(), "when": STAMPS.to_numpy()}
    for data in (
        frame,
        frame.convert_dtypes(),
        frame.set_index("when").rename_axis(None).tz_localize("Asia/Tokyo"),
        pl.from_pandas(frame),
        vectors | {"push": list(frame.push), "höhe": [240, 251.5, None, 249.75]},
        tmp_path / "data.parquet",
        tmp_path / "data.xlsx",
    ):
        np.testing.assert_array_equal(compiled(MODEL).infer(data).mean, expected)


def test_a_typed_number_is_never_read_again_as_text(tmp_path):
    model, cells = compiled(CLOCK.replace("time at in seconds", "")), [1.125, "2,5", 1000, "NA", 3.625]
    book = openpyxl.Workbook()
    for row in (["Logger 7"], ["y", "note"], *([cell, "ok"] for cell in cells)):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    expected = model.infer({"y": [1.125, 2.5, 1000, None, 3.625]}).to_frame()
    for data in (tmp_path / "data.xlsx", {"y": cells}, pd.DataFrame({"y": cells})):
        assert model.infer(data).to_frame().equals(expected)


def test_the_summary_says_what_was_skipped_or_assumed(tmp_path):
    text = lines("Logger 7", *EUROPEAN.replace("push", "Push").splitlines(), "End of log")
    (tmp_path / "data").write_bytes(text.encode("cp1252"))
    notes = " ".join(compiled(MODEL).infer(tmp_path / "data").summary["notes"])
    for words in ("cp1252", "1 line above the header", "semicolons", "decimal mark", "'Push' as push", "footer"):
        assert words in notes


def test_a_spreadsheets_serial_dates_need_their_unit(frame, expected):
    serial = frame.assign(when=((STAMPS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).round(8))
    with pytest.raises(clgdsl.DataError, match="time_unit='days'"):
        compiled(MODEL).infer(serial)
    np.testing.assert_allclose(compiled(MODEL).infer(serial, time_unit="days").mean, expected, rtol=1e-7)
    assert not compiled(MODEL).infer(frame.assign(when=[45000, 45000.1, 45000.25, 45001])).summary["notes"]


def test_the_summary_names_a_column_with_no_values(frame):
    assert compiled(MODEL).infer(frame.assign(höhe=np.nan)).summary["notes"] == ["no row has a value for 'höhe'"]


CLOCK = "time at in seconds\nstate { x = 0 }\ntransition { x' = dt }\nmeasure { y ~ normal(x, sd = 1) }"


@pytest.mark.parametrize(
    ("cells", "options", "gaps"),
    [
        (["1700000000.000001", "1700000000.000004"], {}, [3e-6]),
        (["1700000000000000001", "1700000000000000004"], {"time_unit": "nanoseconds"}, [3e-9]),
        (["2024-03-31 01:30", "2024-03-31 03:30"], {"timezone": "Europe/Rome"}, [3600]),
        ([f"2024-10-27 02:{minute}" for minute in (10, 40, 10, 40)], {"timezone": "Europe/Rome"}, [1800] * 3),
        (["01/02/2024", "01/03/2024"], {"date_order": "mdy"}, [86400]),
        (["01/02/2024", "01/03/2024"], {"date_order": "dmy"}, [29 * 86400]),
        (["09:59:59.5", "10:00:01"], {}, [1.5]),
    ],
)
def test_the_time_between_rows(cells, options, gaps):
    result = compiled(CLOCK).infer({"at": cells, "y": [None] * len(cells)}, **options)
    np.testing.assert_allclose(result.mean[1:, 0], gaps, rtol=1e-9)
    assert result.to_frame()["at"].astype(str).str[:10].tolist() == [cell[:10] for cell in cells]


def test_an_empty_line_in_one_column_is_a_missing_row(tmp_path):
    model = compiled(CLOCK.replace("time at in seconds", ""))
    (tmp_path / "data").write_text("y\n1\n\n2\n\n\n")
    result = model.infer(tmp_path / "data")
    assert result.to_frame().equals(model.infer({"y": [1, None, 2]}).to_frame())
    assert result.summary["notes"] == ["read 1 empty line as missing measurements"]


def test_a_long_file_is_read_like_a_short_one(tmp_path):
    model, y = compiled(CLOCK), np.random.default_rng(0).normal(size=250_000)
    y[[5, -5]] = np.nan
    text = pd.DataFrame({"at": np.arange(len(y)), "y": y}).to_csv(index=False)
    (tmp_path / "data").write_text(",NA\n".join(text.rsplit(",\n", 1)))
    assert model.infer(tmp_path / "data").to_frame().equals(model.infer({"at": np.arange(len(y)), "y": y}).to_frame())
    (tmp_path / "data").write_text(text + '250000,"1,5"\n')
    with pytest.raises(clgdsl.DataError, match=r"line 250002.*does not fit the decimal mark"):
        model.infer(tmp_path / "data")
