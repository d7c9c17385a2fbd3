"""Whether process noise renews the state quickly enough for particles that are points.

Copies made by resampling part again only through that noise. A few simulated tracks, each with the covariance of an
extended Kalman filter, show how its variance compares with the spread that the particles must cover.
"""

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import ROUTINE, traits
from clgdsl.planning.conditions import Structure

# Enough for a covariance to settle along varied tracks, and few enough to plan in a moment.
TRACKS, ROWS = 8, 40
# The noise of one row must have at least this share of the predicted variance, in every direction.
RENEWED = 1 / 25
# Points cover more dimensions than this too thinly, however much noise there is.
MOST_SAMPLED = 3
# In predicted sds. With a linear sensor the guide's step is normal or shorter, and so never this long.
LONGEST_STEP = 8


def slow_renewal(structure: Structure, parameters: np.ndarray | None) -> str:
    """The reason why points are not known to be safe, or an empty string. `parameters` is None if they may vary."""
    program, partition = structure
    noiseless = np.flatnonzero(program.transition.cov.diagonal() == 0).tolist()
    if noiseless:
        return f"there is no process noise on {structure.named(noiseless)}"
    if traits(program.expressions("transition")) & ROUTINE:
        return "how far noise renews the state depends on the solution of differential equations"
    if len(partition.nonlinear) > MOST_SAMPLED:
        return f"{len(partition.nonlinear)} states are nonlinear"
    if program.driving_inputs or program.time_column:
        return f"how far noise renews the state depends on the data's {'inputs' if program.driving_inputs else 'times'}"
    if program.tables or program.columns.conditions:
        return f"how far noise renews the state depends on {'a table' if program.tables else 'which readings count'}"
    if parameters is None:
        return "how far noise renews the state depends on the params"
    try:
        with np.errstate(all="ignore"):
            share, state, step = _least_renewed(structure, parameters)
    except np.linalg.LinAlgError:
        return "the process noise does not reach every direction"
    if share >= RENEWED:
        return (
            "" if step < LONGEST_STEP else "a measurement bends so much within one row's noise that a guide overshoots"
        )
    return f"the sd of {structure.named([state])} can be {share**-0.5:,.0f} times that of one row's process noise"


def _least_renewed(structure: Structure, parameters: np.ndarray) -> tuple[float, int, float]:
    """Finds the least share of a predicted variance that is new noise, its state, and the longest update."""
    program, generator = structure.program, np.random.default_rng(0)
    derivatives = [jacobian(part.mean, program.state_symbols) for part in (program.transition, program.measurement)]

    def at(t: int, x: np.ndarray, *expressions: np.ndarray) -> list[np.ndarray]:
        scope = {"param": parameters, "t": np.array([t]), "next_t": np.array([t + 1]), "dt": np.ones(1), "state": x.T}
        return [np.moveaxis(evaluate_numpy(part, scope), -1, 0) for part in expressions]

    def drawn(mean: np.ndarray, root: np.ndarray) -> np.ndarray:
        return mean + (root @ generator.normal(size=(TRACKS, len(program.states), 1)))[..., 0]

    mean, P = at(0, np.zeros(0), program.prior.mean, program.prior.cov)
    values, vectors = np.linalg.eigh(P)
    x, least = drawn(mean, vectors * np.sqrt(np.maximum(values, 0))[:, None]), (1.0, 0)
    step = 0.0
    for t in range(ROWS):
        mean, A, Q = at(t, x, program.transition.mean, derivatives[0], program.transition.cov)
        root = np.linalg.cholesky(Q)
        whitened = np.linalg.solve(root, np.linalg.solve(root, P).mT)
        if not np.isfinite(whitened).all():
            raise np.linalg.LinAlgError
        share = 1 / max(np.linalg.eigvalsh(whitened).max(), 1.0)
        least = min(least, (share, int((P / Q).diagonal(0, 1, 2).max(0).argmax())))
        if share < RENEWED:
            break
        H, R = at(t, x, derivatives[1], program.measurement.cov)
        P = P - P @ H.mT @ np.linalg.solve(H @ P @ H.mT + R, H @ P)
        x, P = drawn(mean, root), A @ P @ A.mT + Q
        H, R, expected = at(t + 1, mean, derivatives[1], program.measurement.cov, program.measurement.mean)
        pull = np.linalg.solve(H @ P @ H.mT + R, (at(t + 1, x, program.measurement.mean)[0] - expected)[..., None])
        step = np.maximum(step, np.sqrt((pull.mT @ H @ P @ H.mT @ pull).max()))
    return *least, step
