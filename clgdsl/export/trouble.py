"""Follows, inside an exported filter, the signs of a lost track that `infer` warns of."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from clgdsl.engine.job import Job
from clgdsl.engine.records import Columns
from clgdsl.export.statuses import Trouble
from clgdsl.kernels.types import Array, Cell
from clgdsl.lowering.rows import Row
from clgdsl.runs.diagnostics.monitor import WILD
from clgdsl.runs.diagnostics.readings import LONG_RUN
from clgdsl.runs.diagnostics.sightings import sightings_of


class Signs(NamedTuple):
    """`seen` has 1 for each sign that this filter can give, once it has. `runs` count the gated readings in a row."""

    seen: dict[Trouble, Cell]
    runs: list[Array]

    @property
    def total(self) -> Cell:
        return sum(float(sign) * seen for sign, seen in self.seen.items())


class Lookout:
    def __init__(self, job: Job) -> None:
        self.job, sensors = job, len(job.program.sensors)
        # The key of a table never reaches C, whose caller looks it up.
        self.sightings = {sensor: own for sensor, own in sightings_of(job).items() if not own.table}
        possible = {Trouble.LOST_TRACK: job.settings.particles, Trouble.SHUT_OUT: job.gate, Trouble.WILD_READING: True}
        sizes = [sensors, *(len(own.names) for own in self.sightings.values())] if job.gate else []
        self.blank = Signs({sign: 0.0 for sign in Trouble if possible[sign]}, list(map(np.zeros, sizes)))

    def step(self, before: Signs, row: Row, is_gated: Array, results: Columns) -> Signs:
        is_admitted = ~jnp.isnan(row.values) & ~is_gated
        runs = self._runs(before.runs, row, is_gated, is_admitted) if self.job.gate else []
        now: dict[Trouble, Any] = {
            Trouble.LOST_TRACK: results.thinned_state + results.misfit_sensor > 0,
            Trouble.SHUT_OUT: jnp.concatenate([jnp.zeros(1), *runs]).max() >= LONG_RUN,
            Trouble.WILD_READING: self._is_wild(is_admitted, results),
        }
        return Signs({sign: jnp.where(now[sign], 1.0, seen) for sign, seen in before.seen.items()}, runs)

    def _runs(self, before: list[Array], row: Row, is_gated: Array, is_admitted: Array) -> list[Array]:
        runs: list[Array] = [jnp.where(is_admitted, 0.0, before[0] + is_gated)]
        for (sensor, own), counts in zip(self.sightings.items(), before[1:], strict=True):
            is_own = row.inputs[own.slot] == np.arange(float(len(counts)))
            runs.append(jnp.where(is_own & is_admitted[sensor], 0.0, counts + (is_own & is_gated[sensor])))
        return runs

    def _is_wild(self, is_admitted: Array, results: Columns) -> Array:
        program, z = self.job.program, results.innovations
        is_normal = np.array([sensor.non_gaussian is None for sensor in program.sensors])
        is_wild = jnp.any(is_normal & is_admitted & (abs(z) > WILD))
        if not program.jumps:
            return is_wild
        # A jump can be far out in sds and yet likely enough.
        scales = jnp.where(is_admitted & ~jnp.isnan(z), jnp.log(results.predicted_sd), 0.0).sum()
        return is_wild & (results.loglik + scales < -(WILD**2) / 2)
