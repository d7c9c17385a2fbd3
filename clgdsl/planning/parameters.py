"""The values of a model's params for one run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clgdsl.compiler.graph.arrays import describe, element_names
from clgdsl.compiler.graph.nodes import PARAM, traits
from clgdsl.compiler.program import Param, Program
from clgdsl.errors import OptionError
from clgdsl.wording import choices

# Numbers, or nested lists of them.
ParamValues = dict[str, Any]


def find_entries(program: Program, name: str) -> tuple[Param, np.ndarray]:
    """The param that `name` or `name[i]` belongs to, and the entries meant, in that shape."""
    name = str(name).replace(" ", "")
    for param in program.params:
        entries = np.arange(param.entries.start, param.entries.stop).reshape(param.default.shape)
        if name == param.name:
            return param, entries
        if name.startswith(f"{param.name}[") and name in (elements := element_names(param.name, entries.shape)):
            return param, np.array(entries.flat[elements.index(name)])
    advice = choices(name, [param.name for param in program.params]) if program.params else "it has none"
    raise OptionError(f"the model has no param '{name}'; {advice}")


def parameter_vector(
    program: Program, values: Mapping[str, ArrayLike] | None, base: np.ndarray | None = None
) -> np.ndarray:
    vector = program.default_parameters if base is None else base.copy()
    if not values:
        return vector
    for name, value in values.items():
        param, entries = find_entries(program, name)
        try:
            numbers = np.asarray(value, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise OptionError(f"'{name}' needs a number or a list of numbers, but it is {value!r}") from None
        if numbers.ndim and numbers.shape != entries.shape:
            raise OptionError(
                f"'{name}' is {describe(entries.shape)}, but its value has the shape {list(numbers.shape)}"
            )
        vector[entries] = numbers
        for number, low, high in zip(vector[param.entries], param.low.flat, param.high.flat, strict=True):
            if not (np.isfinite(number) and low <= number <= high):
                raise OptionError(
                    f"'{name}' must be a finite number in ({low:.15g}, {high:.15g}), but it is {number:.15g}"
                )
    for param in program.params:
        if param.kind and not param.kind.allows(vector[param.entries].reshape(param.default.shape)):
            raise OptionError(f"'{param.name}' must be {param.kind.rule}")
    check_requirements(program, vector)
    return vector


def check_requirements(program: Program, vector: np.ndarray) -> None:
    """Checks the requirements that depend on the params alone."""
    for requirement in program.requirements:
        if (
            traits(requirement.values) & PARAM
            and not requirement.needs_a_run
            and (violation := requirement.violation({"param": vector}))
        ):
            raise OptionError(f"with these parameter values, {violation[1]} ({program.source.place(requirement.span)})")


def parameter_values(program: Program, vector: np.ndarray) -> ParamValues:
    """Plain numbers and lists, by name."""
    return {param.name: vector[param.entries].reshape(param.default.shape).tolist() for param in program.params}
