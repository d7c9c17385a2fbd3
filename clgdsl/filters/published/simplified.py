"""The simplified marginalized filters of MP section 5, which factorize one matrix where MPF has one per particle.

The paper adds the spread between the particles' means to each shared covariance, although each particle keeps
its own mean. That counts the spread twice, so here the covariances alone are averaged.
"""

from clgdsl.filters.base import FilterInfo, Lineage
from clgdsl.filters.marginalized import Draws, Marginalized
from clgdsl.filters.steps import condensed, or_prior, propagated, resampled, update, weighed
from clgdsl.kernels.belief import Belief, centred
from clgdsl.kernels.gaussian.kalman import transformed
from clgdsl.kernels.linearization.axes import Joint
from clgdsl.kernels.tensor import Tensor, where
from clgdsl.lowering.rows import Row


class Simplified1(Marginalized):
    """The particles' predicted covariances stay apart until a message needs just one."""

    def step(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, FilterInfo]:
        survivors, ancestors = resampled(state, self.settings.resample_below, draws.offsets[0])
        info = self._measure(self._time_update(survivors, row, draws.z()), row)
        return self.as_state(info.posterior), info._replace(lineage=Lineage(ancestors))

    def as_state(self, belief: Belief) -> Belief:
        return self.as_state_with_one_gaussian(belief)

    def _centre(self, belief: Belief) -> Tensor:
        return centred(belief.weights, belief.n, self.system.angles[self.system.sampled])[0]  # (67)

    def _time_update(self, belief: Belief, row: Row, z: Tensor) -> Belief:
        system, (weights, n, l, P, _) = self.system, belief
        step = system.transition(n, l, row)
        each_own = or_prior(system, propagated(step, P), n, row)
        n_next = (
            each_own.n_mean + Joint.split(*each_own._replace(S_nn=weights.mean(each_own.S_nn))).n_factor.lower @ z
        )  # (78)
        # The pseudo-measurement z_L, with A_N taken at the centre of mass: (79) to (86).
        A_N = system.transition(self._centre(belief), l, row).A_N
        joint = Joint.split(*or_prior(system, propagated(step._replace(A_N=A_N), P), n, row))
        surprise = n_next - each_own.n_mean + where(row.first, 0.0, (step.A_N - A_N) @ l)
        return Belief(weights, n_next, joint.l_mean + joint.K @ joint.n_factor.whiten(surprise), joint.P)

    def _measure(self, predicted: Belief, row: Row) -> FilterInfo:
        mean, B, R = self.system.measurement(predicted.n, predicted.l, row)
        shared = predicted.weights.mean(transformed(B, predicted.P) + R)
        no_state = Belief.gaussian(Tensor.zeros(0), Tensor.zeros(0, 0))
        loglik = no_state.conditioned(row.reading, mean, Tensor.zeros(len(mean), 0), shared)[1]
        info = weighed(predicted, predicted, loglik)  # (71)
        weighted = info.posterior
        at_centre = condensed(self.system, weighted)._replace(n=self._centre(weighted))  # (69), (70)
        return info._replace(posterior=update(self.system, at_centre, row)[0]._replace(n=weighted.n))  # (72) to (76)


class Simplified2(Simplified1):
    """The predicted covariances are averaged at once."""

    def _time_update(self, belief: Belief, row: Row, z: Tensor) -> Belief:
        predicted = super()._time_update(belief, row, z)
        return predicted._replace(P=predicted.weights.mean(predicted.P))
