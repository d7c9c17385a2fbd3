"""Every method, in one table: what it needs, what it gives, and what its approximations cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from clgdsl.planning import conditions as needs
from clgdsl.planning.conditions import Caution, Condition, Structure

# It keeps the error near 0.05 posterior sds, in the study `accuracy.default_size`.
DEFAULT_PARTICLES = 1000


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    # "module:Class", within clgdsl. It is imported only to run, so that planning never loads JAX.
    implementation: str
    # Whether it reaches the true posterior as its sizes grow: "yes", "no" or "if linear".
    converges: str
    samples: bool = True
    # Each option that it takes has its default here.
    iterations: tuple[int, ...] = ()
    resample_below: float = 0.5
    # The filters that a smoother can run over, its default first.
    forward: tuple[str, ...] = ()
    # How many backward trajectories it draws by default, from the number of particles.
    trajectories: Callable[[int], int] | None = None
    weighs_every_pair: bool = False
    # Whether each particle is a Gaussian over the whole state, rather than a point in the nonlinear states.
    has_gaussian_particles: bool = False
    # Whether it keeps a diffuse or very wide prior apart from its covariance, as `filters/wrappers/augmented.py` does.
    is_augmented: bool = False
    # For a smoother: what takes the place of `implementation` over such particles.
    over_gaussian_particles: str = ""
    # For a smoother: what takes the place of its filter's `implementation`.
    own_first_pass: str = ""
    # A filter whose particles are each worth many needs more trajectories to do them justice.
    worth: int = 1
    # Each gives a reason why the method cannot run, or nothing.
    refusals: tuple[Condition, ...] = ()
    # The method that this one becomes, if the condition gives a reason.
    reduces_to: tuple[str, Condition] | None = None
    cost: str = ""
    cautions: tuple[Caution, ...] = ()

    @property
    def is_smoother(self) -> bool:
        return bool(self.forward)

    def refusal(self, structure: Structure, first_pass: "Method | None" = None) -> str:
        """For a smoother, `first_pass` is the filter under it."""
        over_points = (
            first_pass not in (None, self)
            and first_pass
            and first_pass.samples
            and not first_pass.has_gaussian_particles
        )
        conditions = (PLAIN if over_points else ()) + self.refusals + (first_pass.refusals if first_pass else ())
        return next(filter(None, (condition(structure) for condition in conditions)), "")

    def first_pass(self, structure: Structure) -> "Method":
        """The filter that runs by default: itself, or for a smoother the first that the model's form allows."""
        plain = not any(condition(structure) for condition in PLAIN)
        filters = [METHODS[name] for name in self.forward] or [self]
        return next((method for method in filters if plain or method.has_gaussian_particles), filters[0])


POINTS = (needs.noisy_sensors, needs.diffuse_apart_from_particles)
# For a method that takes the transition to be one normal, and each particle to have a finite covariance.
PLAIN = (needs.normal_transition, needs.linear_noise, needs.proper_priors)
TWO_HALVES = (needs.normal_measurements, needs.linear_part, needs.no_rotations, *PLAIN, *POINTS)

LOSES = "it can lose a wide or two-humped posterior"
_one_gaussian = partial(
    Method,
    converges="if linear",
    samples=False,
    refusals=(needs.continuous_measurements, needs.no_jumps, needs.linear_diffuse_states),
    cautions=(needs.states_seen_in_means,),
)

_ROWS = [
    Method("kf", "Kalman filter", "filters.kalman:Kalman", "yes", samples=False, refusals=(needs.linear_model,)),
    _one_gaussian(
        "ekf",
        "extended Kalman filter",
        "filters.kalman:Kalman",
        iterations=(1,),
        cost=f"one Gaussian, linearized at its mean: {LOSES}",
    ),
    _one_gaussian(
        "ukf",
        "unscented Kalman filter",
        "filters.unscented:Unscented",
        cost=f"one Gaussian, matched at sigma points: {LOSES}",
        is_augmented=True,
        refusals=(needs.continuous_measurements, needs.diffuse_apart_from_particles, needs.no_jumps),
    ),
    Method(
        "pf",
        "bootstrap particle filter",
        "filters.marginalized:Bootstrap",
        "yes",
        refusals=(partial(needs.noisy_sensors, all_sampled=True), needs.proper_priors),
    ),
    Method(
        "mpf",
        "marginalized particle filter",
        "filters.marginalized:Marginalized",
        "yes",
        is_augmented=True,
        refusals=POINTS,
    ),
    Method(
        "tf",
        "turbo filter",
        "filters.published.turbo:Turbo",
        "no",
        iterations=(2,),
        refusals=(needs.normal_measurements, needs.no_rotations, *PLAIN, *POINTS),
        reduces_to=("mpf", needs.pseudo_measurement),
        cost="the z_N weight is not an importance weight; measured accuracy is that of mpf",
    ),
    Method(
        "tf-guided",
        "guided turbo filter",
        "filters.guided:Guided",
        "yes",
        iterations=(2,),
        resample_below=1.0,
        is_augmented=True,
        refusals=POINTS,
        reduces_to=("mpf", lambda structure: "no state is sampled" if not structure.partition.nonlinear else ""),
    ),
    Method(
        "tf-adaptive",
        "adaptive turbo filter",
        "filters.adaptive:Adaptive",
        "yes",
        has_gaussian_particles=True,
        is_augmented=True,
        refusals=(needs.diffuse_apart_from_particles,),
    ),
    Method(
        "hmm",
        "hidden Markov filter",
        "filters.interacting:Interacting",
        "yes",
        samples=False,
        refusals=(needs.only_modes,),
    ),
    Method(
        "imm",
        "interacting multiple model filter",
        "filters.interacting:Interacting",
        "no",
        samples=False,
        refusals=(needs.gaussian_given_modes, needs.proper_priors, needs.no_rotations),
        reduces_to=("hmm", lambda structure: "every state is categorical" if not needs.only_modes(structure) else ""),
        cost="one Gaussian for each value of the modes stands for all the histories that end there",
    ),
    Method(
        "mkf",
        "mixture Kalman filter",
        "filters.histories:Histories",
        "yes",
        resample_below=0.0,
        worth=4,
        has_gaussian_particles=True,
        is_augmented=True,
        refusals=(needs.linear_given_modes, needs.diffuse_apart_from_particles),
    ),
    *(
        Method(
            f"smpf{case}",
            f"simplified marginalized filter, case {case}",
            f"filters.published.simplified:Simplified{case}",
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
            f"filters.published.single_kalman:Turbo{number}",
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
            f"filters.published.concatenated:Concatenated{number}",
            "no",
            iterations=(2,),
            refusals=TWO_HALVES,
            cost="a reconstruction; its halves share evidence, and its linear states are no better than the EKF's",
        )
        for number in (1, 2)
    ),
    _one_gaussian(
        "rts",
        "Rauch-Tung-Striebel smoother",
        "smoothers.rts:RauchTungStriebel",
        forward=("ekf",),
        trajectories=lambda particles: 100,
        cost="it is the extended smoother here: one Gaussian, linearized at the filter's mean",
    ),
    Method(
        "forward-backward",
        "hidden Markov smoother",
        "smoothers.forward_backward:ForwardBackward",
        "yes",
        samples=False,
        forward=("hmm",),
        trajectories=lambda particles: 100,
    ),
    Method(
        "viterbi",
        "likeliest sequence",
        "smoothers.viterbi:Viterbi",
        "no",
        samples=False,
        forward=("hmm",),
        own_first_pass="filters.max_product:MaxProduct",
        cost="it gives one sequence, so every sd is 0; forward-backward gives each row's probabilities",
    ),
    Method(
        "ffbs",
        "Rao-Blackwellized backward simulation",
        "smoothers.backward_simulation:BackwardSimulation",
        "yes",
        over_gaussian_particles="smoothers.adaptive:AdaptiveBackwardSimulation",
        forward=("tf-guided", "tf-adaptive", "mpf", "mkf"),
        trajectories=lambda particles: particles,
        cautions=(needs.noise_of_their_own,),
    ),
    Method(
        "laplace",
        "likeliest path, with importance weights",
        "engine.laplace.paths:Paths",
        "yes",
        resample_below=0.0,
        # It runs over no filter.
        forward=("laplace",),
        trajectories=lambda particles: min(particles, 1000),
        refusals=(
            needs.noise_in_one_step,
            needs.continuous_priors,
            needs.no_rotations,
            partial(needs.noisy_sensors, all_sampled=True),
        ),
    ),
    Method(
        "sps",
        "serial particle smoother",
        "smoothers.serial:Serial",
        "no",
        forward=("mpf",),
        refusals=(needs.normal_measurements, needs.backward_density),
        cost="it conditions on one backward trajectory, so its intervals can be far too narrow",
    ),
    *(
        Method(
            name,
            f"{prefix}Rao-Blackwellized serial smoother",
            f"smoothers.serial:{prefix.strip().title()}RaoBlackwellizedSerial",
            "no",
            forward=("mpf",),
            trajectories=lambda particles: 100,
            weighs_every_pair=True,
            refusals=(needs.normal_measurements, needs.backward_density),
            cost="its weights use some evidence twice, and it costs particles times trajectories",
        )
        for name, prefix in (("rbss", ""), ("srbss", "simplified "))
    ),
]
METHODS = {row.name: row for row in _ROWS}

# Names that choose a method, and what each gives if the model has nothing to sample.
CHOOSERS = {"auto": "kf", "smooth": "rts"}
