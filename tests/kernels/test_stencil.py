"""Statistical linearization and splitting, against the closed forms for quadratics."""

import jax.numpy as jnp
import numpy as np

from clgdsl.kernels.belief import Belief
from clgdsl.kernels.linearization.axes import Axes
from clgdsl.kernels.linearization.splitting import drawn_part, split
from clgdsl.kernels.linearization.stencil import Form, Local, linearize
from clgdsl.kernels.precision import float64
from clgdsl.kernels.tensor import Tensor, stack

MEAN, COV = np.array([0.4, -1.0, 2.0]), np.array([[0.5, 0.2, -0.1], [0.2, 0.9, 0.3], [-0.1, 0.3, 0.7]])
# Neither output has a term in the square of the middle state, so the other two are nonlinear.
HESSIANS = np.array([[[1.0, 0.7, -0.4], [0.7, 0, 0.2], [-0.4, 0.2, 0.6]], [[0, 0, 1.5], [0, 0, -1], [1.5, -1, 0.3]]])


def traced(array):
    return Tensor.from_array(jnp.asarray(array)[..., None])


def test_the_moments_of_a_quadratic_are_exact():
    def function(x):
        slopes = stack([Tensor.of(hessian) @ x for hessian in HESSIANS])
        return Local(slopes @ x * 0.5, slopes, Tensor.eye(2) * 0.1)

    form = Form([0, 2], [0, 1], np.ones((2, 3), bool), np.zeros((2, 2), bool), np.zeros(2))
    with float64():
        axes = Axes.of(Belief.gaussian(traced(MEAN), traced(COV)), form.nonlinear_states)
        linear = linearize(function, form, axes, lambda centre: Tensor.of([1.0, 1.0]), None)
        mean, slopes, noise = (np.asarray(part.vector) for part in linear[:3])
    np.testing.assert_allclose(mean, (HESSIANS @ MEAN @ MEAN + np.einsum("oij,ij->o", HESSIANS, COV)) / 2)
    np.testing.assert_allclose(slopes, HESSIANS @ MEAN)
    np.testing.assert_allclose(noise, np.einsum("aij,bji->ab", HESSIANS @ COV, HESSIANS @ COV) / 2 + 0.1 * np.eye(2))


def test_a_split_keeps_the_distribution_and_draws_only_where_it_bends():
    with float64():
        axes = Axes.of(Belief.gaussian(traced(MEAN), traced(COV)), [0, 2])
        D = drawn_part(traced(np.outer([1, 2], [1, 2])))
        draws = [[np.asarray(part.vector) for part in split(axes, D, traced(e))[2:4]] for e in np.eye(2)]
        np.testing.assert_allclose((D.T @ Tensor.of([2, -1])).vector, 0, atol=1e-7)
    shifts = np.array([mean - MEAN for mean, _ in draws])
    np.testing.assert_allclose(shifts.T @ shifts + draws[0][1], COV)
    assert np.linalg.norm(shifts) > 0.5
