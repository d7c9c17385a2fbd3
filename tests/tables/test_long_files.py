"""Long files are read in blocks and by quick paths. None of that may change a number or a message."""

import datetime
import random
import threading
from decimal import Decimal

import numpy as np
import pytest

import clgdsl
from clgdsl.options.tables import TableOptions
from clgdsl.tables.dates import parsing
from clgdsl.tables.reader import Reader
from clgdsl.tables.text import layout, lines
from clgdsl.tables.text.rows import Splitter
from support import compiled

MODEL = """
time at in seconds; input u
state { x ~ normal(0, sd = 1) }
transition { x' ~ normal(x + u, var = dt) }
measure { y ~ normal(x, sd = 1); count ~ normal(x, sd = 1) }
"""
DATES = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1009)
    monkeypatch.setattr(layout, "searched_lines", lambda _: 10)


def read(data, by=None, **options):
    reader = Reader(compiled(MODEL)._program, TableOptions(**options), by)
    return reader.whole(data), reader.notes


def outcome(data):
    try:
        batch, notes = read(data)
    except clgdsl.DataError as error:
        return str(error)
    return (
        batch.places.numbers,
        batch.inputs,
        batch.values,
        batch.times.whole,
        batch.times.rest,
        sorted(map(str, notes)),
    )


def random_table(generator):
    """Its text, and for each row the line, the time and the numbers."""
    choice = generator.choice
    delimiter, spelling = choice([",", ",", ", ", ";", "\t", "   "]), choice([*DATES, *[None] * 5])
    quote = choice(["", "", '"']) * (" " not in delimiter)
    decimal = choice(".,") if quote or "," not in delimiter else "."
    missing = choice(["NA", "nan", "#N/A", "-", "nUlL", *[""] * 3 * (delimiter != "   ")])
    names, indent = generator.sample(["at", "u", "y", "count", "note"], 5), choice(["", "", "  "]) * (not quote)

    def line(cells):
        return indent + delimiter.join(f"{quote}{cells[name]}{quote}" for name in names)

    header = line(dict(zip(names, names, strict=True)))
    text, rows, time = [header], [], Decimal(choice([0, 1_700_000_000]) if not spelling else 1_700_000_000)
    for _ in range(150):
        time += (
            generator.randrange(1, 5000) if spelling else Decimal(choice([10**9, generator.randrange(10**9)])) / 10**9
        )
        numbers = {name: round(generator.gauss(0, 900), 2) for name in ("u", "y")} | {"count": generator.randrange(99)}
        numbers |= {name: np.nan for name in ("y", "count") if generator.random() < 0.05}
        cells = {
            name: missing if np.isnan(value) else str(value).replace(".", decimal) for name, value in numbers.items()
        }
        stamp = datetime.datetime.fromtimestamp(int(time), datetime.UTC)
        cells["at"] = stamp.strftime(spelling) if spelling else f"{time:f}".replace(".", decimal)
        text.append(line(cells | {"note": choice(["ok"] * 99 + ["süß"])}))
        rows.append((len(text), time, numbers["u"], numbers["y"], numbers["count"]))
        if generator.random() < 0.02:
            text.append(
                choice(["", "  ", "# restart", f"  # 1{delimiter}2{delimiter}3{delimiter}4{delimiter}5", header])
            )
    return choice(["\n", "\r\n", "\r"]).join([*text, ""]), rows


@pytest.mark.parametrize("first_seed", [0, 100])
def test_random_forms_give_the_numbers_that_were_written(first_seed, tmp_path):
    for seed in range(first_seed, first_seed + 100):
        text, rows = random_table(random.Random(seed))
        (tmp_path / "data").write_bytes(text.encode())
        batch, _ = read(tmp_path / "data")
        places, instants, *numbers = zip(*rows, strict=True)
        assert batch.places.numbers.tolist() == list(places), seed
        np.testing.assert_array_equal(np.c_[batch.inputs, batch.values].T, numbers)
        rests = [float(instant - whole) for instant, whole in zip(instants, batch.times.whole.tolist(), strict=True)]
        assert batch.times.rest.tolist() == rests, seed


def test_the_quick_paths_treat_damage_as_the_general_ones_do(tmp_path, monkeypatch):
    refused = 0
    for seed in range(150):
        generator = random.Random(seed)
        text = random_table(generator)[0]
        at = generator.randrange(len(text) // 2, len(text))
        text = text[:at] + generator.choice("\n\r#,;.-+:/ e09é") + text[at + generator.randrange(2) :]
        (tmp_path / "data").write_bytes(text.encode())
        quick = outcome(tmp_path / "data")
        with monkeypatch.context() as patch:
            for owner, name in ((Splitter, "at_once"), (parsing, "_from_iso")):
                patch.setattr(owner, name, lambda *_: None)
            general = outcome(tmp_path / "data")
        if isinstance(general, str):
            refused += 1
            assert quick.split(": ")[0] == general.split(": ")[0], seed
        else:
            np.testing.assert_equal(quick, general, str(seed))
    assert 30 < refused < 140


def spreadsheet_dates(generator):
    """Cells, and the seconds since 1970 that they mean."""
    choice, mark = generator.choice, generator.choice("./-")
    year = choice(["{t:%Y}", "{t:%y}"])
    day = choice([("{t.month}", "{t.day}", year), ("{t.day}", "{t:%m}", year), ("{t:%Y}", "{t.month}", "{t.day}")])
    clock, step = choice(
        [
            ("", 86400),
            (" {t.hour}:{t:%M}", 60),
            (" {t:%H:%M:%S}", 1),
            (" {hour}:{t:%M %p}", 60),
            (" {t:%I:%M:%S %p}", 1),
        ]
    )
    if generator.random() < 0.25:
        day, mark, clock, step = ("{t:%d}", "{t:%b}", "{t:%Y}"), choice("-/ "), " {t:%H:%M:%S}", 1
    # The first date, 1969-01-13, settles the order. Short years end with 2068.
    seconds = [-353 * 86400, *sorted(generator.randrange(3 * 10**9) // step * step for _ in range(60))]
    moments = [datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=second) for second in seconds]
    return [(mark.join(day) + clock).format(t=t, hour=(t.hour - 1) % 12 + 1) for t in moments], seconds


def dated(cells):
    return {"at": cells} | dict.fromkeys(("u", "y", "count"), [0] * len(cells))


def test_dates_from_a_spreadsheet():
    for seed in range(200):
        cells, seconds = spreadsheet_dates(random.Random(seed))
        assert read(dated(cells))[0].times.whole.tolist() == seconds, cells[0]


@pytest.mark.parametrize("day", ["%d %B %Y", "%d %b %Y", "%b %d, %Y", "%B %d, %Y", "%a %b %d %Y"])
@pytest.mark.parametrize("clock", [" %H:%M", " %I:%M:%S %p"])
def test_months_may_be_named(day, clock):
    # May is its own abbreviation, so the first cell fits two spellings.
    moments = [datetime.datetime(2024, month, 3, hour, 7, tzinfo=datetime.UTC) for month, hour in ((5, 0), (6, 12))]
    batch, _ = read(dated([moment.strftime(day + clock) for moment in moments]))
    assert batch.times.whole.tolist() == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize(
    ("spelling", "options", "hours_ahead"),
    [
        ("%d %B %Y %H:%M", {}, 0),
        ("%d %B %Y %H:%M +02:00", {}, 2),
        ("%d %B %Y %H:%M", {"timezone": "Etc/GMT-3"}, 3),
        ("%H.%M on %d/%m/%Y", {"date_format": "%H.%M on %d/%m/%Y"}, 0),
    ],
)
def test_dates_may_lie_centuries_away(spelling, options, hours_ahead):
    moments = [datetime.datetime(year, 8, 7, 21, 11, tzinfo=datetime.UTC) for year in (1181, 1677, 2024, 2262, 2500)]
    batch, _ = read(dated([moment.strftime(spelling) for moment in moments]), **options)
    assert batch.times.whole.tolist() == [moment.timestamp() - 3600 * hours_ahead for moment in moments]


def test_a_damaged_iso_date_is_treated_as_the_general_way_does(monkeypatch):
    refused = 0
    for seed in range(400):
        generator = random.Random(seed)
        cells = [str(np.datetime64(second, "s")) for second in spreadsheet_dates(generator)[1]][
            : generator.choice([1, 2, 9])
        ]
        at, damage = generator.randrange(len(cells[-1]) + 1), generator.choice([*"00139/.-: APMé", ""])
        cells[-1] = cells[-1][:at] + damage + cells[-1][at + generator.randrange(2) :]
        quick = outcome(dated(cells))
        with monkeypatch.context() as patch:
            patch.setattr(parsing, "_from_iso", lambda *_: None)
            np.testing.assert_equal(quick, outcome(dated(cells)), cells[-1])
        refused += isinstance(quick, str)
    assert 100 < refused < 350


def test_a_series_may_be_named_like_a_missing_value(tmp_path):
    (tmp_path / "data").write_text("land,at,u,y,count\n" + "".join(f"NA,{at},0.5,NA,1\n" for at in range(200)))
    batch, _ = read(tmp_path / "data", by="land")
    assert batch.series()[0] == ["NA"]
    assert np.isnan(batch.values[:, 0]).all()


def test_a_mark_shown_by_one_block_holds_for_those_already_under_way(tmp_path):
    counts = ["7"] * 50 + ['"1.000,5"'] + ["7"] * 100 + ["1.234"] + ["7"] * 100
    (tmp_path / "data").write_text("at,u,y,count\n" + "".join(f"{at},0,1,{n}\n" for at, n in enumerate(counts)))
    assert read(tmp_path / "data")[0].values[[50, 151], 1].tolist() == [1000.5, 1234]


def test_the_first_fault_in_the_file_is_reported_and_no_thread_is_left(tmp_path):
    rows = [f"{at},0,{'high' if at == 150 else 1},{chr(0) if at == 300 else 2}\n" for at in range(900)]
    (tmp_path / "data").write_text("at,u,y,count\n" + "".join(rows))
    before = threading.active_count()
    assert "line 152, column 'y'" in outcome(tmp_path / "data")
    assert threading.active_count() == before


@pytest.mark.parametrize("cell", ["2024-02-30 00:00:00", "2024-13-01 00:00:00", "2024-01-01 25:00:00"])
def test_an_impossible_date_does_not_roll_over(cell):
    with pytest.raises(clgdsl.DataError, match=r"row 2, column 'at'.*is not a date"):
        read({"at": ["2024-01-01 00:00:00", cell], "u": [0, 0], "y": [1, 2], "count": [1, 2]})


def test_a_distant_date_with_nanoseconds_does_not_wrap_around():
    times = read(dated(["2500-01-01 00:00:00.123456789"]))[0].times
    assert (times.whole[0], times.rest[0]) == (np.datetime64("2500-01-01", "s").astype(int), 0.123456789)


@pytest.mark.parametrize("seconds", ["", ":00"])
def test_a_clock_of_twelve_hours(seconds):
    clocks = [f"12:30{seconds} AM", f"1:30{seconds} AM", f"12:30{seconds} PM", f"1:30{seconds} PM"]
    batch, _ = read(dated([f"1/13/1970 {clock}" for clock in clocks]))
    assert (batch.times.whole / 3600 - 12 * 24).tolist() == [0.5, 1.5, 12.5, 13.5]


@pytest.mark.parametrize("options", [{}, {"date_format": "%d/%m/%Y"}])
@pytest.mark.parametrize("word", ["now", "today"])
def test_a_word_is_not_read_as_the_time_of_the_run(word, options):
    with pytest.raises(clgdsl.DataError, match=r"row 3, column 'at'.*is not a date"):
        read(dated(["13/01/2024", "14/01/2024", word]), **options)


@pytest.mark.parametrize(
    "cell",
    ["Feb 28 10:00:00", "Feb 28 10:00:00.123456", "Feb 28 10:00 +0100", "Feb 28 9:00 PM -0500", "28 Feb 10:00:00"],
)
def test_a_missing_year_is_not_filled_in(cell):
    with pytest.raises(clgdsl.DataError, match=r"row 1, column 'at'.*is not a date"):
        read(dated([cell]))
