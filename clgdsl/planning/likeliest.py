"""Where the likeliest path is tried with no option. Its weights and other starts then check it on the data."""

from clgdsl.compiler.graph.dependence import AFFINE, is_affine
from clgdsl.compiler.graph.nodes import STATE, Expr, Node, reachable, reads, traits
from clgdsl.planning.conditions import Structure, diffuse_apart_from_particles
from clgdsl.planning.methods import METHODS

MONOTONE = (*AFFINE, "exp", "log", "log1p", "logistic", "softplus", "sqrt", "variance")
# Their log densities are concave in the usual linear predictor.
CONCAVE = ("poisson", "bernoulli", "binomial", "negative_binomial", "gamma", "exponential", "lognormal", "beta")


def only_laplace_runs(structure: Structure) -> bool:
    return bool(diffuse_apart_from_particles(structure)) and not METHODS["laplace"].refusal(structure)


def why_laplace(structure: Structure) -> str:
    """Gives the reason to expect one hump that is nearly normal, or nothing."""
    program, (means, noise) = structure.program, structure.program.transition
    if not structure.needs_sampling or program.is_deterministic or METHODS["laplace"].refusal(structure):
        return ""
    if only_laplace_runs(structure):
        return "particles cannot cover its diffuse states"
    if means.tolist() == program.state_symbols and not (noise != 0).any():
        return "its states never change, as random effects do not"
    others = [sensor.non_gaussian.family.name for sensor in program.sensors if sensor.non_gaussian]
    is_linear = is_affine(means, reads(program.state_symbols)) and not (traits(noise) & STATE or program.draws)
    is_concave = set(others) <= set(CONCAVE) and not any(sensor.angle for sensor in program.sensors)
    if is_linear and is_concave and (others or traits(program.measurement.cov) & STATE):
        read = [
            value
            for index, sensor in enumerate(program.sensors)
            for value in (sensor.non_gaussian.arguments if sensor.non_gaussian else program.sensor_expressions(index))
        ]
        if all(map(_is_monotone, reachable(read, lambda node: node.reads))):
            return "its transition is linear, and its measurements should give the posterior one hump"
    return ""


def _is_monotone(node: Node) -> bool:
    def is_positive(value: Expr) -> bool:
        """Tells whether its sign does not depend on the state."""
        if not isinstance(value, Node) or not value.reads or value.op in ("exp", "logistic", "softplus", "sqrt"):
            return True
        return value.op in ("mul", "div") and all(map(is_positive, value.args))

    if node.op == "mul":
        return not all(map(reads, node.args)) or is_positive(node)
    return node.op in MONOTONE or (node.op in ("where", "div") and not reads(node.args[node.op == "div"]))
