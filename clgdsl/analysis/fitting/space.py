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
from clgdsl.compiler.graph.nodes import Node, array_of, nodes_in, reachable, total
from clgdsl.compiler.param_kinds import ParamKind
from clgdsl.compiler.program import Param, Program
from clgdsl.compiler.starts import at_typical_values
from clgdsl.errors import OptionError
from clgdsl.planning.parameters import find_entries
from clgdsl.wording import option

IMPLIED_BOUNDS = {"not negative": (0, np.inf), "positive": (0, np.inf), "probability": (0, 1), "chances": (0, 1)}
FURTHEST = 200.0
Vector = TypeVar("Vector", np.ndarray, jax.Array)


class Space:
    """A step of 1 is a factor of e in the distance from a bound, or, far from 0, in an unbounded value.

    With `for_sampling`, the prior is a density in this space, and an unbounded value is mapped evenly across its prior.

    Attributes:
        moving: the entries of the vector of params that change.
        entries: those that settle the others, one for each coordinate. The two differ only within params of a kind.
    """

    def __init__(
        self, program: Program, start: np.ndarray, free: Sequence[str] | None, for_sampling: bool = False
    ) -> None:
        if not program.params:
            raise OptionError("the model has no param to fit\n  help: declare one, as in 'param q = 0.1 in (0, inf)'")
        chosen = [param.name for param in program.params] if free is None else list(free)
        if not chosen:
            raise OptionError(f"{option('free')} must name at least one param")
        self.moving = np.unique(np.concatenate([find_entries(program, name)[1].ravel() for name in chosen]))
        self.blocks, tied = _blocks(program, self.moving)
        self.entries, every_name = np.setdiff1d(self.moving, tied), program.param_names
        self.names, self.moving_names = ([every_name[at] for at in own] for own in (self.entries, self.moving))
        self.of_a_kind = np.isin(
            self.moving, [at for own in self.blocks for at in range(own.entries.start, own.entries.stop)]
        )
        self.is_plain = ~np.isin(self.entries, self.moving[self.of_a_kind])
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
        self.symbols = [program.graph.symbol("param", index) for index in self.moving.tolist()]
        terms = (
            log_density(distribution, program.graph.symbol("param", index))
            for index, distribution in distributions.items()
        )
        self.prior = array_of([total(term for term in terms if set(reachable(term)) & set(self.symbols))], ())
        self.has_prior = self.prior.dtype == object
        _refuse_plain_matrices(
            program, [own for own, is_of in zip(self.symbols, self.of_a_kind, strict=True) if not is_of]
        )
        for name, value, least, most in zip(self.names, start[self.entries], self.low, self.high, strict=True):
            if distributions and not least <= value <= most:
                raise OptionError(f"'{name}' starts at {value:.15g}, where its prior has no mass")
        below, above = np.isfinite(self.low) & self.is_plain, np.isfinite(self.high) & self.is_plain
        self.bounded = [below & above, below, above]

    def __len__(self) -> int:
        return len(self.entries)

    def values(self, u: Vector, xp: ModuleType = np) -> Vector:
        """Returns those of the elements that move. Here and below, `u` may have axes before its last."""
        u, (low, high) = xp.clip(u, -FURTHEST, FURTHEST), self._finite_bounds
        between = low + (high - low) * xp.exp(-xp.logaddexp(0.0, -u))
        plain = self._by_bounds(xp, between, low + xp.exp(u), high - xp.exp(-u), self.scale * xp.sinh(u))
        return self._with_blocks(plain, u, xp) if self.blocks else plain

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """Of the `values` at one point. A step along the imaginary axis gives the kinds' slopes exactly."""
        plain, u = np.diag(self._slopes(u)) * 1e-30j, np.clip(u, -FURTHEST, FURTHEST)
        return self._with_blocks(plain, u + 1e-30j * np.eye(len(u)), np).imag.T * 1e30

    def curvatures(self, u: np.ndarray) -> np.ndarray:
        """Returns the second derivative over the first, for each plain value."""
        return self.is_plain * np.log(self._slopes(u + 1e-5) / self._slopes(u - 1e-5)) / 2e-5

    def log_prior(self, u: np.ndarray) -> np.ndarray:
        """0 if the free params have none."""
        values = (
            evaluate_numpy(self.prior, {"param": np.atleast_2d(self.parameters(u)).T})
            if self.has_prior
            else np.zeros(1)
        )
        values = np.where(np.isnan(values), -np.inf, values) + self.own_density(u)
        return values if u.ndim > 1 else values[0]

    def own_density(self, u: Vector, xp: ModuleType = np) -> Vector | float:
        """For sampling: the log of the plain values' slopes, and of the kinds' priors."""
        if not self.for_sampling:
            return 0.0
        kinds = -self._betas[0] * xp.logaddexp(0.0, -u) - self._betas[1] * xp.logaddexp(0.0, u)
        return xp.where(self.is_plain, xp.log(self._slopes(u, xp)), kinds).sum(-1)

    def own_slopes(self, u: np.ndarray) -> np.ndarray | float:
        steps = 1e-5 * np.eye(len(u))
        return (self.own_density(u + steps) - self.own_density(u - steps)) / 2e-5

    def prior_gradient(self, u: np.ndarray) -> np.ndarray:
        """Returns the gradient of the written priors by the values, and not by u."""
        return np.nan_to_num(evaluate_numpy(self._prior_slopes, {"param": self.parameters(u)})[:, 0])

    def from_the_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Params by draws, NaN for a draw that falls outside the bounds. Every free param must have a prior."""
        draws, distributions = np.tile(self.fixed[:, None], count), self.program.param_priors
        if self.blocks:
            u = np.subtract(*np.log(generator.gamma(self._betas[:, None], size=(2, count, len(self)))))
            draws = self.parameters(u).T
        for index, low, high in zip(self.entries.tolist(), self.low, self.high, strict=True):
            if index not in distributions:
                continue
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
        x = (parameters := self.fixed if parameters is None else parameters)[self.entries]
        with np.errstate(all="ignore"):
            options = [np.log((x - self.low) / (self.high - x)), np.log(x - self.low), -np.log(self.high - x)]
            u = np.select(self.bounded, options, np.arcsinh(x / self.scale))
            for param, kind in self.blocks.items():
                u[self._places(param)] = kind.mapped(parameters[param.entries].reshape(param.default.shape))
        return np.nan_to_num(u, posinf=5, neginf=-5)

    def _places(self, param: Param) -> np.ndarray:
        return np.flatnonzero((self.entries >= param.entries.start) & (self.entries < param.entries.stop))

    def _with_blocks(self, plain: Vector, u: Vector, xp: ModuleType) -> Vector:
        found = {entry: plain[..., at] for at, entry in enumerate(self.entries.tolist())}
        for param, kind in self.blocks.items():
            found |= dict(enumerate(kind.elements([u[..., at] for at in self._places(param)], xp), param.entries.start))
        return xp.stack([found[entry] for entry in self.moving.tolist()], -1)

    def _slopes(self, u: Vector, xp: ModuleType = np) -> Vector:
        u, (low, high) = xp.clip(u, -FURTHEST, FURTHEST), self._finite_bounds
        return self._by_bounds(xp, (high - low) / (2 + 2 * xp.cosh(u)), xp.exp(u), xp.exp(-u), self.scale * xp.cosh(u))

    @cached_property
    def _betas(self) -> np.ndarray:
        betas = np.ones((2, len(self)))
        for param, kind in self.blocks.items():
            betas[:, self._places(param)] = kind.betas()
        return betas

    @cached_property
    def _prior_slopes(self) -> np.ndarray:
        return jacobian(self.prior[None], self.symbols)[0]

    @cached_property
    def _finite_bounds(self) -> np.ndarray:
        return np.nan_to_num([self.low, self.high], posinf=0.0, neginf=0.0)

    def _by_bounds(self, xp: ModuleType, between: Vector, above: Vector, below: Vector, anywhere: Vector) -> Vector:
        both, has_low, has_high = self.bounded
        return xp.where(both, between, xp.where(has_low, above, xp.where(has_high, below, anywhere)))

    def parameters(self, u: np.ndarray) -> np.ndarray:
        return self.with_values(self.values(u))

    def with_values(self, values: np.ndarray) -> np.ndarray:
        vector = np.tile(self.fixed, (*values.shape[:-1], 1))
        vector[..., self.moving] = values
        return vector


def _blocks(program: Program, moving: np.ndarray) -> tuple[dict[Param, ParamKind], list[int]]:
    """Finds the free params that have a kind, and their entries that follow from the others."""
    blocks, tied = {}, []
    for param in program.params:
        entries = np.arange(param.entries.start, param.entries.stop)
        if param.kind and (is_free := np.isin(entries, moving)).any():
            if not is_free.all():
                raise OptionError(f"'{param.name}' has the kind {param.kind.name}, so it is free or fixed as a whole")
            blocks[param] = param.kind
            tied += np.delete(entries, param.kind.independent()).tolist()
    return blocks, tied


def _refuse_plain_matrices(program: Program, symbols: list[Node]) -> None:
    """No search can move one entry of a symmetric matrix by itself, or one of some probabilities."""
    for requirement in program.requirements if symbols else ():
        kind = {"covariance": "covariance", "chances": "probabilities"}.get(requirement.rule)
        # Typical values may leave a formula with no value, and then they show nothing.
        if kind == "covariance" or (kind and np.allclose(at_typical_values(program, requirement.values).sum(-1), 1)):
            slopes = at_typical_values(program, jacobian(requirement.values.ravel(), symbols))
            slopes = slopes.reshape(*requirement.values.shape, -1)
            faults = np.abs(slopes - slopes.swapaxes(0, 1) if kind == "covariance" else slopes.sum(-2))
            sizes = np.abs(slopes).reshape(-1, len(symbols)).max(0) + 1e-9 * (kind == "probabilities")
            is_faulty = faults.reshape(-1, len(symbols)).max(0) > 1e-6 * sizes
            for at in np.flatnonzero(is_faulty)[:1]:
                param = find_entries(program, program.param_names[symbols[at].detail[1]])[0]
                size = f"[{', '.join(map(str, param.default.shape))}]" * (param.default.ndim > 0)
                rule = "stay symmetric" if kind == "covariance" else "sum to 1"
                raise OptionError(
                    f"{requirement.subject} must {rule}, and the elements "
                    f"of '{param.name}' would move freely ({program.source.place(requirement.span)})\n"
                    f"  help: give it a kind, as in 'param {param.name}{size}: {kind} = ...'"
                )


def with_priors(program: Program, chosen: Sequence[str] | None) -> list[str]:
    """The `chosen` params, which must have priors, or else all that have."""
    names = [param.name for param in program.params if param.priors or param.kind] if chosen is None else list(chosen)
    lacking = [param for name in names if not ((param := find_entries(program, name)[0]).priors or param.kind)]
    if lacking or not program.has_priors:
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
