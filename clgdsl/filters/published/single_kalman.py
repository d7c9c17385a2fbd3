"""The Report's three turbo filters. They are three schedules over the messages in messages.py."""

from functools import cached_property

from clgdsl.filters.base import FilterInfo
from clgdsl.filters.marginalized import Draws, Marginalized
from clgdsl.filters.published.messages import Messages
from clgdsl.filters.steps import measured, resampled
from clgdsl.kernels.belief import Belief
from clgdsl.kernels.tensor import where
from clgdsl.lowering.rows import Row


class SingleKalman(Marginalized):
    @property
    def passes(self) -> int:
        return self.settings.iterations[0]

    @cached_property
    def messages(self) -> Messages:
        return Messages(self.system)

    def as_state(self, belief: Belief) -> Belief:
        return self.as_state_with_one_gaussian(belief)

    def step(self, state: Belief, row: Row, draws: Draws) -> tuple[Belief, FilterInfo]:
        survivors, _ = resampled(state, self.settings.resample_below, draws.offsets[0])
        predicted = self.messages.time_update(survivors, row, draws.z())
        posterior = self.schedule(survivors, predicted, row, draws)
        return self.as_state(posterior), measured(self.system, predicted, row)._replace(posterior=posterior)

    def schedule(self, earlier: Belief, predicted: Belief, row: Row, draws: Draws) -> Belief:
        raise NotImplementedError

    def exchange_y(self, predicted: Belief, latest: Belief, row: Row) -> Belief:
        """One pass through the lower half of the Report's Figure 5."""
        send = self.messages
        return send.y_to_kalman(send.reweighted(predicted, send.y_to_particles(predicted.n, latest, row)), row)

    def exchange_z(self, earlier: Belief, latest: Belief, later: Belief, row: Row) -> Belief:
        """One pass through its upper half, which refines the row before. The first row has none before it."""
        send = self.messages
        weighted = send.reweighted(earlier, where(row.first, 0.0, send.z_N_to_particles(latest, later, row)))
        return send.z_L_to_kalman(weighted, later, row)


class Turbo1(SingleKalman):
    """Figure 4: every iteration visits y, then z_N and z_L, within one row."""

    def schedule(self, earlier: Belief, predicted: Belief, row: Row, draws: Draws) -> Belief:
        send, onward = self.messages, row.onward()
        belief = self.exchange_y(predicted, predicted, row)
        for k in range(1, self.passes):
            later = send.time_update(belief, onward, draws.z(k))
            log_weights = send.y_to_particles(predicted.n, belief, row) + send.z_N_to_particles(belief, later, onward)
            belief = send.z_L_to_kalman(send.y_to_kalman(send.reweighted(predicted, log_weights), row), later, onward)
        return belief


class Turbo2(SingleKalman):
    """Figure 5, as a whole: what y says flows back through z_N and z_L, and the time update is done again."""

    def schedule(self, earlier: Belief, predicted: Belief, row: Row, draws: Draws) -> Belief:
        refined, belief = earlier, self.exchange_y(predicted, predicted, row)
        for k in range(1, self.passes):
            refined = self.exchange_z(earlier, refined, belief, row)
            belief = self.exchange_y(self.messages.time_update(refined, row, draws.z(k)), belief, row)
        return belief


class Turbo3(SingleKalman):
    """Figure 5, by halves: all the iterations of z_N and z_L, then all those of y."""

    def schedule(self, earlier: Belief, predicted: Belief, row: Row, draws: Draws) -> Belief:
        refined = earlier
        for k in range(1, self.passes):
            refined = self.exchange_z(earlier, refined, predicted, row)
            predicted = self.messages.time_update(refined, row, draws.z(k))
        belief = predicted
        for _ in range(self.settings.iterations[1]):
            belief = self.exchange_y(predicted, belief, row)
        return belief
