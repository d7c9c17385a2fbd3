"""Maps of many landmarks beside a NumPy EKF-SLAM, merged files beside one file, and the cost of late rows."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import clgdsl
from benchmarks.common import duration, peak_megabytes, publish, side_by_side, timed
from clgdsl.options.tables import TableOptions
from clgdsl.tables.merging.reader import MergingReader
from tests.reference.mapping import ekf_slam

MAP = """input which
state {{ p[2] ~ normal(0, sd = 0.01); heading ~ normal(0, sd = 0.01); marks[{count}, 2] ~ normal({guesses}, sd = 3) }}
transition {{
  p' ~ normal(p + 0.5 * [cos(heading), sin(heading)], sd = 0.02)
  heading' ~ normal(heading + 0.05, sd = 0.005)
  marks' = marks
}}
measure {{
  let to = marks[which] - p
  range ~ normal(norm(to), sd = 0.1)
  bearing: angle ~ normal(atan2(to[1], to[0]) - heading, sd = 0.02)
}}"""
LOGS = """time stamp in seconds
data gyro = held(column("gx", "gy", "gz"))
data accel = held(column("ax", "ay", "az"))
state { p[3] ~ normal(0, sd = 1) }
transition { p' ~ normal(p + (gyro + accel) * dt, var = dt) }
measure { fix ~ normal(p, sd = 1) }"""


def maps(count: int = 100, rows: int = 1000) -> None:
    random = np.random.default_rng(0)
    guesses, which = random.uniform(-30, 30, (count, 2)).round(1), random.integers(0, count, rows)
    model = clgdsl.compile(MAP.format(count=count, guesses=guesses.tolist()))
    data = model.simulate(inputs={"which": which})
    truth, known = data[model.states[3:]].to_numpy()[-1], data[["which", "range", "bearing"]]
    peer = partial(ekf_slam, guesses, np.full((count, 2), 3), which, known.to_numpy()[:, 1:], np.full(rows, 0.1))

    def ours(method: str) -> tuple[np.ndarray, np.ndarray]:
        result = model.infer(known, method)
        return result.mean, result.sd

    compiling = [duration(timed(model.infer, known[:1], method)[0]) for method in ("ekf", "auto")]
    runs = {
        "NumPy": peer,
        "NumPy, each landmark started where it is first seen": partial(peer, True),
        "`ekf`": partial(ours, "ekf"),
    }
    times, beliefs = side_by_side(*runs.values()), [run() for run in runs.values()]
    slowest, default = timed(ours, "auto")
    table = []
    for name, seconds, (mean, sd), first in zip(
        [*runs, "`auto`"], [*times, slowest], [*beliefs, default], ["", "", *compiling], strict=True
    ):
        errors = mean[-1, 3:] - truth
        sizes = (f"{np.sqrt(np.mean(own**2)):.2g}" for own in (errors, errors / sd[-1, 3:]))
        table.append([name, duration(seconds / rows), f"**{times[0] / seconds:.2g}×**", first, *sizes])
    publish("maps", ["Filter", "A row", "Faster by", "Compilation", "Error of the map", "In its sds"], table)


def read(*paths: Path) -> None:
    for _ in MergingReader(clgdsl.compile(LOGS)._program, TableOptions()).batches(list(paths)):
        pass


def files() -> None:
    random, table = np.random.default_rng(0), []
    for name, rows, every, shift in (
        ("a fix between every 10 rows", 1_000_000, 10, 0.003),
        ("a fix at every 10th row's time", 1_000_000, 10, 0),
        ("both files at all times", 1_000_000, 1, 0),
        ("as the first, 4 times as long", 4_000_000, 10, 0.003),
    ):
        imu = pd.DataFrame(random.normal(size=(rows, 6)).round(5), columns=["gx", "gy", "gz", "ax", "ay", "az"])
        fixes = pd.DataFrame(random.normal(size=(rows // every, 3)).round(3), columns=["fix[0]", "fix[1]", "fix[2]"])
        imu["stamp"], fixes["stamp"] = (imu.index / 100).round(3), (fixes.index * every / 100 + shift).round(3)
        with tempfile.TemporaryDirectory() as folder:
            *apart, one = paths = [Path(folder) / f"{own}.csv" for own in ("imu", "fixes", "one")]
            for frame, path in zip((imu, fixes, imu.merge(fixes, how="outer")), paths, strict=True):
                frame.set_index("stamp").to_csv(path)
            merged, single = side_by_side(partial(read, *apart), partial(read, one))
            script = "import sys; from benchmarks.sensors import read; read(*sys.argv[1:])"
            peak = peak_megabytes(sys.executable, "-c", script, *apart)[0]
        table.append([name, duration(merged), duration(single), f"**{merged / single:.2f}**", f"{peak:.0f} MB"])
    publish("merged files", ["Times", "Two files", "One file", "Ratio of times", "Peak memory"], table)


def late() -> None:
    model, table = clgdsl.compile(LOGS), []
    rows = [dict.fromkeys(("gx", "gy", "gz", "ax", "ay", "az"), 0.1) | {"stamp": k / 100} for k in range(5000)]

    def feed(behind: int, **options: float) -> None:
        online = model.online(**options)
        for number, row in enumerate(rows):
            online.update(row)
            if number % 10 == 9 and number > 20:
                online.update({"stamp": rows[number - behind]["stamp"], "fix": [1.0, 2.0, 3.0]})

    times = side_by_side(partial(feed, 0), *(partial(feed, behind, late=0.5) for behind in (0, 10, 20)), rounds=3)
    for name, seconds in zip(
        ("in order, without `late`", "in order", "10 rows late", "20 rows late"), times, strict=True
    ):
        table.append([name, duration(seconds / len(rows)), f"**{seconds / times[0]:.2f}**"])
    publish("late rows", ["The fixes come", "Per inertial row", "Ratio of times"], table)


PARTS = [maps, files, late]
