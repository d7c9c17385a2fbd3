"""Whether process noise renews the state quickly enough for particles that are points.

Copies made by resampling part again only through that noise. A few simulated tracks, each with the covariance of an
extended Kalman filter, show how its variance compares with the spread that the particles must cover.
"""

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import ROUTINE, STATE, traits
from clgdsl.planning.conditions import MANY_STATES, Structure

# Enough for a covariance to settle along varied tracks, and few enough to plan in a moment.
TRACKS, ROWS, SETTLING = 8, 40, 3
# The noise of one row must have at least this share of the predicted variance, in every direction.
RENEWED = 1 / 25
# Points cover more dimensions than this too thinly, however much noise there is.
MOST_SAMPLED = 3
# In predicted sds. With a linear sensor the guide's step is normal or shorter, and so never this long.
LONGEST_STEP = 8
# A tangent that misses by this share of a sensor's variance makes the adaptive filter split on every row.
TANGENT_MISS = 0.25


def points_are_better(structure: Structure, parameters: np.ndarray | None) -> bool:
    """Tells whether points are safe, and the sensors or the size call for them. `parameters` is None if they vary."""
    program, partition = structure
    reads_data = program.driving_inputs or program.time_column or program.tables or program.columns.conditions
    is_plain = not (
        program.draws or program.rotations or program.densities or traits(program.expressions("transition")) & ROUTINE
    )
    if parameters is None or reads_data or not is_plain or len(partition.nonlinear) > MOST_SAMPLED:
        return False
    is_large = len(program.states) > MANY_STATES
    try:
        with np.errstate(all="ignore"):
            share, step, linearization_error = _least_renewed(structure, parameters, is_large)
    except np.linalg.LinAlgError:  # The process noise does not reach every direction.
        return False
    # Points weigh any likelihood exactly. Gaussian particles err by up to a tenth of an sd on a skewed or curved one.
    is_skewed = any(sensor.non_gaussian for sensor in program.sensors) or bool(traits(program.measurement.cov) & STATE)
    is_curved = linearization_error > TANGENT_MISS
    return share >= RENEWED and step < LONGEST_STEP and (is_skewed or is_curved or is_large)


def _least_renewed(structure: Structure, parameters: np.ndarray, is_large: bool) -> tuple[float, float, float]:
    """Finds the least share of new noise in a predicted variance, the longest update, and the linearization error.

    Where Gaussians cost so much more, only the sampled states are judged, and only once the prior has been narrowed.
    """
    own, first = (structure.partition.nonlinear, SETTLING) if is_large else (slice(None), 0)
    program, generator = structure.program, np.random.default_rng(0)
    derivatives = [jacobian(part.mean, program.state_symbols) for part in (program.transition, program.measurement)]

    def at(t: int, x: np.ndarray, *expressions: np.ndarray) -> list[np.ndarray]:
        scope = {"param": parameters, "t": np.array([t]), "next_t": np.array([t + 1]), "dt": np.ones(1), "state": x.T}
        return [np.moveaxis(evaluate_numpy(part, scope), -1, 0) for part in expressions]

    def drawn(mean: np.ndarray, root: np.ndarray) -> np.ndarray:
        return mean + (root @ generator.normal(size=(TRACKS, len(program.states), 1)))[..., 0]

    mean, P = at(0, np.zeros(0), program.prior.mean, program.prior.cov)
    x, least = drawn(mean, _root(P)), 1.0
    step = linearization_error = 0.0
    for t in range(ROWS):
        mean, A, Q = at(t, x, program.transition.mean, derivatives[0], program.transition.cov)
        root = np.linalg.cholesky(Q[:, own][..., own])
        whitened = np.linalg.solve(root, np.linalg.solve(root, P[:, own][..., own]).mT)
        if not np.isfinite(whitened).all():
            raise np.linalg.LinAlgError
        least = min(least, 1 / max(np.linalg.eigvalsh(whitened).max(), 1.0)) if t >= first else least
        if least < RENEWED:
            break
        H, R = at(t, x, derivatives[1], program.measurement.cov)
        P = P - P @ H.mT @ np.linalg.solve(H @ P @ H.mT + R, H @ P)
        x, P = drawn(mean, _root(Q) if is_large else root), A @ P @ A.mT + Q
        H, R, expected = at(t + 1, mean, derivatives[1], program.measurement.cov, program.measurement.mean)
        change = (at(t + 1, x, program.measurement.mean)[0] - expected)[..., None]
        pull, miss = np.linalg.solve(H @ P @ H.mT + R, change), change - H @ (x - mean)[..., None]
        linearization_error += np.mean(miss.mT @ np.linalg.solve(R, miss)) / ROWS
        step = np.maximum(step, np.sqrt((pull.mT @ H @ P @ H.mT @ pull).max()))
    return least, step, linearization_error


def _root(covariances: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]
