"""Calls from a model to JAX functions of the user's. Only these import JAX, and only when used."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from clgdsl.compiler.graph.arrays import Misuse
from clgdsl.compiler.graph.evaluate import Indexable
from clgdsl.compiler.graph.nodes import Graph, array_of
from clgdsl.compiler.graph.primitives import Value

Functions = Mapping[str, Callable[..., Value]]


@dataclass(frozen=True)
class External:
    """One element of a function's result, or one of its derivatives, as a function of scalars."""

    flat_function: Callable[..., Indexable]
    element: int
    differentiated_by: tuple[int, ...] = ()

    def slope(self, argument: int) -> "External":
        return replace(self, differentiated_by=(*self.differentiated_by, argument))

    def __call__(self, xp: ModuleType, args: Sequence[Value]) -> Value:
        import jax
        import jax.numpy as jnp

        def function(*scalars: Value) -> Value:
            return self.flat_function(*scalars)[self.element]

        for argument in self.differentiated_by:
            function = jax.grad(function, argument)
        with jax.enable_x64(xp is np or jnp.zeros(()).dtype == np.float64):
            return xp.asarray(jnp.vectorize(function)(*(jnp.asarray(arg, dtype=float) for arg in args)))


def call_external(graph: Graph, function: Callable[..., Value], arguments: Sequence[np.ndarray]) -> np.ndarray:
    import jax
    import jax.numpy as jnp

    def shaped(*scalars: jax.Array) -> jax.Array:
        rest = iter(scalars)
        arrays = [
            jnp.stack([next(rest) for _ in range(a.size)]).reshape(a.shape) if a.dtype == object else jnp.asarray(a)
            for a in arguments
        ]
        return jnp.asarray(function(*arrays), dtype=float)

    def flat(*scalars: jax.Array) -> jax.Array:
        return shaped(*scalars).ravel()

    unknown = tuple(value for argument in arguments if argument.dtype == object for value in argument.flat)
    try:
        with jax.enable_x64(True):
            if not unknown:
                return np.asarray(shaped())
            result = jax.eval_shape(shaped, *[jax.ShapeDtypeStruct((), float)] * len(unknown))
    except Exception as error:
        first_line = next(iter(str(error).splitlines()), "")
        raise Misuse(
            f"the Python function failed on these arguments: {type(error).__name__}: {first_line}",
            "it must take and return arrays, and use jax.numpy so that JAX can trace it",
        ) from error
    return array_of([graph.node("call", unknown, External(flat, index)) for index in range(result.size)], result.shape)
