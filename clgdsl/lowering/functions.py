"""The transition and measurement means as plain JAX functions of the whole state vector."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from clgdsl import limits
from clgdsl.compiler.graph.evaluate import Indexable
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import reachable
from clgdsl.compiler.program import Program
from clgdsl.errors import OptionError
from clgdsl.kernels.tensor import Tensor
from clgdsl.lowering.emit import Emitter
from clgdsl.options.params import named_values
from clgdsl.options.points import TransitionPoint
from clgdsl.planning.parameters import find_entries
from clgdsl.wording import choices


def traced_parameters(program: Program, base: np.ndarray, values: Mapping[str, ArrayLike] | None) -> jax.Array:
    """Like `parameter_vector`, for values that JAX may be tracing. Those cannot be checked against bounds."""
    vector = jnp.asarray(base)
    for name, value in (values or {}).items():
        _, entries = find_entries(program, name)
        if np.shape(value) not in ((), entries.shape):
            raise OptionError(f"'{name}' needs the shape {entries.shape}, but its value has {np.shape(value)}")
        vector = vector.at[entries].set(jnp.asarray(value, dtype=vector.dtype))
    return vector


def evaluate_at(
    program: Program, expressions: np.ndarray, point: TransitionPoint, tables: tuple[Grid, ...]
) -> jax.Array:
    state = jnp.asarray(point.x, dtype=float)
    if state.shape != (len(program.declared_states),):
        raise OptionError(
            f"x must be a vector of the {len(program.declared_states)} state elements, but its shape is {state.shape}"
        )
    t, dt = (jnp.asarray(value, dtype=float).reshape(1) for value in (point.t, point.dt))
    parameters = traced_parameters(program, program.default_parameters, named_values(point.params))
    scope: dict[str, Indexable] = {"param": parameters, "table": tables, "t": t, "dt": dt, "next_t": t + dt}
    scope["flow"] = (1.0, np.inf, float(limits.STEPS), 0.0)
    read = {node.detail[0] for node in reachable(expressions) if node.op == "symbol"}
    for group in read & {"input", "next_input"}:
        scope[group] = _input_vector(program, f"{group}s", getattr(point, f"{group}s"))
    emit = Emitter(scope, (range(len(state)), Tensor.from_array(state[:, None])))
    return jnp.asarray(emit(expressions).array[..., 0], dtype=state.dtype)


def _input_vector(program: Program, argument: str, given: object) -> jax.Array:
    """From a vector in declared order, or a mapping by variable or by element."""
    if given is None:
        raise OptionError(
            f"the model reads inputs here: pass {argument}={{'{program.given_inputs[0].partition('[')[0]}': ...}}"
        )
    if isinstance(given, Mapping):
        variables = list(dict.fromkeys(name.partition("[")[0] for name in program.given_inputs))
        for name in given.keys() - {*variables, *program.given_inputs}:
            raise OptionError(f"the model has no input '{name}'; {choices(name, variables)}")
        keys = dict.fromkeys(name if name in given else name.partition("[")[0] for name in program.given_inputs)
        given = jnp.concatenate([jnp.ravel(jnp.asarray(given.get(key, []), dtype=float)) for key in keys])
    vector = jnp.ravel(jnp.asarray(given, dtype=float))
    if len(vector) != len(program.given_inputs):
        raise OptionError(f"{argument} must give all of {', '.join(program.given_inputs)}")
    slots = [program.inputs.index(name) for name in program.given_inputs]
    return jnp.zeros(len(program.inputs), vector.dtype).at[np.array(slots)].set(vector)
