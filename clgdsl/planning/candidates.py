"""The methods among which the data decide, for `smooth` and for a likelihood."""

from clgdsl.planning.conditions import Structure, diffuse_apart_from_particles
from clgdsl.planning.methods import METHODS

FALLBACK = "tf-adaptive"


def only_laplace_runs(structure: Structure) -> bool:
    return bool(diffuse_apart_from_particles(structure)) and not METHODS["laplace"].refusal(structure)


def fallback_linearizes(structure: Structure) -> bool:
    """Tells whether its particles have a spread in any nonlinear state. If they have none, it is unbiased."""
    partition = structure.partition
    spread = set(partition.nonlinear) - {*partition.points, *partition.pinned}
    return bool(spread) or (structure.program.is_all_normal and bool(structure.program.draws))


def unbiased_methods(structure: Structure, smooths: bool) -> list[str]:
    """Names those that are worth a trial: laplace, and a filter whose particles are points."""
    program = structure.program
    if not structure.needs_sampling or program.is_deterministic or not fallback_linearizes(structure):
        return []
    points = METHODS["tf-guided" if structure.partition.nonlinear else "mpf"]
    has_points = not (METHODS["ffbs"].refusal(structure, points) if smooths else points.refusal(structure))
    return ["laplace"] * (not METHODS["laplace"].refusal(structure)) + [points.name] * has_points
