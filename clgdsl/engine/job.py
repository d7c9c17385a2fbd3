"""A compiled model, and everything else that defines a run apart from its data. JAX is not imported here."""

import hashlib
import importlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from clgdsl import limits
from clgdsl.compiler.build import build
from clgdsl.compiler.builtins.external import Functions
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import Program
from clgdsl.language.diagnostics import Source
from clgdsl.planning.conditions import Structure
from clgdsl.planning.methods import METHODS
from clgdsl.planning.parameters import parameter_values
from clgdsl.planning.settings import Candidates, Settings
from clgdsl.processes import GRAPHS

if TYPE_CHECKING:
    from clgdsl.backend.function import Origin
    from clgdsl.lowering.rows import Constants

T = TypeVar("T")
MOST_KEPT = 64


class Compiled:
    """A checked model, with the plans and the code that have been made for it. It is pickled as its text."""

    def __init__(self, source: Source, functions: Functions) -> None:
        self.structure, self.functions = Structure(*build(source, functions)), functions
        self._kept: dict[Hashable, Any] = {}
        self.fallbacks: set[str] = set()

    def __reduce__(self) -> tuple[type, tuple[Source, Functions]]:
        return Compiled, (self.structure.program.source, self.functions)

    def __deepcopy__(self, copies: object) -> "Compiled":
        return self

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of `make`, which is called only if nothing recent has this key."""
        with GRAPHS:
            self._kept[key] = self._kept.pop(key) if key in self._kept else make()
            if len(self._kept) > MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            return self._kept[key]

    def fallback_reasons(self) -> list[str]:
        """Why its code so far has run under `jax.jit`, if any has."""
        from clgdsl.backend.function import why_not_native

        return [reason] if (reason := why_not_native()) else sorted(self.fallbacks)


@dataclass(frozen=True)
class Job:
    """One run's model, method and values. Its params, tables and seed are arguments of the compiled code."""

    model: Compiled
    settings: Settings
    parameters: np.ndarray
    seed: int = 0
    by: str | None = None
    quantiles: tuple[float, ...] = ()
    predictions: bool = False
    # Places among the states and reports: those whose covariances are put out, and the pairs that a plot needs.
    cov: tuple[int, ...] = ()
    plotted_pairs: tuple[tuple[int, int], ...] = ()
    lag: int | None = None
    paths: bool = False
    # In the model's order.
    tables: Mapping[str, Grid] = field(default_factory=dict)
    gate: float | None = None
    gate_whole: bool = False
    step: float | None = None
    most_steps: int = limits.STEPS
    # Draws by params, if the results are to be mixed over them. `parameters` is then the most central.
    draws: np.ndarray | None = None
    # The quantiles are only wanted as points that stand for the distribution, one for each level.
    as_points: bool = False
    # If the data decide the method, or it is laplace.
    candidates: Candidates | None = None
    # For the likelihood of laplace: by series, the likeliest path's first flat point and those of its rows.
    peaks: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def constants(self) -> "Constants":
        from clgdsl.lowering.rows import Constants

        return Constants(
            self.parameters, tuple(self.tables.values()), *np.array([self.step or np.inf, self.most_steps])
        )

    @property
    def ungated(self) -> "Job":
        return replace(self, gate=None, gate_whole=False)

    @cached_property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The places whose correlations are computed. Those for `cov` come first."""
        return tuple(dict.fromkeys([*combinations(self.cov, 2), *self.plotted_pairs]))

    def origin(self, *details: object) -> "Origin":
        """Names the compiled code that the model, the settings and these `details` decide, for the cache."""
        return self.origin_without_sizes(self.settings, details)

    def origin_without_sizes(self, *details: object) -> "Origin":
        from clgdsl.backend.function import Origin

        description = None if self.model.functions else repr((self.program.source.text, details))
        return Origin(description, self.model.fallbacks)

    @property
    def program(self) -> Program:
        return self.model.structure.program

    @property
    def partition(self) -> Partition:
        return self.model.structure.partition

    def described(self) -> dict[str, object]:
        """The method, its sizes, the seed and the params, as JSON holds them."""
        sizes = self.settings.used()
        sizes |= {name: value for name in ("gate", "gate_whole", "step") if (value := getattr(self, name))}
        return sizes | {"seed": self.seed, "params": parameter_values(self.program, self.parameters)}

    def key(self, series: str) -> int:
        """Returns a series' random key, which depends on the seed and the series' name alone."""
        digest = hashlib.blake2b(f"{self.seed}:{series}".encode(errors="replace"), digest_size=8).digest()
        return int.from_bytes(digest, "little")


def filter_class(settings: Settings) -> type:
    method = METHODS[settings.method]
    return _imported(method.own_first_pass or METHODS[settings.forward or settings.method].implementation)


def smoother_class(settings: Settings) -> type:
    method, over_gaussians = METHODS[settings.method], METHODS[settings.forward].has_gaussian_particles
    return _imported(method.over_gaussian_particles if over_gaussians else method.implementation)


def _imported(path: str) -> type:
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(f"clgdsl.{module}"), name)
