"""Every method, in one table: what it needs, what it gives, and what its approximations cost."""

from collections.abc import Callable
from dataclasses import dataclass

from clgdsl.planning import conditions as needs
from clgdsl.planning.conditions import Condition, Structure

DEFAULT_PARTICLES = 1000


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    # "module:Class". It is imported only to run, so that planning never loads JAX.
    implementation: str
    # Whether it reaches the true posterior as its sizes grow: "yes", "no" or "if linear".
    converges: str
    samples: bool = True
    # Each option that it takes has its default here.
    iterations: tuple[int, ...] = ()
    resample_below: float = 0.5
    # A smoother's forward pass.
    forward: str = ""
    # How many backward trajectories it draws by default, from the number of particles.
    trajectories: Callable[[int], int] | None = None
    # Each gives a reason why the method cannot run, or nothing.
    refusals: tuple[Condition, ...] = ()
    # The method that this one becomes, if the condition gives a reason.
    reduces_to: tuple[str, Condition] | None = None
    cost: str = ""
    cautions: tuple[Condition, ...] = ()

    def refusal(self, structure: Structure) -> str:
        return next(filter(None, (condition(structure) for condition in self.refusals)), "")


TWO_HALVES = (needs.normal_measurements, needs.linear_part)

_ROWS = [
    Method(
        "kf",
        "Kalman filter",
        "clgdsl.filters.kalman:Kalman",
        "yes",
        samples=False,
        refusals=(needs.linear_model,),
    ),
    Method(
        "ekf",
        "extended Kalman filter",
        "clgdsl.filters.kalman:Kalman",
        "if linear",
        samples=False,
        refusals=(needs.normal_measurements,),
        cost="one Gaussian, linearized at its mean: it can lose a wide or two-humped posterior",
        cautions=(needs.states_seen_in_means,),
    ),
    Method(
        "ukf",
        "unscented Kalman filter",
        "clgdsl.filters.unscented:Unscented",
        "if linear",
        samples=False,
        refusals=(needs.normal_measurements,),
        cost="one Gaussian, matched at sigma points: it can lose a wide or two-humped posterior",
        cautions=(needs.states_seen_in_means,),
    ),
    Method("pf", "bootstrap particle filter", "clgdsl.filters.marginalized:Bootstrap", "yes"),
    Method("mpf", "marginalized particle filter", "clgdsl.filters.marginalized:Marginalized", "yes"),
    Method(
        "tf",
        "turbo filter",
        "clgdsl.filters.turbo:Turbo",
        "no",
        iterations=(2,),
        refusals=(needs.normal_measurements,),
        reduces_to=("mpf", needs.pseudo_measurement),
        cost="the z_N weight is not an importance weight; measured accuracy is that of mpf",
    ),
    Method(
        "tf-guided", "guided turbo filter", "clgdsl.filters.guided:Guided", "yes", iterations=(2,), resample_below=1.0
    ),
    *(
        Method(
            f"smpf{case}",
            f"simplified marginalized filter, case {case}",
            f"clgdsl.filters.simplified:Simplified{case}",
            "no",
            refusals=TWO_HALVES,
            cost="one Gaussian stands for all the particles' linear parts, which loses their tie to the particles",
            cautions=(needs.covariances_that_differ,),
        )
        for case in (1, 2)
    ),
    *(
        Method(
            f"tf{number}",
            f"turbo filter with one Kalman filter, schedule {number}",
            f"clgdsl.filters.single_kalman:Turbo{number}",
            "no",
            iterations=(2, 2) if number == 3 else (2,),
            refusals=TWO_HALVES,
            cost="it drops the correlation of linear with nonlinear states, and iterating narrows its intervals",
            cautions=(needs.linear_states_measured,),
        )
        for number in (1, 2, 3)
    ),
    *(
        Method(
            f"tf-ekf{number}",
            f"EKF beside a particle filter, schedule {number}",
            f"clgdsl.filters.concatenated:Concatenated{number}",
            "no",
            iterations=(2,),
            refusals=TWO_HALVES,
            cost="a reconstruction; its halves share evidence, and its linear states are no better than the EKF's",
        )
        for number in (1, 2)
    ),
]
METHODS = {row.name: row for row in _ROWS}

# Names that choose a method: the first if the model has nothing to sample, else the second.
CHOOSERS = {"auto": ("kf", "tf-guided")}
