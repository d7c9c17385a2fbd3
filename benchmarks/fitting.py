"""Whether particle fits find the truth as often as they claim."""

import numpy as np

from benchmarks.common import duration, example, publish, timed

TRUTH = {"system_b": {"q": 0.02, "r": 0.003}, "volatility": {"mean": -0.5, "memory": 0.95, "shock": 0.25}}
ROWS = 500


def calibration() -> None:
    rows = []
    for name, truth in TRUTH.items():
        model = example(name)
        runs = [timed(model.fit, model.simulate(ROWS, seed=seed, params=truth)) for seed in range(20)]
        within = (
            f"`{param}` {sum(abs(fit.params[param] - value) < 2 * (fit.se[param] or 0) for _, fit in runs)}"
            for param, value in truth.items()
        )
        seconds = [seconds for seconds, _ in runs]
        converged = sum(fit.converged for _, fit in runs)
        rows.append([f"`{name}`", ", ".join(within), converged, duration(np.median(seconds)), duration(max(seconds))])
    publish("calibration", ["Model", "Within two standard errors, of 20", "Converged", "Median time", "Longest"], rows)


PARTS = [calibration]
