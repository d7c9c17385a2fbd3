"""Finds the directions in which the state could be shifted without changing any reading.

They are the largest subspace that the measurements' Jacobians take to zero, and that the transition's keep within
itself. The Jacobians come from a sample of the rows, so a direction counts only if the last sds agree that it is
as unknown as it was at the start.
"""

from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import EXTERNAL, ROUTINE, array_of, reads, traits
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.engine.records import Columns
from clgdsl.lowering.rows import Row
from clgdsl.runs.diagnostics.sightings import sightings_of
from clgdsl.runs.rows.timeline import PackedRows

ROWS_SAMPLED = 8
# A sum is zero if less than this share of its terms is left.
CANCELLED = 1e-9
# A variance has not narrowed while it keeps this share, and a state with less of a direction is left out of its name.
UNNARROWED, NEGLIGIBLE = 0.8, 0.01


class Slopes(NamedTuple):
    """The Jacobians by the `states` that act on the readings through slopes alone, if at all."""

    states: list[int]
    measured: np.ndarray
    moved: np.ndarray
    # For each row of `measured`, its measurement.
    sensors: np.ndarray


class Unobserved(NamedTuple):
    """`basis` is states by directions. The variances are those of the prior, and of the latest row."""

    basis: np.ndarray
    prior: np.ndarray
    latest: np.ndarray

    def within(self, other: "Unobserved") -> "Unobserved":
        """Keeps the directions that a later record leaves unobserved too."""
        return Unobserved(_null_part(self.basis, _known(other.basis)), self.prior, other.latest)


def unobserved(job: Job, before: Unobserved | None, table: Columns, rows: PackedRows) -> Unobserved | None:
    """Takes in more rows. It costs nothing once no direction is left."""
    program, usable = job.program, np.isfinite(table.loglik)
    if (before and not before.basis.size) or not usable.any():
        return before
    slopes, size = job.model.kept("slopes", lambda: _slopes(program)), len(program.states)
    mean, variances = table.mean[:, :size], table.sd[:, :size] ** 2
    is_read = ~np.isnan(rows.batch.values) & usable[:, None]
    moving = np.flatnonzero(usable & ~Row(program, rows.data.T, job.constants).first)
    sample = [_evenly(np.flatnonzero(own)) for own in is_read.T] + [_evenly(moving), np.flatnonzero(usable)[-1:]]
    for sensor, sightings in sightings_of(job).items():
        sample.append(np.unique(np.where(is_read[:, sensor], sightings.on(rows.batch), -1), return_index=True)[1])
    at = np.unique(np.concatenate(sample))
    # A slope that vanishes only at the mean says nothing.
    off = np.sqrt(np.where(np.isfinite(variances[at]), variances[at], 1.0)) * np.sin(1.0 + np.arange(size))
    x = np.nan_to_num(program.as_held(mean[at].T), nan=0.0) + off.T * ~np.isin(range(size), _held(program))[:, None]
    row, states = Row(program, rows.data[at].T, job.constants), {"state": x, "centre": x}
    if before is None:
        prior = evaluate_numpy(array_of(program.prior.cov.diagonal()), row.own_scope() | states)[:, 0]
        prior = np.where(program.diffuse, np.inf, prior)
        before = Unobserved(np.eye(size)[:, [index for index in slopes.states if prior[index] > 0]], prior, prior)
    H = evaluate_numpy(slopes.measured, row.own_scope() | states) + np.zeros(len(at))
    basis = _null_part(before.basis, H.transpose(0, 2, 1)[is_read[at].T[slopes.sensors]])
    if basis.size:
        scope = row.transition_scope() | states | {"draw": np.full((len(program.draws), 1), 0.7)}
        A = (evaluate_numpy(slopes.moved, scope) + np.zeros(len(at))).transpose(2, 0, 1)[np.isin(at, moving)]
        # On large matrices np.unique takes longer than all the rest.
        A = np.nan_to_num(list({own.tobytes(): own for own in A}.values()), nan=1.0, posinf=1.0, neginf=1.0)
        basis = _lasting_part(basis, A) if len(A) else basis
    latest = variances[np.flatnonzero(usable)[-1]].copy()
    latest[program.logs] = np.log1p(latest[program.logs] / mean[np.flatnonzero(usable)[-1], program.logs] ** 2)
    return Unobserved(basis, before.prior, latest)


def uninformed(program: Program, found: Unobserved | None) -> tuple[list[dict[str, float]], list[dict[str, float]]]:
    """Names the directions that the readings did not narrow, and the sums of their states that are known."""
    if not (found and found.basis.size):
        return [], []
    labels = [f"log({state.name})" if state.held_as_log else state.name for state in program.states]
    prior, latest, squares = found.prior[:, None], found.latest[:, None], found.basis**2
    with np.errstate(all="ignore"):
        # The variances that each direction alone gave the states at the start.
        owed = np.where(squares > 0, squares / np.sum(squares / prior, 0, where=squares > 0), 0.0)
    is_unnarrowed = np.all((latest >= UNNARROWED * owed) | (owed == 0), 0)
    basis = np.where(owed < NEGLIGIBLE**2 * np.minimum(prior, latest), 0.0, found.basis)[:, is_unnarrowed]
    shown = np.array([not state.hidden for state in program.states])
    is_part = basis.any(1) & shown

    def named(vectors: np.ndarray) -> list[dict[str, float]]:
        places = [(v, np.flatnonzero(v * is_part)) for v in vectors]
        return [{labels[i]: float(f"{v[i] / v[own[0]]:.4g}") for i in own} for v, own in places if len(own)]

    return named(basis.T), named(_known(basis * shown[:, None]))


def _held(program: Program) -> list[int]:
    """The states whose sds are not those of their symbols."""
    return [*program.logs, *program.modes, *program.anchors]


def _slopes(program: Program) -> Slopes:
    symbols, means = program.state_symbols, program.transition.mean
    # A routine has no slopes in NumPy, so all that it reads counts as observed.
    is_plain = [not traits(mean) & (ROUTINE | EXTERNAL) for mean in means.tolist()]
    moved = [mean if plain else 0.0 for mean, plain in zip(means.tolist(), is_plain, strict=True)]
    measured = [(index, own) for index in range(len(program.sensors)) for own in program.sensor_expressions(index)]
    measured = [(index, own) for index, own in measured if reads(own) and not traits(own) & (ROUTINE | EXTERNAL)]
    values = [*(own for _, own in measured), *moved]
    slopes = jacobian(values, symbols)
    opaque = reads(program.transition.cov) | reads([own for draw in program.draws for own in draw.arguments])
    opaque |= reads([x for x in program.expressions("transition", "measurement") if traits(x) & (ROUTINE | EXTERNAL)])
    for value, own in zip(values, slopes, strict=True):
        # As in a comparison.
        opaque |= reads(value) & ~reads([symbol for symbol, slope in zip(symbols, own, strict=True) if slope != 0])
    apart = {*program.modes, *(index for rotation in program.rotations for part in rotation for index in part)}
    states = [at for at, symbol in enumerate(symbols) if at not in apart and is_plain[at] and not symbol.reads & opaque]
    slopes = array_of(np.where(np.isin(range(len(symbols)), states), slopes, 0.0))
    sensors = np.array([index for index, _ in measured], int)
    return Slopes(states, array_of(slopes[: len(measured)]), array_of(slopes[len(measured) :]), sensors)


def _evenly(rows: np.ndarray) -> np.ndarray:
    """Uneven steps keep the sample from falling in with a season."""
    return rows[(len(rows) * (np.arange(ROWS_SAMPLED) * 0.618034 % 1)).astype(int)] if len(rows) else rows


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a @ b
    return np.where(np.abs(product) > CANCELLED * (np.abs(a) @ np.abs(b)), product, 0.0)


def _own_states(basis: np.ndarray) -> np.ndarray:
    """Elimination leaves each direction a state that it alone shifts, and by 1."""
    return ((basis == 1) & (np.count_nonzero(basis, axis=1) == 1)[:, None]).argmax(0)


def _null_part(basis: np.ndarray, constraints: np.ndarray) -> np.ndarray:
    return _eliminated(basis, constraints)[0]


def _eliminated(basis: np.ndarray, constraints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a basis of what the `constraints` take to zero, and a constraint for each direction that was lost.

    Elimination keeps the basis sparse, and heeds no units.
    """
    size, own, used = len(basis), _own_states(basis).tolist(), []
    values = _product(np.nan_to_num(constraints.reshape(-1, size), nan=1.0, posinf=1.0, neginf=1.0), basis)
    both = np.vstack([basis, values[values.any(1)]])
    while len(both) > size:
        row = both[size + np.count_nonzero(both[size:], axis=1).argmin()]
        pivot = np.abs(row).argmax()
        removed = np.outer(both[:, pivot], row / row[pivot])
        # Written on the directions' own states, it is free of all that was known before.
        used.append(np.bincount(own, row / row[pivot], size))
        del own[pivot]
        both = np.delete(np.where(np.abs(both - removed) > CANCELLED * np.abs(both), both - removed, 0.0), pivot, 1)
        both = both[both.any(1) | (np.arange(len(both)) < size)]
    return both, np.reshape(used, (-1, size))


def _lasting_part(basis: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Returns the part that the transitions keep within itself. What they overwrite, such as a lag, goes too."""
    # These span what `_known` gives, with no second elimination.
    known = np.eye(len(basis))
    known[:, _own_states(basis)] -= basis
    # Only what has just become known can tell more, a row later.
    while basis.size and known.size:
        basis, known = _eliminated(basis, _product(known, transitions))
    while basis.size:
        basis, overwritten = _eliminated(basis, _known(np.hstack(list(_product(transitions, basis)))))
        if not overwritten.size:
            break
    return basis


def _known(basis: np.ndarray) -> np.ndarray:
    """Returns, as rows, the sums of states that no shift within the `basis` changes."""
    return _null_part(np.eye(len(basis)), basis.T).T
