"""Params with structure. Each kind maps any real vector u to a valid value, and has a prior.

The prior gives each logistic(u) a beta distribution of its own.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any

import numpy as np

from clgdsl.compiler.graph.requirements import COVARIANCE_ROUNDING, SUM_ROUNDING


class ParamKind(ABC):
    """`default` is the param's value in the model."""

    name: str
    # What its shape and its value must be, and its prior, in words.
    shape_rule: str
    rule: str
    prior: str

    def __init__(self, default: np.ndarray) -> None:
        self.default, self.size = default, np.atleast_1d(default).shape[-1]

    @abstractmethod
    def has_its_shape(self) -> bool: ...

    @abstractmethod
    def allows(self, value: np.ndarray) -> bool: ...

    @abstractmethod
    def independent(self) -> np.ndarray:
        """The flat places of the elements that settle the others, one for each entry of u."""

    @abstractmethod
    def elements(self, u: list[Any], xp: ModuleType) -> list[Any]: ...

    @abstractmethod
    def mapped(self, value: np.ndarray) -> np.ndarray:
        """Inverts `elements`. It need not be finite on the edge."""

    @abstractmethod
    def betas(self) -> np.ndarray:
        """The two arguments of the beta distribution of each entry of u."""


class Covariance(ParamKind):
    """Log variances, and the partial correlations of Lewandowski, Kurowicka and Joe (2009)."""

    name, shape_rule, rule = "covariance", "a square matrix", "symmetric and positive semidefinite"
    prior = "half-Cauchy sds on the scale of its value in the model, and uniform correlations"

    def has_its_shape(self) -> bool:
        return self.default.shape == (self.size, self.size)

    def allows(self, value: np.ndarray) -> bool:
        sds = np.sqrt(np.where(value.diagonal() == 0, 1.0, np.abs(value.diagonal())))
        scaled = value / np.outer(sds, sds)
        return max(np.abs(scaled - scaled.T).max(), -np.linalg.eigvalsh(scaled)[0]) <= COVARIANCE_ROUNDING

    def independent(self) -> np.ndarray:
        return np.flatnonzero(np.tri(self.size))

    def elements(self, u: list[Any], xp: ModuleType) -> list[Any]:
        root, entries = [], iter(u)
        for row, scale in enumerate(self._scales):
            *partials, log_variance = (next(entries) for _ in range(row + 1))
            left, own = scale * xp.exp(log_variance / 2), []
            for x in partials:
                own.append(left * xp.tanh(x / 2))
                left = left / xp.cosh(x / 2)
            root.append([*own, left])
        return [sum(a * b for a, b in zip(one, other, strict=False)) for one in root for other in root]

    def mapped(self, value: np.ndarray) -> np.ndarray:
        sds = _sds_or_ones(value)
        root = np.linalg.cholesky(value / np.outer(sds, sds) + 2 * COVARIANCE_ROUNDING * np.eye(self.size))
        left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        u = np.where(np.eye(self.size), np.log(value.diagonal() / self._scales**2), 2 * np.arctanh(root / left))
        return u.ravel()[self.independent()]

    def betas(self) -> np.ndarray:
        rows, columns = np.tril_indices(self.size)
        return np.tile(np.where(rows == columns, 0.5, (self.size - columns) / 2), (2, 1))

    @property
    def _scales(self) -> np.ndarray:
        return _sds_or_ones(self.default)


def _sds_or_ones(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))


class Probabilities(ParamKind):
    """Each element of a row takes a share of what those before it have left."""

    name, shape_rule, rule = "probabilities", "a vector or rows of 2 or more", "0 or more, with a sum of 1 in each row"
    prior = "a uniform distribution over each row"

    def has_its_shape(self) -> bool:
        return self.size > 1

    def allows(self, value: np.ndarray) -> bool:
        return bool((value >= 0).all() and np.abs(value.sum(-1) - 1).max() <= SUM_ROUNDING)

    def independent(self) -> np.ndarray:
        return np.arange(self.default.size).reshape(-1, self.size)[:, :-1].ravel()

    def elements(self, u: list[Any], xp: ModuleType) -> list[Any]:
        found = []
        for start in range(0, len(u), self.size - 1):
            left = 1.0
            for x in u[start : start + self.size - 1]:
                found.append(left / (1 + xp.exp(-x)))
                left = left / (1 + xp.exp(x))
            found.append(left)
        return found

    def mapped(self, value: np.ndarray) -> np.ndarray:
        return np.log(value[..., :-1] / np.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]).ravel()

    def betas(self) -> np.ndarray:
        later = self.size - 1.0 - self.independent() % self.size
        return np.stack([np.ones(len(later)), later])


class Stable(ParamKind):
    """Partial autocorrelations, through the recursion of Durbin and Levinson."""

    name, shape_rule, rule = "stable", "a number or a vector", "the coefficients of a stationary autoregression"
    prior = "uniform partial autocorrelations"

    def has_its_shape(self) -> bool:
        return self.default.ndim < 2

    def allows(self, value: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.mapped(value)).all())

    def independent(self) -> np.ndarray:
        return np.arange(self.size)

    def elements(self, u: list[Any], xp: ModuleType) -> list[Any]:
        found: list[Any] = []
        # Rounding must not reach the edge.
        for partial in ((1 - 1e-12) * xp.tanh(x / 2) for x in u):
            found = [*(a - partial * b for a, b in zip(found, found[::-1], strict=True)), partial]
        return found

    def mapped(self, value: np.ndarray) -> np.ndarray:
        rest, partials = np.ravel(value), []
        while len(rest):
            partials.append(last := rest[-1])
            rest = (rest[:-1] + last * rest[:-1][::-1]) / (1 - last**2)
        return 2 * np.arctanh(partials[::-1])

    def betas(self) -> np.ndarray:
        return np.ones((2, self.size))


PARAM_KINDS: dict[str, type[ParamKind]] = {kind.name: kind for kind in (Covariance, Probabilities, Stable)}
