import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import clgdsl
from clgdsl.kernels import draws, elementary
from clgdsl.kernels.factor import factorize
from clgdsl.kernels.precision import float64
from clgdsl.kernels.tensor import Tensor
from clgdsl.kernels.weights import distinct, systematic
from reference import basics
from reference.systems import awkward
from support import assert_same, compiled


@pytest.fixture(autouse=True)
def in_float64():
    with float64():
        yield


@pytest.mark.parametrize("name", ["sin", "cos", "log", "atan", "atan2"])
def test_elementary_functions_match_numpy(name):
    random = np.random.default_rng(0)
    special = [0.0, -0.0, 1, -1, np.pi, np.pi / 2, np.nan]
    x = np.r_[random.normal(size=100_000) * 10 ** random.uniform(-12, 7, 100_000), special, np.inf, -np.inf]
    x = np.r_[x, 1e-300, 1e300] if name in ("log", "atan") else x
    pairs = np.hstack([[x, random.permutation(x)], np.reshape(np.meshgrid(special, special), (2, -1))])
    arguments = pairs if name == "atan2" else [x]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*arguments)
    np.testing.assert_allclose(jax.jit(getattr(elementary, name))(*arguments), expected, rtol=1e-15, atol=1e-25)


@settings(max_examples=30)
@given(st.integers(0, 1000))
def test_systematic_resampling(seed):
    random = np.random.default_rng(seed)
    shares, offset = random.dirichlet(np.full(20, 0.3)) * (random.random(20) < 0.7), random.random()
    ancestors = jax.jit(systematic)(shares, offset)
    np.testing.assert_array_equal(ancestors, basics.systematic(shares / shares.sum(), offset))
    assert jax.jit(distinct, static_argnums=1)(ancestors, 20) == pytest.approx(
        400 / (np.bincount(ancestors) ** 2).sum()
    )


def test_draws_are_independent_normals():
    rows = np.array(jax.vmap(lambda row: draws.normal(draws.subkey(jax.numpy.uint64(7), row), 50))(np.arange(4000)))
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([rows[1:], rows[:-1]]).T) - np.eye(100)).max() < 0.075


@pytest.mark.parametrize(("size", "rank"), [(3, 3), (4, 2), (9, 5), (20, 20), (20, 11)])
def test_factors_of_singular_covariances(size, rank):
    root = np.random.default_rng(size).normal(size=(size, rank)) * np.logspace(-6, 6, size)[:, None]
    cov, sds = root @ root.T, np.linalg.norm(root, axis=1)
    lower = jax.jit(lambda cov: factorize(Tensor.from_array(cov[..., None])).lower.vector)(cov)
    np.testing.assert_allclose(lower @ lower.T / np.outer(sds, sds), cov / np.outer(sds, sds), atol=1e-9)


def test_a_sparse_product_is_the_dense_one():
    random = np.random.default_rng(1)
    A, X = np.eye(14, k=-1) + 0.5 * np.eye(14, k=3), random.normal(size=(14, 14, 3))
    A[0], A[5] = random.normal(size=14), 0
    np.testing.assert_allclose((Tensor.of(A) @ Tensor.from_array(X)).array, np.einsum("ij,jkn->ikn", A, X), atol=1e-14)
    np.testing.assert_allclose(
        (Tensor.from_array(X) @ Tensor.of(A).T).array, np.einsum("ijn,kj->ikn", X, A), atol=1e-14
    )


def test_whole_loop_kernels_change_results_only_by_rounding(monkeypatch):
    whole = compiled(awkward.source).infer(awkward.data, "mpf", particles=12, resample_below=1)
    monkeypatch.setenv("CLGDSL_KERNELS", "off")
    plain = clgdsl.compile(awkward.source).infer(awkward.data, "mpf", particles=12, resample_below=1)
    assert_same(plain, whole.mean, whole.sd, whole.loglik, tolerance=1e-12)


@pytest.mark.parametrize("count", [20, 300, 1000, 3000])
def test_every_rows_lattice_is_evenly_spread(count):
    def mean(key, row):
        return draws.normal_quantile(draws.even_uniform(key, row, 1, count)).mean()

    keys = jax.vmap(draws.subkey, (None, 0))(jax.numpy.uint64(1), np.arange(100))
    means = jax.vmap(jax.vmap(mean, (0, None)), (None, 0))(keys, np.arange(draws.CYCLE))
    assert np.sqrt((means**2).mean(1)).max() < 0.7 / np.sqrt(count)  # Independent draws give 1 in place of 0.7.
