"""One random table gives one answer, whatever its formats and however it is split over files."""

import gzip
import resource
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import clgdsl
from clgdsl.tables import sources
from clgdsl.tables.merging import ordering, reader, table
from clgdsl.tables.text import lines
from support import compiled

MODEL = """time stamp in seconds
table off(tag: key)
data o = off(column("tag"))
state { x ~ normal(0, sd = 3) }
transition { x' ~ normal(x, var = dt) }
measure { höhe ~ normal(x + o, sd = 1); z ~ normal(x, sd = 2) }"""
OFFSETS = {7: 0.5, 100_000: -1.0, 123_456_789_012: 2.0}
SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S.%f",
    "%d.%m.%Y %H:%M:%S,%f",
    "%m/%d/%Y %I:%M:%S.%f %p",
    "%d-%b-%y %H:%M:%S.%f",
    "%A, %B %d, %Y at %H:%M:%S.%f",
    "%Y%m%dT%H%M%S.%f",
]


def random_table(random):
    count = random.integers(8, 60)
    frame = pd.DataFrame(
        {
            "ms": 1_700_000_000_000 + np.cumsum(10 ** random.uniform(0, 6, count)).astype(np.int64) + np.arange(count),
            "unit": random.choice([3, 12_345_678_901], count),
            "tag": random.choice(list(OFFSETS), count),
            "höhe": random.normal(size=count).round(2),
            "z": random.normal(size=count).round(2),
        }
    )
    return frame.assign(z=frame.z.mask(random.random(count) < 0.2))


def kalman(frame):
    """The filtered mean on each row of one series."""
    mean, variance, means = 0.0, 9.0, []
    for gap, row in zip(np.diff(frame.ms, prepend=frame.ms.iloc[0]) / 1000, frame.itertuples(), strict=True):
        variance += gap
        for reading, noise in ((row.höhe - OFFSETS[row.tag], 1), (row.z, 4)):
            gain = 0 if np.isnan(reading) else variance / (variance + noise)
            mean, variance = mean + gain * np.nan_to_num(reading - mean), variance * (1 - gain)
        means.append(mean)
    return means


def saved(random, frame, path):
    """Writes a piece of the table in some format, and returns what to read."""
    kind = random.choice(["csv", "csv", "european", "gzip", "utf-16", "parquet", "xlsx", "frame"])
    dates = pd.to_datetime(frame.ms, unit="ms")
    stamps = [dates.dt.strftime(str(random.choice(SPELLINGS))), dates, frame.ms / 1000]
    stamps += [frame.ms.map(lambda ms: Decimal(ms) / 1000)] * (kind in ("csv", "parquet", "frame"))
    frame = frame.drop(columns="ms").assign(stamp=stamps[random.integers(len(stamps))])
    frame = frame.astype(
        {name: random.choice(["int64", "float64", "str"]) for name in ("unit", "tag") if name in frame}
    )
    frame = frame[random.permutation(frame.columns)][:: random.choice([1, 1, -1])]
    if kind == "frame":
        return frame
    if kind in ("parquet", "xlsx"):
        getattr(frame, "to_parquet" if kind == "parquet" else "to_excel")(
            path := path.with_suffix(f".{kind}"), index=False
        )
        return path
    text = frame.to_csv(index=False, **({"sep": ";", "decimal": ","} if kind == "european" else {}))
    content = text.encode({"european": "cp1252", "utf-16": "utf-16"}.get(kind, "utf-8"))
    path.write_bytes(gzip.compress(content) if kind == "gzip" else content)
    return path


@pytest.mark.parametrize("first_seed", [0, 30])
def test_any_formats_and_any_split(first_seed, tmp_path, monkeypatch):
    tables = {"off": {"tag": list(map(float, OFFSETS)), "off": list(OFFSETS.values())}}
    for seed in range(first_seed, first_seed + 30):
        frame, pieces = random_table(random := np.random.default_rng(seed)), []
        by = "unit" if random.random() < 0.5 else None
        for module, name in ((ordering, "MOST_OPEN"), (reader, "MOST_OPEN")):
            monkeypatch.setattr(module, name, 2 if seed % 2 else 64)
        for module in (sources, table):
            monkeypatch.setattr(module, "SMALL_FILE", 0 if seed % 3 else 1 << 16)
        for columns in [["höhe", "tag"], ["z"]] if random.random() < 0.5 else [["höhe", "tag", "z"]]:
            files = random.integers(0, 4, len(frame))
            for _, rows in frame.groupby(np.sort(files) if random.random() < 0.5 else files):
                pieces.append(saved(random, rows[["ms", "unit", *columns]], tmp_path / f"{len(pieces)}.csv"))
        pieces = [pieces[at] for at in random.permutation(len(pieces))]
        found = compiled(MODEL).infer(pieces, by=by, tables=tables).to_frame()
        assert len(found) == len(frame), seed
        for name, rows in frame.groupby(by) if by else [(None, frame)]:
            own = found[found.unit.astype(float) == name] if by else found
            np.testing.assert_allclose(own.x, kalman(rows), rtol=0, atol=1e-9, err_msg=str(seed))


@pytest.mark.parametrize("by", [None, "unit"])
@pytest.mark.parametrize("overlap", [False, True])
def test_many_files_keep_few_open(tmp_path, monkeypatch, by, overlap):
    for module in (sources, table):
        monkeypatch.setattr(module, "SMALL_FILE", 0)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 64)
    model = compiled("time at\nstate { x = 0 }\ntransition { x' = x + dt }\nmeasure { y ~ normal(x, sd = 1) }")
    times, paths = np.arange(2400).reshape((200, 12), order="F" if overlap else "C"), []
    for own in times:
        paths.append(tmp_path / f"{len(paths)}.csv")
        paths[-1].write_text("unit,at,y\n" + "".join(f"a,{at},0\n" for at in own) + "\n" * 600)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (150, limits[1]))
    try:
        assert model.infer(paths[::-1], by=by).mean[:, 0].tolist() == list(range(2400))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


PAIR = """time s
state { a ~ normal(0, sd = 1e4); w ~ normal(0, sd = 1e4) }
transition { a' = a; w' = w }
measure { force ~ normal(a, sd = 1); spin ~ normal(w, sd = 1) }"""


def test_two_sensors_with_one_title_are_told_apart_by_their_files(tmp_path):
    paths = [tmp_path / "accel.csv", tmp_path / "gyro.csv"]
    for path, text in zip(paths, ("s,x\n0,3\n1,3\n", "s,x\n0.5,7\n"), strict=True):
        path.write_text(text)
    with pytest.raises(clgdsl.DataError, match=r"(?s)each have a column 'x'.*accel/x"):
        compiled(PAIR).infer(paths, columns={"force": "x", "spin": "x"})
    result = compiled(PAIR).infer(paths, columns={"force": "accel/x", "spin": "gyro/x"})
    np.testing.assert_allclose(result.mean[-1], [3, 7], rtol=1e-6)


def test_titles_are_matched_across_tables():
    exact, metres = {"s": [0], "force": [1]}, {"s": [0], "force (m)": [1]}
    feet = {"s": [0], "Force (ft)": [3.28], "spin": [2]}
    result = compiled(PAIR).infer([exact, feet])
    np.testing.assert_allclose(result.mean, [[1, 2]], rtol=1e-6)
    assert "table 2: did not read 'Force (ft)' as force" in str(result.summary["notes"])
    with pytest.raises(clgdsl.DataError, match="could each be 'force'"):
        compiled(PAIR).infer([metres, feet])
    with pytest.raises(clgdsl.DataError, match=r"table 1 gives its time in milliseconds and table 2 .* in seconds"):
        compiled(PAIR).infer([{"s (ms)": [0], "force": [1]}, {"s (s)": [0], "spin": [1]}])
