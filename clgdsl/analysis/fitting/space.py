"""The free parameters, mapped so that every real vector is within their bounds."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np

from clgdsl.compiler.frontend.param_priors import log_density, reads_params, support
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import evaluate_numpy
from clgdsl.compiler.graph.nodes import array_of, nodes_in, reachable, total
from clgdsl.compiler.program import Param, Program
from clgdsl.errors import OptionError
from clgdsl.planning.parameters import find_entries
from clgdsl.wording import option

IMPLIED_BOUNDS = {"not negative": (0, np.inf), "positive": (0, np.inf), "probability": (0, 1), "chances": (0, 1)}
FURTHEST = 200.0
Vector = TypeVar("Vector", np.ndarray, jax.Array)


class Space:
    """A step of 1 is a factor of e in the distance from a bound, or, far from 0, in an unbounded value.

    With `for_sampling`, the prior is a density in this space, and an unbounded value is mapped evenly across its prior.
    """

    def __init__(
        self, program: Program, start: np.ndarray, free: Sequence[str] | None, for_sampling: bool = False
    ) -> None:
        if not program.params:
            raise OptionError("the model has no param to fit\n  help: declare one, as in 'param q = 0.1 in (0, inf)'")
        chosen = [param.name for param in program.params] if free is None else list(free)
        if not chosen:
            raise OptionError(f"{option('free')} must name at least one param")
        self.entries = np.unique(np.concatenate([find_entries(program, name)[1].ravel() for name in chosen]))
        every_name = program.param_names
        self.names = [every_name[entry] for entry in self.entries]
        self.fixed = start
        low, high = (
            np.concatenate([getattr(param, side).ravel() for param in program.params]) for side in ("low", "high")
        )
        # A param that stands alone as a variance, an sd or a probability has bounds even if none are written.
        for requirement in program.requirements:
            rule = "not negative" if requirement.rule == "covariance" else requirement.rule
            values = requirement.values.diagonal() if requirement.rule == "covariance" else requirement.values
            for node in nodes_in(values) if rule in IMPLIED_BOUNDS else []:
                if node.op == "symbol" and node.detail[0] == "param":
                    index, (least, most) = node.detail[1], IMPLIED_BOUNDS[rule]
                    low[index], high[index] = max(low[index], least), min(high[index], most)
        scale, distributions = np.where(start == 0, 1.0, np.abs(start)), program.param_priors
        for index, distribution in distributions.items():
            low[index] = max(low[index], support(distribution)[0])
            high[index] = min(high[index], support(distribution)[1])
            if for_sampling:
                variance = evaluate_numpy(
                    array_of([distribution.family.variance(*distribution.arguments)]), {"param": start}
                )
                scale[index] = max(scale[index], 3 * variance.item() ** 0.5)
        self.low, self.high, self.scale = low[self.entries], high[self.entries], scale[self.entries]
        self.program, self.for_sampling = program, for_sampling
        self.symbols = [program.graph.symbol("param", index) for index in self.entries.tolist()]
        terms = (
            log_density(distribution, program.graph.symbol("param", index))
            for index, distribution in distributions.items()
        )
        self.prior = array_of([total(term for term in terms if set(reachable(term)) & set(self.symbols))], ())
        for name, value, least, most in zip(self.names, start[self.entries], self.low, self.high, strict=True):
            if distributions and not least <= value <= most:
                raise OptionError(f"'{name}' starts at {value:.15g}, where its prior has no mass")
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        self.kinds = [below & above, below, above]

    def __len__(self) -> int:
        return len(self.entries)

    def values(self, u: Vector, xp: ModuleType = np) -> Vector:
        u, (low, high) = xp.clip(u, -FURTHEST, FURTHEST), self._finite_bounds
        between = low + (high - low) * xp.exp(-xp.logaddexp(0.0, -u))
        return self._by_kind(xp, between, low + xp.exp(u), high - xp.exp(-u), self.scale * xp.sinh(u))

    def jacobian(self, u: Vector, xp: ModuleType = np) -> Vector:
        u, (low, high) = xp.clip(u, -FURTHEST, FURTHEST), self._finite_bounds
        return self._by_kind(xp, (high - low) / (2 + 2 * xp.cosh(u)), xp.exp(u), xp.exp(-u), self.scale * xp.cosh(u))

    def log_prior(self, u: np.ndarray) -> float:
        """0 if the free params have none."""
        value = evaluate_numpy(self.prior, {"param": self.parameters(u)}).item()
        return -np.inf if np.isnan(value) else value + (np.log(self.jacobian(u)).sum() if self.for_sampling else 0.0)

    def prior_gradient(self, u: np.ndarray) -> np.ndarray:
        """Returns the gradient of the log prior by the values, and not by u."""
        return np.nan_to_num(evaluate_numpy(self._prior_slopes, {"param": self.parameters(u)})[:, 0])

    def from_the_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Params by draws, NaN for a draw that falls outside the bounds. Every free param must have a prior."""
        draws, distributions = np.tile(self.fixed[:, None], count), self.program.param_priors
        for index, low, high in zip(self.entries.tolist(), self.low, self.high, strict=True):
            distribution, levels = distributions[index], generator.random(count)
            arguments = evaluate_numpy(array_of(distribution.arguments), {"param": draws})
            # The bounds cut the joint prior. That truncates one prior only if it reads no other param.
            least, most = (
                (0, 1) if reads_params(distribution) else distribution.family.cdf(np.array([low, high]), *arguments)
            )
            values = distribution.family.quantile(least + (most - least) * levels, *arguments)
            draws[index] = np.where((low <= values) & (values <= high), values, np.nan)
        return draws

    def start(self) -> np.ndarray:
        return self.mapped(None)

    def mapped(self, parameters: np.ndarray | None) -> np.ndarray:
        """Takes a vector of all params, or else the starting one. A value on its bound is moved just inside."""
        x = (self.fixed if parameters is None else parameters)[self.entries]
        with np.errstate(all="ignore"):
            options = [np.log((x - self.low) / (self.high - x)), np.log(x - self.low), -np.log(self.high - x)]
        return np.nan_to_num(np.select(self.kinds, options, np.arcsinh(x / self.scale)), posinf=5, neginf=-5)

    @cached_property
    def _prior_slopes(self) -> np.ndarray:
        return jacobian(self.prior[None], self.symbols)[0]

    @cached_property
    def _finite_bounds(self) -> np.ndarray:
        return np.nan_to_num([self.low, self.high], posinf=0.0, neginf=0.0)

    def _by_kind(self, xp: ModuleType, between: Vector, above: Vector, below: Vector, anywhere: Vector) -> Vector:
        both, has_low, has_high = self.kinds
        return xp.where(both, between, xp.where(has_low, above, xp.where(has_high, below, anywhere)))

    def parameters(self, u: np.ndarray) -> np.ndarray:
        return self.with_values(self.values(u))

    def with_values(self, values: np.ndarray) -> np.ndarray:
        vector = self.fixed.copy()
        vector[self.entries] = values
        return vector


def with_priors(program: Program, chosen: Sequence[str] | None) -> list[str]:
    """The `chosen` params, which must have priors, or else all that have."""
    names = [param.name for param in program.params if param.priors] if chosen is None else list(chosen)
    lacking = [param for name in names if not (param := find_entries(program, name)[0]).priors]
    if lacking or not program.param_priors:
        first = next(iter(lacking or program.params), None)
        cause = f"'{lacking[0].name}' has no prior" if lacking else "no param has a prior"
        raise OptionError(f"{cause}\n  help: add one to its line, as in {_example_prior(first)}")
    return names


def _example_prior(param: Param | None) -> str:
    if param is None or param.default.ndim:
        return "param q = 0.1 in (0, inf) ~ lognormal(log(0.1), sd = 1)"
    value, low, high = (float(x) for x in (param.default, param.low, param.high))
    bounds = f" in ({low:.15g}, {high:.15g})" if np.isfinite([low, high]).any() else ""
    prior = (
        f"lognormal(log({value:.15g}), sd = 1)"
        if low == 0 < value
        else f"normal({value:.15g}, sd = {abs(value) or 1:.15g})"
    )
    prior = f"uniform({low:.15g}, {high:.15g})" if high - low < np.inf else prior
    return f"param {param.name} = {value:.15g}{bounds} ~ {prior}"
