"""Reads what stands after '~', and keeps the noises that normal distributions bring in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from clgdsl import limits
from clgdsl.compiler.builtins.distributions import DISTRIBUTIONS, NAMES, Distribution
from clgdsl.compiler.builtins.functions import BUILT_INS, block_diag
from clgdsl.compiler.builtins.geometry import turned
from clgdsl.compiler.draws import Drawn
from clgdsl.compiler.frontend.expressions import Context, Expressions, bind_arguments
from clgdsl.compiler.graph.arrays import cholesky, describe, elementwise, matmul
from clgdsl.compiler.graph.calculus import jacobian, substitute
from clgdsl.compiler.graph.dependence import Obstacles
from clgdsl.compiler.graph.nodes import NOISE, STATE, Expr, Node, apply, array_of, reads, total, traits
from clgdsl.compiler.graph.requirements import Requirement
from clgdsl.compiler.program import NonGaussian, SymbolicMoments
from clgdsl.language import syntax
from clgdsl.language.diagnostics import Fault, Source, Span
from clgdsl.wording import choices, did_you_mean

STARTS = ("diffuse", "stationary")
SPREADS = ("sd", "var", "cov")
OTHER_NAMES = {
    **dict.fromkeys(("std", "sigma", "σ", "scale", "stdev"), "sd"),
    **dict.fromkeys(("variance", "sigma2"), "var"),
    "covariance": "cov",
}


@dataclass
class Draw:
    """The right side of a line, flattened to one entry per element of its targets."""

    shape: tuple[int, ...]
    mean: np.ndarray
    cov: np.ndarray
    distributions: list[NonGaussian | None]
    spread_span: Span
    # Whether `cov` is a variance for each unit of time.
    white: bool = False
    # Whether the mean is a quaternion, and `cov` is that of three angles by which it is turned.
    rotation: bool = False
    # Whether each distribution counts only what those before it have left: see `given`.
    multinomial: bool = False

    def given(self, earlier: Sequence[Expr]) -> NonGaussian:
        """The distribution of the next element, given the values of those before it."""
        distribution = self.distributions[len(earlier)]
        assert distribution
        if not self.multinomial:
            return distribution
        n, p = distribution.arguments
        rest = total(other.arguments[1] for other in self.distributions[len(earlier) :] if other)
        return replace(distribution, arguments=(n - total(earlier), apply("where", rest, apply("div", p, rest), 0.0)))


@dataclass(frozen=True)
class Line:
    """What a right side is read for. Without a `shape`, it takes its size from its arguments."""

    subject: str
    stage: str
    shape: tuple[int, ...] | None
    # Several targets in brackets, whose values may come as one row each.
    joint: bool = False
    sensors: tuple[str, ...] = ()
    # Which of normal and white it may have.
    spreads: tuple[str, ...] = ("normal",)
    rotation: bool = False

    @staticmethod
    def of(equation: syntax.Equation, source: Source, stage: str, shapes: list[tuple[int, ...]]) -> "Line":
        """Describes a line whose targets have known `shapes`."""
        shape = shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
        spread = "white" if equation.targets.items[0].rate else "normal"
        return Line(subject_of(equation, source), stage, shape, len(shapes) > 1, spreads=(spread,))


def subject_of(equation: syntax.Equation, source: Source) -> str:
    first, *others = equation.targets.items
    return source.quote(equation.targets.span) if others or first.name.primed or first.rate else f"'{first.name.text}'"


class Randomness:
    def __init__(self, expressions: Expressions, source: Source) -> None:
        self.expressions, self.source = expressions, source
        self.requirements: list[Requirement] = []
        self.noises: list[tuple[list[Node], Draw]] = []
        self.draws: list[Drawn] = []
        # Those that read a state. They can be checked ahead if it is categorical.
        self.requirements_on_states: list[Requirement] = []

    def read(self, equation: syntax.Equation, line: Line, context: Context) -> Draw:
        right = equation.right
        if not equation.random:
            value = self.fitted(right, self.expressions.value(right, context), line)
            self.require(value, "finite", f"the value of {line.subject}", right.span, line)
            return Draw(value.shape, value.ravel(), np.zeros((value.size, value.size)), [None] * value.size, right.span)
        if (word := getattr(getattr(right, "function", right), "text", "")) in STARTS:
            advice = f"in a state block, write x ~ {word}" + (
                ", without brackets" if isinstance(right, syntax.Call) else ""
            )
            raise Fault(right.span, f"'{word}' is a bare word that only starts a state", advice)
        if not isinstance(right, syntax.Call) or right.function.text in BUILT_INS:
            advice = "write normal(mean, sd = ...) with the whole formula as its mean, or '=' for an exact value"
            raise Fault(right.span, "a distribution must follow '~'", advice)
        name = right.function.text
        if line.rotation and (name != "normal" or line.joint or line.shape != (4,)):
            cause = "a rotation needs a line of its own, with a normal distribution or an exact value"
            raise Fault(equation.span, cause, "write q ~ normal(quaternion, sd = ...), with the sds of three angles")
        if name in line.spreads:
            return replace(self._normal(right, line, context), white=name == "white")
        if name == "white":
            advice = "write der(x) ~ white(rate, sd = ...), or normal(...) here"
            raise Fault(right.span, "white noise belongs to a rate, and this line gives a value", advice)
        if "normal" not in line.spreads:
            advice = "write der(x) ~ white(rate, sd = ...), which adds the variance sd^2 in each unit of time"
            raise Fault(right.span, f"the noise of a rate is white, not {name}", advice)
        if name not in NAMES:
            familiar = name.lower() in ("n", "gaussian", "gauss", "mvn", "mvnormal", "multi_normal")
            advice = "write 'normal'" if familiar else choices(name, NAMES)
            raise Fault(right.function.span, f"there is no distribution '{name}'", advice)
        if line.stage == "measure" and (name == "multinomial" or DISTRIBUTIONS[name].log_density is None):
            others = [known for known, row in DISTRIBUTIONS.items() if row.log_density]
            raise Fault(
                right.span, f"{name} can be a prior or a noise, but not a measurement", choices("", ["normal", *others])
            )
        if name == "density" and line.stage != "measure":
            raise Fault(right.span, "density() can be a measurement, but not a prior or a noise")
        if name == "von_mises" and line.stage == "transition":
            advice = "for an angle, normal(mean, var = 1 / concentration) is nearly the same"
            raise Fault(right.span, "von_mises can be a measurement or a prior, but not a noise", advice)
        if name in ("categorical", "multinomial"):
            return self._with_probabilities(right, line, context)
        return self._other(DISTRIBUTIONS[name], right, line, context)

    def with_noise(self, draw: Draw) -> np.ndarray:
        """The draw as its mean plus fresh noise symbols, or as a formula in fresh symbols that particles draw."""
        if distribution := draw.distributions[0]:
            values: list[Expr] = []
            with self.expressions.at(distribution.span, f"{distribution.family.name}()"):
                basic = partial(self._basic_draw, distribution.span, distribution.family.heavy_tailed)
                assert distribution.family.drawn
                for _ in draw.distributions:
                    values.append(distribution.family.drawn(basic, *draw.given(values).arguments))
            if not distribution.family.heavy_tailed:
                return array_of(values)
            draw = replace(draw, cov=_covariance("var", array_of(values)))
        if not np.any(draw.cov != 0):
            return draw.mean
        first = sum(len(symbols) for symbols, _ in self.noises)
        symbols = [self.expressions.graph.symbol("noise", first + index) for index in range(len(draw.cov))]
        self.noises.append((symbols, draw))
        if draw.rotation:
            return turned(draw.mean, array_of(symbols))
        return elementwise("add", draw.mean, array_of(symbols))

    def noise_of(self, draw: Draw) -> list[Node]:
        """Returns the symbols that `with_noise` has made for this draw, if any."""
        return next((symbols for symbols, own in self.noises if own is draw), [])

    def with_nonlinear_noise_drawn(self, values: np.ndarray, own_noises: dict[int, list[Node]]) -> np.ndarray:
        """Turns each normal noise that does not enter linearly into draws. Gaussian methods linearize over those.

        The `own_noises` of rotations, by state, count as linear there, since the state itself is three such angles.
        """
        scanned = None
        for symbols, draw in reversed(self.noises):
            arguments = [argument for drawn in self.draws for argument in drawn.arguments]
            if scanned is not values:
                obstacles, scanned = Obstacles(), values
                obstacles.scan(to_first_order(values, own_noises))
            spreads = [entry for _, other in self.noises for entry in other.cov.flat]
            if draw.white or not reads(symbols) & (obstacles.nonlinear_noise | reads(arguments + spreads)):
                continue
            normals = array_of([self._basic_draw(draw.spread_span, False, "normal") for _ in symbols])
            self.draws = self.draws[-len(symbols) :] + self.draws[: -len(symbols)]
            with self.expressions.at(draw.spread_span, "a spread"):
                noise = dict(zip(symbols, matmul(cholesky(draw.cov), normals).tolist(), strict=True))
            values = substitute(values, noise)
            for drawn in self.draws:
                drawn.arguments = substitute(drawn.arguments, noise).tolist()
            for _, other in self.noises:
                other.cov = substitute(other.cov, noise)
        return to_first_order(values, own_noises)

    def _basic_draw(self, span: Span, scales: bool, sampler: str, *arguments: Expr) -> Node:
        symbol = self.expressions.graph.symbol("draw", len(self.draws))
        symbol.reads |= reads(list(arguments))
        self.draws.append(Drawn(symbol, sampler, list(arguments), span, scales))
        return symbol

    def has_noise(self, values: np.ndarray, white: bool) -> bool:
        """Tells whether the values read a white noise, or else one that is not white."""
        return bool(reads(values) & reads([s for symbols, draw in self.noises if draw.white == white for s in symbols]))

    def gaussian(self, values: np.ndarray) -> SymbolicMoments:
        """The moments of values that are affine in the noises: G C G' for slopes G and noise covariance C."""
        involved = reads(values)
        used = [(symbols, draw.cov) for symbols, draw in self.noises if reads(symbols) & involved]
        if not used:
            return SymbolicMoments(values, np.zeros((len(values), len(values))))
        symbols = [symbol for group, _ in used for symbol in group]
        derivatives = jacobian(values, symbols)
        cov = matmul(matmul(derivatives, block_diag(*(cov for _, cov in used))), derivatives.T)
        mirrored = np.where(np.tri(len(cov), dtype=bool), cov, cov.T)
        return SymbolicMoments(substitute(values, dict.fromkeys(symbols, 0.0)), mirrored)

    def _normal(self, call: syntax.Call, line: Line, context: Context) -> Draw:
        mean_syntax, kind, spread_syntax = self._normal_arguments(call)
        mean = self.expressions.value(mean_syntax, context)
        spread = self.expressions.value(spread_syntax, context)
        if line.shape is None and not mean.ndim and spread.ndim == (2 if kind == "cov" else 1):
            mean = np.broadcast_to(mean, spread.shape[:1])
        mean = self.fitted(mean_syntax, mean, line)
        self.require(mean, "finite", f"the mean of {line.subject}", mean_syntax.span, line)
        size, span = 3 if line.rotation else mean.size, spread_syntax.span
        if self.has_noise(spread, white=True):
            raise Fault(span, "a spread cannot depend on white noise")
        if kind == "cov" and spread.shape != (size, size) and not spread.size == size == 1:
            cause = f"the cov of {line.subject} must be {describe((size, size))}, but this is {describe(spread.shape)}"
            raise Fault(span, cause, "for independent elements, write var = ..." if spread.ndim < 2 else "")
        if (
            kind != "cov"
            and spread.ndim == 2
            and spread.shape != mean.shape
            and not (line.joint and spread.size == size)
        ):
            raise Fault(span, f"'{kind}' takes a number or a vector, but this is a matrix", "write cov = ...")
        shaped = replace(line, shape=mean.shape)
        if line.rotation:
            shaped = replace(line, shape=(3,), subject=f"the spread of {line.subject}, in three angles,")
        spread = spread.reshape(size, size) if kind == "cov" else self.fitted(spread_syntax, spread, shaped).ravel()
        self.require(
            spread, "covariance" if kind == "cov" else "not negative", f"the {kind} of {line.subject}", span, line
        )
        with self.expressions.at(span, "a spread"):
            return Draw(
                mean.shape, mean.ravel(), _covariance(kind, spread), [None] * mean.size, span, rotation=line.rotation
            )

    def _normal_arguments(self, call: syntax.Call) -> tuple[syntax.Expression, str, syntax.Expression]:
        own = call.function.text
        named = [(argument.keyword.text if argument.keyword else "mean", argument) for argument in call.arguments]
        for name, argument in named:
            if name != "mean" and name not in SPREADS:
                advice = (
                    f"write '{OTHER_NAMES[name]}'" if name in OTHER_NAMES else did_you_mean(name, ["mean", *SPREADS])
                )
                raise Fault(argument.span, f"{own} has no argument '{name}'", advice or "its spread is sd, var or cov")
        means = [argument.value for name, argument in named if name == "mean"]
        spreads = [(name, argument) for name, argument in named if name != "mean"]
        if len(means) == 2 and not spreads:
            spread = self.source.quote(means[1].span)
            advice = f"write sd = {spread} for a standard deviation, or var = {spread} for a variance"
            raise Fault(means[1].span, f"the spread of {'a normal' if own == 'normal' else own} must be named", advice)
        if len(spreads) > 1:
            raise Fault(spreads[1][1].span, "the spread is given twice", "keep one of sd, var and cov")
        if len(means) != 1 or not spreads:
            raise Fault(call.span, f"{own} takes a mean and a named spread", f"write {own}(mean, sd = ...)")
        return means[0], spreads[0][0], spreads[0][1].value

    def _other(self, family: Distribution, call: syntax.Call, line: Line, context: Context) -> Draw:
        bound = bind_arguments(call, list(family.arguments))
        if (name := family.named) and not any(given.keyword and given.keyword.text == name for given in call.arguments):
            cause = f"the last argument of {family.name} must be named, since libraries differ on what it means"
            raise Fault(bound[name].span, cause, f"write {name} = {self.source.quote(bound[name].span)}")
        values = {name: self.expressions.value(argument, context) for name, argument in bound.items()}
        shape = max((value.shape for value in values.values()), key=math.prod) if line.shape is None else line.shape
        shaped = replace(line, shape=shape)
        for name, rule in family.arguments.items():
            # One log density for several elements is their joint one, which they share.
            whole = math.prod(shape) if family.name == "density" and values[name].size == 1 else 1
            values[name] = self.fitted(bound[name], elementwise("div", values[name], float(whole)), shaped).ravel()
            if rule != "anything":
                self.require(values[name], rule, f"'{name}' of {family.name}", bound[name].span, line)
        with self.expressions.at(call.span, f"{family.name}()"):
            if family.name == "uniform":
                width = elementwise("sub", values["high"], values["low"])
                self.require(width, "positive", "high - low of uniform", call.span, line)
            rows = list(zip(*(value.tolist() for value in values.values()), strict=True))
            return by_distributions(family, rows, shape, call.span)

    def _with_probabilities(self, call: syntax.Call, line: Line, context: Context) -> Draw:
        """A categorical takes a vector of probabilities, or a row of them for each element."""
        name = call.function.text
        bound = bind_arguments(call, ["p"] if name == "categorical" else ["n", "p"])
        *n, p = (self.expressions.value(argument, context) for argument in bound.values())
        if not p.ndim or p.shape[-1] > limits.MODES or (n and (n[0].ndim or p.ndim > 1)):
            cause = f"{name} takes {'a number and ' * len(n)}a vector of at most {limits.MODES} chances"
            raise Fault(call.span, cause, "for two outcomes, write [1 - p, p]")
        self.require(p, "chances", f"the chances of {line.subject}", bound["p"].span, line)
        if n:
            self.require(n[0], "count", "'n' of multinomial", bound["n"].span, line)
        family = DISTRIBUTIONS["binomial" if n else name]
        rows = (
            [(n[0].item(), probability) for probability in p.tolist()]
            if n
            else list(map(tuple, np.atleast_2d(p).tolist()))
        )
        if n and line.shape is not None and math.prod(line.shape) != len(rows):
            raise Fault(call.span, f"{line.subject} is {describe(line.shape)}, but this is {describe(p.shape)}")
        places = self.fitted(bound["p"], np.arange(len(rows)).reshape(p.shape if n else p.shape[:-1]), line)
        with self.expressions.at(call.span, f"{name}()"):
            draw = by_distributions(family, [rows[place] for place in places.flat], places.shape, call.span)
        return replace(draw, multinomial=bool(n))

    def fitted(self, written: syntax.Expression, value: np.ndarray, line: Line) -> np.ndarray:
        shape = value.shape if line.shape is None else line.shape
        if math.prod(shape) > max(limits.STATES, limits.MEASUREMENTS):
            raise Fault(written.span, f"{describe(shape)} passes the limit of {limits.STATES} elements on one line")
        if value.size == 1:
            return np.broadcast_to(value.reshape(()), shape)
        if value.shape == shape or (line.joint and value.size == math.prod(shape)):
            return value.reshape(shape)
        advice = "'*' works element by element; '@' is the matrix product" if value.ndim == 2 else ""
        raise Fault(written.span, f"{line.subject} is {describe(shape)}, but this is {describe(value.shape)}", advice)

    def require(self, values: np.ndarray, rule: str, subject: str, span: Span, line: Line) -> None:
        if traits(values) & (STATE | NOISE):
            if rule != "finite":
                self.requirements_on_states.append(Requirement(values, rule, subject, span, line.stage, line.sensors))
            # What depends on the state is checked as the filter runs. The other entries can be checked here.
            rule = {"covariance": "finite", "chances": "probability"}.get(rule, rule)
            values = array_of([value for value in values.flat if not traits(value) & (STATE | NOISE)])
        if values.size:
            self.requirements.append(Requirement(values, rule, subject, span, line.stage, line.sensors))


def to_first_order(values: np.ndarray, noises: dict[int, list[Node]]) -> np.ndarray:
    """Expands the value at each of these indices in its own noises."""
    values = values.astype(object)
    for index, symbols in noises.items():
        none = dict.fromkeys(symbols, 0.0)
        slopes = substitute(jacobian([values[index]], symbols), none)
        values[index] = substitute(values[index], none).item() + matmul(slopes, array_of(symbols)).item()
    return array_of(values)


def by_distributions(family: Distribution, rows: list[tuple[Expr, ...]], shape: tuple[int, ...], span: Span) -> Draw:
    mean = array_of([family.centre(*row) for row in rows])
    cov = _covariance("var", array_of([family.variance(*row) for row in rows]))
    return Draw(shape, mean, cov, [NonGaussian(family, row, span) for row in rows], span)


def _covariance(kind: str, spread: np.ndarray) -> np.ndarray:
    if kind == "sd":
        return block_diag(*elementwise("mul", spread, spread).reshape(-1, 1))
    cov = np.array(spread if kind == "cov" else block_diag(*spread.reshape(-1, 1)))
    if traits(cov) & STATE:
        for index, variance in enumerate(cov.diagonal()):
            if traits(variance) & STATE:
                cov[index, index] = apply("variance", variance)
    return cov
