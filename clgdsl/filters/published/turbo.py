"""The turbo filter of MP section 6: the marginalized filter, iterated with the pseudo-measurement z_N."""

import jax.numpy as jnp

from clgdsl.filters.base import FilterInfo
from clgdsl.filters.marginalized import Draws, Marginalized
from clgdsl.filters.steps import measured, or_prior, propagated
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.gaussian.pseudo import difference_log_weight
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.particles.weights import choose, normalized
from clgdsl.kernels.tensor import take, where
from clgdsl.lowering.rows import Row


class Turbo(Marginalized):
    @property
    def passes(self) -> int:
        return self.settings.iterations[0]

    def step(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, FilterInfo]:
        if self.passes == 1:
            return super().step(state, row, draws)
        step = self.system.transition(state.n, state.l, row)
        joint = Joint.split(*or_prior(self.system, propagated(step, state.P), state.n, row))
        Q_L, intrinsic, ancestors = step.Q_L, state.weights, jnp.arange(self.count, dtype=jnp.int32)
        for k in range(1, self.passes):
            # By (88) and (90), z_N has mean f_L + K z and covariance Q_L - K K'.
            z_N = difference_log_weight(joint.K @ draws.z(k - 1), Q_L, joint.K)  # (91)
            overall, _ = normalized(intrinsic.log + where(row.first, 0.0, z_N).value)  # (98)
            chosen, needed = choose(overall.normalized, self.settings.resample_below, draws.offsets[k])
            (joint, Q_L), ancestors = take((joint, Q_L), chosen), ancestors[chosen]
            # Resampling uses the weights up. Without it, the next z_N weight replaces this one.
            intrinsic, weights = intrinsic.reset_if(needed), overall.reset_if(needed)
        info = measured(self.system, joint.drawn(weights, draws.z(-1)), row, ancestors)
        return self.as_state(info.posterior), info
