"""The sizes and switches of one run, checked against what its method takes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from clgdsl import limits
from clgdsl.errors import OptionError
from clgdsl.options.declaring import several
from clgdsl.options.groups import Sizes
from clgdsl.planning.conditions import MANY_STATES, Structure
from clgdsl.planning.methods import DEFAULT_PARTICLES, METHODS, Method
from clgdsl.planning.plan import Plan
from clgdsl.wording import option

# A Gaussian particle costs the square of its size, so past this many states the default count falls to match.
MOST_STATES_AT_FULL_COUNT = 10


@dataclass(frozen=True)
class Settings:
    """A run's sizes and switches, which are zero or empty where unused. Compiled code is kept for each value."""

    method: str
    particles: int = 0
    iterations: tuple[int, ...] = ()
    trajectories: int = 0
    resample_below: float = 0.0
    jitter: float = 0.0
    forward: str = ""
    # Whether a plain covariance is known to do for the prior, so that the arithmetic for wide ones can be left out.
    has_narrow_prior: bool = False

    @property
    def is_adaptive(self) -> bool:
        return METHODS[self.forward or self.method].has_gaussian_particles

    @property
    def is_augmented(self) -> bool:
        """A smoother can go back over a wide part only if the particles are Gaussians."""
        return not self.has_narrow_prior and (self.is_adaptive if self.forward else METHODS[self.method].is_augmented)

    @property
    def linearizes(self) -> bool:
        """Whether its filter has one Gaussian, which is exact only on a linear model."""
        return METHODS[self.forward or self.method].converges == "if linear"

    @property
    def is_laplace(self) -> bool:
        return self.method == "laplace"

    @property
    def title(self) -> str:
        return self.method + (f" over {self.forward}" if self.method == "ffbs" else "")

    def used(self) -> dict[str, object]:
        always = ("resample_below",) if self.particles else ()
        return {name: list(v) if isinstance(v, tuple) else v for name, v in vars(self).items() if v or name in always}


class Candidates(NamedTuple):
    """What a job tries on its data. The first of the `filters` always runs, and laplace starts from its paths.

    Attributes:
        may_grow: whether a size may be raised, as it may where none was given.
        insists: whether laplace is taken however it fares.
    """

    filters: tuple[Settings, ...]
    laplace: Settings | None
    may_grow: bool = False
    insists: bool = False


def make_settings(structure: Structure, name: str, forward: str | None, sizes: Sizes) -> Settings:
    """The sizes that this method takes over the filter `forward`, with its defaults for those that were not given."""
    method, first_pass = METHODS[name], METHODS[forward or name]
    settings = Settings(name, forward=forward or "")
    if method.samples:
        usual = 1.0 if method.is_smoother and not first_pass.has_gaussian_particles else first_pass.resample_below
        settings = replace(
            settings,
            particles=max(sizes.particles or default_particles(structure, first_pass), _fewest(structure, first_pass)),
            resample_below=usual if sizes.resample_below is None or not usual else sizes.resample_below,
            jitter=sizes.jitter or 0.0,
        )
    if wanted := len(first_pass.iterations):
        counts = first_pass.iterations if sizes.iterations is None else several(sizes.iterations)
        if len(counts) not in (1, wanted):
            allowed = "one or two counts" if wanted > 1 else "one count"
            raise OptionError(f"{option('iterations')} takes {allowed} for {method.name}")
        # The plain EKF has no setting, as in its checkpoints.
        if first_pass.samples or counts != (1,):
            settings = replace(settings, iterations=counts * (wanted // len(counts)))
    if method.trajectories:
        settings = replace(
            settings, trajectories=sizes.trajectories or method.trajectories(settings.particles * first_pass.worth)
        )
    _check_size(structure, settings)
    return settings


def unused_sizes(plan: Plan, sizes: Sizes) -> list[str]:
    """Names the sizes that were given, but that the plan's method does not take."""
    method = METHODS[plan.method]
    takes = {
        "iterations": METHODS[plan.forward or plan.method].iterations,
        "trajectories": method.trajectories,
        "forward": method.forward,
        "resample_below": method.samples and METHODS[plan.forward or plan.method].resample_below,
    }
    return [
        name for name in Sizes.declared() if getattr(sizes, name) is not None and not takes.get(name, method.samples)
    ]


def default_particles(structure: Structure, first_pass: Method) -> int:
    """Returns the default number of particles: a multiple of 8, which vectorizes best."""
    program, count, fewest = structure.program, DEFAULT_PARTICLES, 100
    if first_pass.has_gaussian_particles:
        count = 8 * round(
            count * min(1.0, (MOST_STATES_AT_FULL_COUNT / (len(program.states) - len(program.anchors))) ** 2) / 8
        )
        # A row reads few landmarks, but it costs the cube of the other states.
        if (size := len(program.declared_states) - len(program.landmarks)) > MANY_STATES:
            fewest = 8 * max(2, round(fewest * (MANY_STATES / size) ** 3 / 8))
    return max(fewest * _fewest(structure, first_pass), count)


def _fewest(structure: Structure, first_pass: Method) -> int:
    """Returns the least number of particles: one for each value of the modes or draws, where all are tried."""
    program = structure.program
    return (
        max(program.mode_values.shape[1], program.categorical_values.shape[1])
        if first_pass.has_gaussian_particles
        else 1
    )


def _sizes(structure: Structure, settings: Settings) -> tuple[int, int]:
    """The numbers that each particle takes, and each trajectory."""
    method = METHODS[settings.method]
    own = not structure.partition.shared_covariance or bool(settings.trajectories or method.has_gaussian_particles)
    each = structure.numbers_per_particle(own, sum(settings.iterations))
    return each * (settings.trajectories if method.weighs_every_pair else 1), each


def most_particles(structure: Structure, settings: Settings) -> int:
    return limits.PARTICLE_NUMBERS // _sizes(structure, settings)[0]


def _check_size(structure: Structure, settings: Settings) -> None:
    per_particle, per_trajectory = _sizes(structure, settings)
    for name, count, size in (
        ("particles", settings.particles, per_particle),
        ("trajectories", settings.trajectories, per_trajectory),
    ):
        if count * size > limits.PARTICLE_NUMBERS:
            raise OptionError(
                f"{count:,} {name} of {size:,} numbers each pass the limit of {limits.PARTICLE_NUMBERS:,} numbers"
                f"\n  help: use at most {option(name, limits.PARTICLE_NUMBERS // size)}"
            )
