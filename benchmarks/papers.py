"""The papers' experiments, run again: 50 runs of 200 rows each."""

from functools import cache
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import IMAGES, example, publish

PARTS_OF_STATE = ("linear", "nonlinear")

# The Report's Tables 2 and 3: the system, method and iterations, then the printed linear and nonlinear RMSE.
PRINTED = [
    ("system_a", "mpf", None, 0.0875, 0.1311),
    ("system_a", "tf1", 2, 0.0990, 0.1356),
    ("system_a", "tf1", 3, 0.0985, 0.1345),
    ("system_b", "mpf", None, 0.0398, 0.0273),
    ("system_b", "tf1", 2, 0.0455, 0.0274),
    ("system_b", "tf1", 3, 0.0420, 0.0273),
    ("system_b", "tf2", 2, 0.0391, 0.0289),
    ("system_b", "tf2", 3, 0.0391, 0.0289),
    ("system_b", "tf3", (2, 2), 0.0402, 0.0273),
    ("system_b", "tf3", (3, 2), 0.0395, 0.0273),
]


@cache
def _scores(
    name: str, method: str, particles: int | None = 200, iterations: Any = None, **params: float
) -> dict[str, Any]:
    options = {"iterations": iterations, "params": params, "resample_below": 1}
    return example(name).compare(method, particles, runs=50, rows=200, **options).results[0]


def _panel(
    axes: Any, title: str, label: str, xs: list[float], curves: dict[str, list[float]], log: bool = False
) -> None:
    for name, ys in curves.items():
        axes.plot(xs, ys, marker="o", markersize=3, linewidth=1, label=name)
    axes.set(xlabel=label, xscale="log", yscale="log" if log else "linear")
    axes.set_xticks(xs, [f"{x:g}" for x in xs])
    axes.set_xticks([], minor=True)
    axes.set_title(title, loc="left", fontsize=10)
    axes.legend(frameon=False, fontsize=8)


def report() -> None:
    rows = []
    for name, method, iterations, *printed in PRINTED:
        scores = _scores(name, method, 200, iterations)
        ours = ", ".join(f"{scores[f'rmse_{part}']:.4f}" for part in PARTS_OF_STATE)
        rows.append([f"`{name}`", f"`{method}`", iterations or "", "{:.4f}, {:.4f}".format(*printed), ours])
    publish("report", ["System", "Method", "Iterations", "Printed", "Measured"], rows)


def message_passing() -> None:
    figure = Figure((10, 11), layout="constrained")
    few, many, noises = [5, 11, 20, 40, 100, 200, 300], [50, 100, 200, 300], [0.001, 0.003, 0.01, 0.02, 0.05]
    for column, part in zip(figure.subplots(4, 2).T, PARTS_OF_STATE, strict=True):

        def rmse(method: str, count: int = 200, part: str = part, **params: float) -> float:
            return _scores("system_c", method, count, **params)[f"rmse_{part}"]

        panels = {
            5: ("particles", many, {m: [rmse(m, n) for n in many] for m in ("mpf", "smpf1", "smpf2")}),
            6: ("sensor sd", noises, {m: [rmse(m, sensor_sd=sd) for sd in noises] for m in ("mpf", "smpf1")}),
            7: ("particles", few, {m: [rmse(m, n) for n in few] for m in ("mpf", "tf", "tf-guided")}),
            8: (
                "sensor sd",
                [0.015, 0.03, 0.05],
                {
                    f"{m}, process sd {q}": [rmse(m, sensor_sd=sd, process_sd=q) for sd in (0.015, 0.03, 0.05)]
                    for q in (0.005, 0.001)
                    for m in ("mpf", "tf")
                },
            ),
        }
        for axes, (number, panel) in zip(column, panels.items(), strict=True):
            _panel(axes, f"MP Figure {number}: RMSE, {part} part", *panel)
    figure.savefig(IMAGES / "message-passing.png", dpi=90)

    def ratio(score: str, a: str, b: str, counts: tuple[int, int] = (200, 200)) -> str:
        return f"{_scores('system_c', a, counts[0])[score] / _scores('system_c', b, counts[1])[score]:.2f}"

    rows = [
        ["RMSE of `smpf1` over `mpf`, linear", "about 2", ratio("rmse_linear", "smpf1", "mpf")],
        ["the same, nonlinear", "1.09", ratio("rmse_nonlinear", "smpf1", "mpf")],
        ["RMSE of `mpf` over `tf`, linear", "1.71", ratio("rmse_linear", "mpf", "tf")],
        ["the same, nonlinear", "2.86", ratio("rmse_nonlinear", "mpf", "tf")],
        [
            "nonlinear RMSE of `mpf` with 40 particles over `tf` with 20",
            "well over 1",
            ratio("rmse_nonlinear", "mpf", "tf", (40, 20)),
        ],
        ["time of `smpf1` over `mpf`", "0.38 to 0.42", ratio("seconds_per_row", "smpf1", "mpf")],
        ["time of `tf` over `mpf`", "1.7 to 1.8", ratio("seconds_per_row", "tf", "mpf")],
    ]
    publish("message passing", ["System C, 200 particles", "Printed", "Measured"], rows)


def smoothing() -> None:
    figure, counts = Figure((10, 7), layout="constrained"), [20, 50, 100, 200, 500]
    panels = [
        ("PS Figure 4: RMSE, nonlinear part, SSM #1", "agent", "rmse_nonlinear"),
        ("PS Figure 6: seconds per row, SSM #2", "agent_pulled", "seconds_per_row"),
        ("PS Figure 5: RMSE, nonlinear part, SSM #2", "agent_pulled", "rmse_nonlinear"),
        ("PS Figure 5: RMSE, linear part, SSM #2", "agent_pulled", "rmse_linear"),
    ]
    for axes, (title, name, score) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        methods = ["mpf", "sps", "rbss", "ffbs", *(["kf", "rts"] if name == "agent" else ["srbss"])]
        curves = {m: [_scores(name, m, None if m in ("kf", "rts") else n)[score] for n in counts] for m in methods}
        _panel(axes, title, "particles", counts, curves, log=score == "seconds_per_row")
    figure.savefig(IMAGES / "smoothing.png", dpi=90)
    rows = [
        [
            f"RMSE of `{method}`, linear part, SSM #1",
            printed,
            "{rmse_linear:.4f} ± {rmse_linear_se:.4f}".format(**_scores("agent", method, None)),
        ]
        for method, printed in (("kf", 0.02898), ("rts", 0.0222))
    ]
    seconds = [_scores("agent_pulled", method, 100)["seconds_per_row"] for method in ("ffbs", "sps")]
    rows.append(["time of Alg-L (`ffbs`) over `sps`, 100 particles", "about 50", f"{seconds[0] / seconds[1]:.1f}"])
    publish("smoothing", ["", "Printed", "Measured"], rows)


PARTS = [report, message_passing, smoothing]
