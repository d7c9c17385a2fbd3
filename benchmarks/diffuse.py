"""The study behind `MOST_INFLATION`: how often `rts` misses the answer of exact rational arithmetic."""

import os
import sys
from unittest import mock

import numpy as np

import clgdsl
from benchmarks.common import ROOT, publish
from clgdsl.filters import kalman

SYSTEMS = 1200
MODEL = """
param A[3, 3] = 0; param G[3, 2] = 0; param H[2, 3] = 0; param noise_sd[2] = 1
noise w[2] ~ normal(0, sd = 1)
state { x[3] ~ normal(1, sd = [1, 1, 2]) }
transition { x' = A @ x + G @ w }
measure { y ~ normal(H @ x, sd = noise_sd) }
"""


def inflation() -> None:
    """The systems mix sensors that have no noise with ones that have very little, which is the hardest case."""
    sys.path.append(str(ROOT / "tests"))
    from reference.rational import answers, random_case

    cases = [random_case(seed, [0, 0, 2**-20], shared_noise=True) for seed in range(SYSTEMS)]
    exact, rows = [answers([1, 1, 2], y=y, **case)[1] for case, y in cases], []
    for limit in (1e2, 1e6, 1e10, 1e14, 1e18, 1e30):
        with mock.patch.object(kalman, "MOST_INFLATION", limit), mock.patch.dict(os.environ, CLGDSL_CACHE="off"):
            model, misses = clgdsl.compile(MODEL), 0
            for (case, y), (mean, sd) in zip(cases, exact, strict=True):
                try:
                    result = model.infer({"y": y}, "rts", params=case)
                    misses += not (np.abs([result.mean - mean, result.sd - sd]) <= 1e-5 * sd + 1e-7).all()
                except clgdsl.InferenceError:
                    misses += 1
        rows.append([f"{limit:.0e}", misses])
    publish("inflation", ["Largest inflation factor", f"Misses, of {SYSTEMS}"], rows)


PARTS = [inflation]
