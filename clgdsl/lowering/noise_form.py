"""The model as a path that standard normal noise drives, and the log density of each row's readings along it.

    x_0 = F_0(z_0)      x' = F(x, z)      log p(y | x)

Noise that is singular, that depends on the state or that enters through a function is all the same in this form.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from clgdsl.compiler.builtins.distributions import NORMAL
from clgdsl.compiler.graph.arrays import cholesky, elementwise, matmul
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.evaluate import Scope
from clgdsl.compiler.graph.nodes import Expr, Node, apply, array_of, reads, total
from clgdsl.compiler.partition import Partition
from clgdsl.compiler.program import NonGaussian, Program, SymbolicMoments
from clgdsl.kernels.gaussian.kalman import wrap_marked
from clgdsl.kernels.tensor import NOTHING, Tensor, each
from clgdsl.lowering.emit import Emitter
from clgdsl.lowering.rows import Row
from clgdsl.lowering.system import System


class Move:
    """The transition, as a function of the state before and of `size` noises.

    Attributes:
        is_proper: false for each noise that stands for a diffuse state, and so has a flat density.
        angles: marks the states on the circle.
    """

    def __init__(self, program: Program, moments: SymbolicMoments, draws: Sequence[Node], diffuse: np.ndarray) -> None:
        self.noisy, eye = np.flatnonzero(moments.cov.diagonal() != 0), np.eye(len(diffuse))
        root, noisy = eye[:, :0], self.noisy
        if len(noisy):
            root = matmul(eye[:, noisy], cholesky(array_of(moments.cov[np.ix_(noisy, noisy)])))
        # A noise that moves nothing spares the rest of the code from empty matrices.
        root = np.hstack([root, eye[:, diffuse]] if len(noisy) or diffuse.any() else [eye[:, :1] * 0])
        own = [program.graph.symbol("draw", -1 - index) for index in range(root.shape[1])]
        self.noise, self.symbols = [*draws, *own], program.state_symbols
        self.size, self.angles = len(self.noise), np.array([state.angle for state in program.states])
        self.is_proper = np.arange(self.size) < self.size - diffuse.sum()
        self.value = elementwise("add", moments.mean, matmul(array_of(root), array_of(own)))

    def log_prior(self, scope: Scope, z: Tensor) -> Tensor:
        """Returns the log density of the noise, without the constant of a standard normal's."""
        return (z * self.is_proper) @ z * -0.5

    def prior_derivatives(self, scope: Scope, z: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradient of that, and the diagonal of its information."""
        return -(z * self.is_proper), Tensor.of(self.is_proper * 1.0)

    def __call__(self, scope: Scope, x: Tensor, z: Tensor) -> Tensor:
        return self._emitter(scope, x, z)(self.value)

    def miss(self, scope: Scope, x: Tensor, z: Tensor, target: Tensor) -> Tensor:
        return wrap_marked(self(scope, x, z) - target, self.angles)

    def slopes(self, scope: Scope, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the Jacobians by the state and by the noise."""
        emit = self._emitter(scope, x, z)
        return emit(self._slopes[0]), emit(self._slopes[1])

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        return [jacobian(self.value, symbols) for symbols in (self.symbols, self.noise)]

    def _emitter(self, scope: Scope, x: Tensor, z: Tensor) -> Emitter:
        return Emitter(scope, (range(len(x)), x), known=dict(zip(self.noise, z.cells, strict=True)))


class Start(Move):
    """The prior. One that is not normal is a map of its noise onto its range, and that noise gets its exact density."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, program.prior, [], program.diffuse)
        value, ratios = self.value.astype(object), []
        for index, z in zip(self.noisy.tolist(), self.noise, strict=False):
            if own := program.states[index].non_gaussian:
                value[index] = x = _onto_its_range(own, z)
                if own.family.log_density:
                    ratio = own.family.log_density(x, *own.arguments) + apply("log", jacobian([x], [z]).item())
                    ratios.append(ratio + (z * z + math.log(math.tau)) / 2.0)
        self.value, self._log_ratio = array_of(value), array_of([total(ratios)])
        self._gradient = jacobian(self._log_ratio, self.noise)[0]
        self._curvatures = array_of(jacobian(self._gradient, self.noise).diagonal())

    def log_prior(self, scope: Scope, z: Tensor) -> Tensor:
        return super().log_prior(scope, z) + self._emitter(scope, NOTHING, z)(self._log_ratio)[0]

    def prior_derivatives(self, scope: Scope, z: Tensor) -> tuple[Tensor, Tensor]:
        (gradient, information), emit = super().prior_derivatives(scope, z), self._emitter(scope, NOTHING, z)
        # A heavy tail curves the wrong way, and would leave a Gaussian no peak.
        return gradient + emit(self._gradient), each(abs, information - emit(self._curvatures))


def _onto_its_range(prior: NonGaussian, z: Node) -> Expr:
    """Maps a standard normal to about this distribution. For a uniform or a lognormal that is exact."""
    family, arguments = prior.family, prior.arguments
    centre, variance = family.centre(*arguments), family.variance(*arguments)
    low, high = arguments if family.name == "uniform" else family.support
    low, high = (centre - math.pi, centre + math.pi) if family.is_angle else (low, high)
    if high != math.inf:
        return low + (high - low) * apply("normal_cdf", z)
    if low == -math.inf:
        return centre + apply("sqrt", variance) * z
    of_the_log = apply("log1p", variance / (centre * centre))
    return centre * apply("exp", apply("sqrt", of_the_log) * z - of_the_log / 2.0)


class NoiseForm:
    """`read` lists the states that the measurements read. `system` has all states as points."""

    def __init__(self, program: Program, partition: Partition) -> None:
        self.program, self.size, symbols = program, len(program.states), program.state_symbols
        self.system = System(program, partition, list(range(self.size)))
        self.start = Start(program)
        self.step = Move(program, program.transition, [draw.symbol for draw in program.draws], program.diffuse & False)
        normal = _normal_log_density(program, self.system.normal_sensors)
        self._exact = array_of([normal + self.system.other_log_density.item()], ())
        self._smooth = array_of([normal + self.system.others(is_smooth=True)], ())
        self.read = [index for index, symbol in enumerate(symbols) if symbol.reads & reads(self._smooth)] or [0]
        self._gradient = jacobian(self._smooth[None], [symbols[index] for index in self.read])[0]
        hessian = jacobian(self._gradient, [symbols[index] for index in self.read])
        self._information = elementwise("neg", array_of(np.where(np.tri(len(hessian), dtype=bool), hessian, hessian.T)))

    def declared(self, x: Tensor) -> Tensor:
        """Returns the states as the model has them, and not as logs."""
        return Emitter({}, (range(self.size), x))(self.program.state_values)

    def log_density(self, row: Row, x: Tensor) -> Tensor:
        return self.system.emitter(x, NOTHING, row)(self._exact)

    def smooth_log_density(self, row: Row, x: Tensor) -> Tensor:
        """Returns the same with any corner rounded off, which Newton's method needs."""
        return self.system.emitter(x, NOTHING, row)(self._smooth)

    def derivatives(self, row: Row, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradient of that by the states that are `read`, and minus its Hessian."""
        emit = self.system.emitter(x, NOTHING, row)
        return emit(self._gradient), emit(self._information)


def _normal_log_density(program: Program, sensors: list[int]) -> Expr:
    """Takes each normal measurement given those before it. A missing one is made independent, and then left out."""
    readings = [program.graph.symbol("measured", index) for index in sensors]
    seen = array_of([apply("==", y, y) for y in readings])
    cov, terms = array_of(program.measurement.cov[np.ix_(sensors, sensors)]), []
    if is_joint := np.any(np.tril(cov != 0, -1)):
        root = cholesky(elementwise("where", elementwise("mul", seen[:, None], seen), cov, np.eye(len(cov)))).tolist()
    whitened: list[Expr] = []
    for place, (index, y) in enumerate(zip(sensors, readings, strict=True)):
        error = y - program.measurement.mean.tolist()[index]
        error = apply("wrap", error) if program.sensors[index].angle else error
        sd = root[place][place] if is_joint else apply("sqrt", cov.tolist()[place][place])
        if is_joint:
            error -= total(slope * earlier for slope, earlier in zip(root[place], whitened, strict=False))
            whitened.append(apply("where", seen[place], error / sd, 0.0))
        assert NORMAL.log_density
        terms.append(apply("where", seen[place], NORMAL.log_density(error, 0.0, sd), 0.0))
    return total(terms)
