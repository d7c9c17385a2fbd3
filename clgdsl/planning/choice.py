"""From the name that was asked for to the method that runs, with the reason."""

from typing import NamedTuple

import numpy as np

from clgdsl import limits
from clgdsl.errors import OptionError
from clgdsl.planning.candidates import only_laplace_runs, unbiased_methods
from clgdsl.planning.conditions import Structure, normal_transition
from clgdsl.planning.methods import CHOOSERS, METHODS, PLAIN, Method
from clgdsl.planning.renewal import points_are_better
from clgdsl.wording import choices, listing, option


class Circumstances(NamedTuple):
    """What the choice depends on besides the model."""

    # None if they will vary.
    parameters: tuple[float, ...] | None
    forward: str | None = None
    particles: int = 0
    # Whether an option speaks of the filter under a smoother, so that `smooth` must not try other methods.
    names_a_filter: bool = False


class Choice(NamedTuple):
    method: Method
    # The filter that runs: the method itself, or the one under a smoother.
    filter: Method
    why: str


def choose(structure: Structure, requested: str, given: Circumstances) -> Choice:
    """Chooses the method for a request. That method may still refuse the model."""
    if not isinstance(requested, str) or requested not in (*METHODS, *CHOOSERS):
        raise OptionError(f"there is no method '{requested}'; {choices(str(requested), [*CHOOSERS, *METHODS])}")
    if requested in METHODS:
        method, why = resolve(structure, requested)
    elif not structure.needs_sampling:
        method, why = METHODS[CHOOSERS[requested]], "nothing needs sampling, so it is exact"
    elif structure.program.is_deterministic and not given.forward:
        method, why = (
            METHODS["ekf" if requested == "auto" else "rts"],
            "nothing is random, so there is one path to follow",
        )
    elif not METHODS["hmm"].refusal(structure) and given.forward in (None, "hmm"):
        method = METHODS["hmm" if requested == "auto" else "forward-backward"]
        why = "every state is categorical, so it is exact"
    elif requested == "smooth" and only_laplace_runs(structure):
        method, why = METHODS["laplace"], "particles cannot cover its diffuse states"
    elif requested == "smooth" and not given.names_a_filter and "laplace" in unbiased_methods(structure, True):
        method, why = METHODS["laplace"], "it is tried first, and the data decide"
    elif requested == "smooth" and given.forward:
        method, why = METHODS["ffbs"], f"the model needs sampling; it runs over {given.forward}, as requested"
    else:
        jumps = not structure.program.is_all_normal
        best, why = _best_for_jumps(structure, requested) if jumps else _best_filter(structure, given)
        if requested == "auto":
            return Choice(best, best, f"the model needs sampling, and {why}")
        return Choice(METHODS["ffbs"], best, f"the model needs sampling. It runs over {best.name}, since {why}")
    if not method.is_smoother:
        return Choice(method, method, why)
    if given.forward is not None and given.forward not in method.forward:
        advice = choices(given.forward, method.forward)
        raise OptionError(f"{option('forward')} cannot be '{given.forward}' for {method.name}; {advice}")
    return Choice(method, METHODS[given.forward] if given.forward else method.first_pass(structure), why)


def exact_likelihood(structure: Structure) -> str:
    """Names the filter that gives the exact likelihood and its gradient, if there is one."""
    if structure.partition.linear_as_a_whole:
        return "kf"
    # With nothing random there is one track, which the EKF follows.
    if structure.program.is_deterministic:
        return "ekf"
    return "" if METHODS["hmm"].refusal(structure) else "hmm"


def resolve(structure: Structure, name: str) -> tuple[Method, str]:
    """A named method, or the simpler one that it becomes on this model."""
    method = METHODS[name]
    if method.samples and not structure.needs_sampling:
        exact = METHODS["rts" if method.is_smoother else "kf"]
        return exact, f"there is nothing for {name} to sample, and this is exact"
    if method.reduces_to and not method.refusal(structure) and (reason := method.reduces_to[1](structure)):
        return METHODS[method.reduces_to[0]], f"{reason}, so {name} runs as {method.reduces_to[0]}"
    return method, "as requested"


def _best_for_jumps(structure: Structure, requested: str) -> tuple[Method, str]:
    program, partition = structure
    if not METHODS["mkf"].refusal(structure):
        return METHODS["mkf"], "it is linear given the modes, so each of their likeliest histories gets a Kalman filter"
    noise = [
        i
        for i, variance in enumerate(program.transition.cov.diagonal() + program.prior.cov.diagonal())
        if variance != 0
    ]
    if (
        requested == "auto"
        and set(noise) <= set(partition.points)
        and not (program.categorical_draws or METHODS["mpf"].refusal(structure))
    ):
        return METHODS["mpf"], "all its noise is drawn, so each particle is a point"
    reasons = ["each particle tries every next mode"] if program.categorical_draws else []
    if any(draw.scales for draw in program.draws):
        reasons.append("each particle draws the scale of the heavy-tailed noise")
    others = any(not (draw.scales or draw in program.categorical_draws) for draw in program.draws)
    if others:
        reasons.append("each particle draws the noise that is not normal")
    drawn = listing(reasons or ["each particle draws its modes"])
    return METHODS["tf-adaptive"], f"{drawn}, while what is normal stays a Gaussian"


def _best_filter(structure: Structure, given: Circumstances) -> tuple[Method, str]:
    guided, adaptive = METHODS["tf-guided"], METHODS["tf-adaptive"]
    if not any(condition(structure) for condition in (*PLAIN, *guided.refusals)):
        if given.particles * structure.numbers_per_particle(own_covariance=True) > limits.PARTICLE_NUMBERS:
            return guided, "so many particles cannot each hold a covariance. Point particles may thin out"
        if points_are_better(structure, None if given.parameters is None else np.array(given.parameters)):
            return guided, "its noise renews the state quickly, so point particles are safe, and exact"
    if normal_transition(structure):
        return adaptive, "each particle draws the noise in which its equations are nonlinear"
    return adaptive, "this uses one Gaussian while one will do, and particles where it will not"
