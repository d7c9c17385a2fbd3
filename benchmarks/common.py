"""What the studies share: clocks, the measure of error, and the way results reach the manual."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import clgdsl

ROOT = Path(__file__).parent.parent
EXAMPLES, IMAGES = ROOT / "examples", ROOT / "docs" / "images"
COMMAND = [sys.executable, "-m", "clgdsl"]


@cache
def example(name: str) -> clgdsl.Model:
    return clgdsl.load(EXAMPLES / f"{name}.clg")


def seasonal(states: int) -> clgdsl.Model:
    return clgdsl.compile(
        f"""state {{ level ~ normal(0, var = 100); season[{states - 1}] ~ normal(0, var = 100) }}
        param noise_var = 1; param level_var = 0.1; param season_var = 0.01
        transition {{
          level' ~ normal(level, var = level_var)
          season'[0] ~ normal(-sum(season), var = season_var)
          season'[1:] = season[:-1]
        }}
        measure {{ y ~ normal(level + season[0], var = noise_var) }}"""
    )


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - began, result


def side_by_side(*works: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The best time of each. They take turns, so that a busy moment of the machine hits all alike."""
    return np.min([[timed(work)[0] for work in works] for _ in range(1 + rounds)][1:], axis=0).tolist()


def process(*arguments: Any) -> None:
    subprocess.run(list(map(str, arguments)), check=True, capture_output=True)


def peak_megabytes(*arguments: Any) -> tuple[float, str]:
    """Of a process, and its output. A small parent starts it, since a child inherits its parent's peak."""
    parent = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True);"
    parent += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    command = [sys.executable, "-c", parent, *map(str, arguments)]
    *output, peak = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return int(peak) / 1024, "\n".join(output)


def error(means: Any, converged: clgdsl.Result) -> float:
    """The root mean square distance from the converged posterior's means, in its sds."""
    return float(np.sqrt(np.mean(((np.asarray(means) - converged.mean) / converged.sd) ** 2)))


def duration(seconds: float) -> str:
    value, unit = next((seconds / size, unit) for size, unit in UNITS if seconds >= size or unit == "ns")
    return f"{float(f'{value:.3g}'):g} {unit}"


UNITS = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a table, and puts it between <!-- name --> and <!-- end --> in the manual, or in the README here."""
    lines = (header, ["---"] * len(header), *rows)
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    for page in [*(ROOT / "docs").glob("*.md"), ROOT / "benchmarks" / "README.md"]:
        text = page.read_text(encoding="utf-8")
        if found := re.search(rf"(?s)<!-- {name} -->(.*?)<!-- end -->", text):
            page.write_text(f"{text[: found.start(1)]}\n\n{table}\n\n{text[found.end(1) :]}", encoding="utf-8")
