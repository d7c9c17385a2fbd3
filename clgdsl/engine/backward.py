"""One row of a smoother, which meets the rows in reverse order."""

from typing import Any, NamedTuple

import jax
import numpy as np

from clgdsl.backend.driver import Driver, FlatLayout, flatten
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job, smoother_class
from clgdsl.engine.records import Rows
from clgdsl.kernels.marginals import Components
from clgdsl.kernels.particles.draws import subkey
from clgdsl.kernels.tensor import Tensor, each, where
from clgdsl.kernels.types import Array
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.base import BackwardRow, Smoother, SmootherInfo
from clgdsl.smoothers.conditional import Conditional
from clgdsl.smoothers.messages import Trajectories

WINDOWS_AT_ONCE = 256
# Subkeys that keep each pass's random numbers apart from the filter's.
BACKWARD, CONDITIONAL = 101, 102
# A pass's own state, and the latest means of any rotations.
Carried = tuple[Any, Tensor | None]


class Inputs(NamedTuple):
    rows: Rows
    # Flat: the filter's `Record`, or for the conditional pass the backward pass's `Trajectories`.
    kept: Array
    following: Array | None = None
    # Whether the row that opens this row's span is the last of all.
    from_the_end: Array | None = None


class Smoothed(NamedTuple):
    """What a smoother finds for a row. Means and sds cover the states, then the reports."""

    mean: Array
    sd: Array
    # As in `RowResults`.
    not_finite: Array
    ess: Array
    # States by trajectories.
    paths: Array | None
    # A step puts out `components`, and the pass over the rows turns them into `quantiles`.
    components: list[Components]
    quantiles: Array | None = None
    trajectories: Array | None = None
    correlations: Array | None = None


class Backward:
    def __init__(self, job: Job, forward: Forward) -> None:
        self.program, self.forward, innermost = job.program, forward, forward.filter.innermost
        self.smoother: Smoother = smoother_class(job.settings)(innermost, job.paths)
        system, length = self.smoother.system, forward.driver.length
        self.record = FlatLayout(innermost.blank_record())
        attitudes = forward.reporting.quantities.blank_attitudes()
        windows = 1 if job.lag is None else min(length, WINDOWS_AT_ONCE)
        origin = forward.origin.part("backward", job.paths)
        self.driver = Driver(
            self._step, self._draw, origin, (self.smoother.init(), attitudes), length, windows, backwards=True
        )
        self.conditional, self.second_pass = Conditional(self.smoother), None
        needs_linear_states = job.paths or self.smoother.needs_conditional_pass
        if system.sampled and needs_linear_states and not self.smoother.draws_whole_paths:
            self.trajectories = FlatLayout(Trajectories.blank(system).as_carry(system, self.smoother.count))
            self.second_pass = Driver(
                self._conditional_step,
                self._conditional_draw,
                origin.part("conditional"),
                (self.conditional.init(), attitudes),
                length,
            )

    @staticmethod
    def of(job: Job, forward: Forward) -> "Backward":
        return job.model.kept(("backward", forward, job.paths, job.lag is None), lambda: Backward(job, forward))

    def _draw(self, inputs: Inputs) -> object:
        return self.smoother.draw(subkey(inputs.rows.key, BACKWARD))

    def _step(
        self, carried: Carried, inputs: Inputs, draws: object, constants: Constants, opens_span: jax.Array
    ) -> tuple[Carried, Smoothed]:
        assert inputs.following is not None and inputs.from_the_end is not None
        row = Row(self.program, inputs.rows.data, constants)
        following = self.forward.row(inputs.rows._replace(data=inputs.following), constants)
        now = BackwardRow(self.record.restore(inputs.kept), row, following, opens_span & inputs.from_the_end)
        state, info = self.smoother.step(carried[0], now, draws)
        attitudes, outputs = self._outputs(info, row, carried[1])
        trajectories = flatten(info.trajectories) if self.second_pass else None
        return (state, attitudes), outputs._replace(trajectories=trajectories)

    def _conditional_draw(self, inputs: Inputs) -> jax.Array:
        return self.conditional.draw(subkey(inputs.rows.key, CONDITIONAL))

    def _conditional_step(
        self, carried: Carried, inputs: Inputs, draws: jax.Array, constants: Constants, _: Array
    ) -> tuple[Carried, Smoothed]:
        row = Row(self.program, inputs.rows.data, constants)
        state, info = self.conditional.step(carried[0], row, self.trajectories.restore(inputs.kept), draws)
        attitudes, outputs = self._outputs(info, row, carried[1])
        return (state, attitudes), outputs

    def _outputs(self, info: SmootherInfo, row: Row, attitudes: Tensor | None) -> tuple[Tensor | None, Smoothed]:
        posterior, drawn = self.forward.reporting.posterior(info.belief, row, attitudes), None
        if self.smoother.with_paths and info.paths is not None:
            paths = Emitter({}, (range(len(info.paths)), info.paths))(self.program.state_values)
            for anchor, _ in self.program.rotations:
                flips = each(lambda cosine: cosine < 0, paths[anchor] @ posterior.mean[anchor])
                paths = where(np.isin(range(len(paths)), anchor), where(flips, -paths, paths), paths)
            drawn = paths.as_carry(self.smoother.count).array
        return posterior.attitudes, Smoothed(
            posterior.mean.vector,
            posterior.sd.vector,
            posterior.not_finite,
            Tensor.of(info.ess).vector,
            drawn,
            posterior.components,
            correlations=posterior.correlations,
        )
