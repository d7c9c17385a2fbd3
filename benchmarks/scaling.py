"""How time, compilation and memory grow with each size. Every case is a process of its own."""

import sys
import tempfile
from pathlib import Path

import clgdsl
from benchmarks.common import COMMAND, EXAMPLES, duration, example, peak_megabytes, process, publish, seasonal, timed


def ring(linear: int, nonlinear: int) -> clgdsl.Model:
    """Linear states coupled by a full matrix, and sampled states that they drive."""
    matrix = [[round(0.5 * (i == j) + 0.4 * (-1) ** (i * j) / linear, 4) for j in range(linear)] for i in range(linear)]
    return clgdsl.compile(
        f"""state {{ x[{linear}] ~ normal(0, sd = 1); s[{nonlinear}] ~ normal(0, sd = 1) }}
        transition {{
          x' ~ normal({matrix} @ x + 0.1 * sin(s[0]), sd = 0.1)
          s' ~ normal(atan(s) + 0.5 * x[0], sd = 0.1)
        }}
        measure {{ a ~ normal(s + 0.1 * s^3, sd = 0.2); b ~ normal(x[1], sd = 0.2) }}"""
    )


# For each kind: its sizes, and from a size the model, the rows and the options.
CASES = {
    "particles, `system_c`": (
        (1000, 10_000, 100_000),
        lambda n: (example("system_c"), 200, {"particles": n, "method": "tf-guided"}),
    ),
    "linear states, full matrix": ((3, 10, 30, 100), lambda n: (ring(n, 1), 200, {})),
    "nonlinear states": ((1, 2, 4, 6, 10, 15), lambda n: (ring(3, n), 200, {})),
    "states of a season, `kf`": ((10, 52, 100), lambda n: (seasonal(n), 2000, {})),
    "states of a season, `rts`": ((10, 52, 100), lambda n: (seasonal(n), 2000, {"method": "rts"})),
}


def sizes() -> None:
    rows = []
    for kind, (counts, _) in CASES.items():
        for count in counts:
            peak, output = peak_megabytes(
                "env", "CLGDSL_CACHE=off", sys.executable, "-m", "benchmarks.scaling", kind, count
            )
            per_row, compilation = map(float, output.split())
            rows.append(
                [
                    kind if count == counts[0] else "",
                    f"{count:,}",
                    duration(per_row),
                    f"{compilation:.1f} s",
                    f"{peak:.0f} MB",
                ]
            )
    publish("sizes", ["Growing", "Size", "Per row", "Compilation", "Peak memory"], rows)


def records() -> None:
    model, rows = EXAMPLES / "system_c.clg", []
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "data.csv", Path(folder) / "out.csv"
        for method, counts in (("auto", (100_000, 1_000_000)), ("smooth", (10_000, 100_000))):
            for count in (10, *counts):
                process(*COMMAND, "simulate", model, "--rows", count, "-o", data)
                seconds, (peak, _) = timed(
                    peak_megabytes, *COMMAND, "infer", model, data, "--method", method, "-o", output
                )
                # The short run only fills the compilation cache.
                rows += [[f"`{method}`", f"{count:,}", duration(seconds), f"{peak:.0f} MB"]] * (count in counts)
    publish("records", ["Method", "Rows", "Whole process", "Peak memory"], rows)


PARTS = [sizes, records]

if __name__ == "__main__":
    building, (model, length, options) = timed(CASES[sys.argv[1]][1], int(sys.argv[2]))
    simulated = model.simulate(length)
    first, *later = (timed(model.infer, simulated, **options)[0] for _ in range(4))
    print(min(later) / length, building + first - min(later))
