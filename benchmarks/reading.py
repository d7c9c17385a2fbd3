"""A million rows of CSV, in the forms that loggers write, beside `pandas.read_csv`."""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import clgdsl
from benchmarks.common import duration, example, publish, side_by_side
from clgdsl.options.groups import InferOptions
from clgdsl.options.tables import TableOptions
from clgdsl.runs.preparing import prepare
from clgdsl.runs.rows.computing import Computing
from clgdsl.tables.reader import Reader


def _read(path: Path) -> None:
    list(Reader(example("radar")._program, TableOptions()).batches(path))


def forms() -> None:
    full = example("radar").simulate(1_000_000, dt=0.1)[["stamp", "range", "bearing", "closing"]]
    short = full.round(3)
    dated = short.assign(stamp=pd.date_range("2024-01-13", periods=len(full), freq="s"))
    gaps = short.assign(closing=short.closing.where(short.index % 10 > 0))
    rows = []
    for name, frame, options in (
        ("all 17 digits", full, {}),
        ("3 decimals", short, {}),
        ("`NA` and CRLF", gaps, {"na_rep": "NA", "lineterminator": "\r\n"}),
        ("every cell quoted", short, {"quoting": csv.QUOTE_ALL}),
        ("semicolons and decimal commas", short, {"sep": ";", "decimal": ","}),
        ("spaces", short, {"sep": " "}),
        ("epoch seconds, every digit kept", short.assign(stamp=short.stamp + 1.7e9), {}),
        ("ISO dates", dated, {}),
        ("`13/01/2024 10:00:00`", dated, {"date_format": "%d/%m/%Y %H:%M:%S"}),
        ("`1/13/2024 9:00:00 AM`", dated, {"date_format": "%-m/%-d/%Y %-I:%M:%S %p"}),
        ("`13-Jan-2024 10:00:00`", dated, {"date_format": "%d-%b-%Y %H:%M:%S"}),
        ("`January 13, 2024 10:00:00`", dated, {"date_format": "%B %d, %Y %H:%M:%S"}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.csv"
            frame.to_csv(path, index=False, **options)
            theirs = partial(pd.read_csv, path, **{key: options[key] for key in ("sep", "decimal") if key in options})
            ours, peer = side_by_side(partial(_read, path), theirs, rounds=1 if "date_format" in options else 5)
        rows.append([name, duration(ours), duration(peer), f"**{peer / ours:.2g}×**"])
    publish("reading", ["Form", "clgdsl", "`pandas.read_csv`", "Faster by"], rows)


LOGGER = """
data stamp = (column("millis") - first(column("millis"))) / 1000
data gps = east_north(column("latitude"), column("longitude"))
data wheels = column("speed") / 3.6
time stamp
state { p[2] ~ normal(0, sd = 5); v ~ normal(0, sd = 5) }
transition { p' ~ normal(p, var = dt); v' ~ normal(v, var = dt) }
measure { gps ~ normal(p, sd = 3) when changed(gps); wheels ~ normal(v, sd = 1) }
"""


def computed() -> None:
    job = prepare(clgdsl.compile(LOGGER)._compiled, InferOptions({})).job
    program, steps = job.program, np.random.default_rng(0).random((3, 1_000_000))
    north, east = 1e-6 * steps[:2].cumsum(1)
    log = {
        "millis": 1.4e12 + 20 * np.arange(len(east)),
        "latitude": 51 + north,
        "longitude": 13 + east,
        "speed": steps[2],
    }

    def run(computing: Computing | None) -> None:
        for batch in Reader(program, TableOptions()).batches(path):
            if computing:
                computing(batch)
                computing.commit()

    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(log).round(6).to_csv(path := Path(folder) / "log.csv", index=False)
        both, alone = side_by_side(lambda: run(Computing(job)), lambda: run(None))
    cells = [duration(alone), duration(both), f"**{both / alone:.3g}**"]
    publish("computed columns", ["Reading alone", "With computed columns", "Ratio of times"], [cells])


PARTS = [forms, computed]
