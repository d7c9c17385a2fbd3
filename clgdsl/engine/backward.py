"""One row of a smoother, which meets the rows in reverse order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from clgdsl.backend.driver import Driver, FlatLayout, flatten
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job, implementation
from clgdsl.engine.marginals import Components, summarized
from clgdsl.engine.records import Rows
from clgdsl.kernels.particles.draws import subkey
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.types import Array
from clgdsl.lowering.rows import Constants, Row
from clgdsl.smoothers.base import BackwardRow, Smoother, SmootherInfo
from clgdsl.smoothers.conditional import Conditional, ConditionalState
from clgdsl.smoothers.messages import Trajectories

WINDOWS_AT_ONCE = 256
# Subkeys that keep each pass's random numbers apart from the filter's.
BACKWARD, CONDITIONAL = 101, 102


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
    undetermined: Array
    ess: Array
    # States by trajectories.
    paths: Array | None
    # A step puts out `components`, and the pass over the rows turns them into `quantiles`.
    components: list[Components]
    quantiles: Array | None = None
    trajectories: Array | None = None


class Backward:
    def __init__(self, job: Job, forward: Forward) -> None:
        self.program, self.forward = job.program, forward
        self.smoother: Smoother = implementation(job.settings.method, job.settings.forward)(forward.filter, job.paths)
        system, length = self.smoother.system, forward.driver.length
        self.record = FlatLayout(forward.filter.blank_record())
        windows = 1 if job.lag is None else min(length, WINDOWS_AT_ONCE)
        origin = forward.origin.part("backward", job.paths)
        self.driver = Driver(self._step, self._draw, origin, self.smoother.init(), length, windows, backwards=True)
        self.conditional, self.second_pass = Conditional(self.smoother), None
        if (
            system.sampled
            and not self.smoother.draws_whole_paths
            and (job.paths or self.smoother.needs_conditional_pass)
        ):
            self.trajectories = FlatLayout(Trajectories.blank(system).as_carry(system, self.smoother.count))
            self.second_pass = Driver(
                self._conditional_step,
                self._conditional_draw,
                origin.part("conditional"),
                self.conditional.init(),
                length,
            )

    @staticmethod
    def of(job: Job, forward: Forward) -> "Backward":
        return job.model.kept(("backward", forward, job.paths, job.lag is None), lambda: Backward(job, forward))

    def _draw(self, inputs: Inputs) -> object:
        return self.smoother.draw(subkey(inputs.rows.key, BACKWARD))

    def _step(
        self, state: object, inputs: Inputs, draws: object, constants: Constants, opens_span: jax.Array
    ) -> tuple[object, Smoothed]:
        assert inputs.following is not None and inputs.from_the_end is not None
        row = Row(self.program, inputs.rows.data, constants)
        following = self.forward.row(inputs.rows._replace(data=inputs.following), constants)
        now = BackwardRow(self.record.restore(inputs.kept), row, following, opens_span & inputs.from_the_end)
        state, info = self.smoother.step(state, now, draws)
        outputs = self._outputs(info, row)
        return state, outputs._replace(trajectories=flatten(info.trajectories)) if self.second_pass else outputs

    def _conditional_draw(self, inputs: Inputs) -> jax.Array:
        return self.conditional.draw(subkey(inputs.rows.key, CONDITIONAL))

    def _conditional_step(
        self, state: ConditionalState, inputs: Inputs, draws: jax.Array, constants: Constants, _: Array
    ) -> tuple[ConditionalState, Smoothed]:
        row = Row(self.program, inputs.rows.data, constants)
        state, info = self.conditional.step(state, row, self.trajectories.restore(inputs.kept), draws)
        return state, self._outputs(info, row)

    def _outputs(self, info: SmootherInfo, row: Row) -> Smoothed:
        marginals, paths = self.forward.quantities.marginals(info.belief, row), None
        if self.smoother.with_paths and info.paths is not None:
            paths = jnp.broadcast_to(info.paths.array, (len(info.paths), self.smoother.count))
        mean, sd, undetermined = summarized(marginals)
        components = [part.components() for part in marginals if self.forward.with_components]
        return Smoothed(mean.vector, sd.vector, undetermined.vector, Tensor.of(info.ess).vector, paths, components)
