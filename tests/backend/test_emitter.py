"""Machine code against JAX's own evaluation."""

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import special

from clgdsl.backend.function import XLA_OPTIONS, Function, Origin, translate
from clgdsl.backend.machine import target
from clgdsl.backend.machine.executable import Form
from clgdsl.backend.scalarize.elementwise import IN_THE_LIBRARY
from clgdsl.kernels.precision import float64
from random_programs import arguments_for, program_for

X86 = target.host().triple.startswith("x86_64")
TARGETS = {
    "host": target.host(),
    "avx2": target.host()._replace(cpu="x86-64-v3", features=""),
    "baseline": target.host()._replace(cpu="x86-64", features=""),
}
SPECIAL = [0.0, -0.0, 1, -1, 0.5, -2.5, np.pi, np.pi / 2, np.nan, np.inf, -np.inf]


@pytest.fixture(autouse=True)
def in_float64():
    with float64():
        yield


def native(function, *arguments, lengths=(), on="host"):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(target, "host", lambda: TARGETS[on])
        return Function(function, Origin(None, set()), lengths)(*arguments)


def can_run(name):
    return name == "host" or (X86 and (name == "baseline" or "+avx2" in target.host().features.split(",")))


def reference(function, *arguments):
    return jax.jit(function, compiler_options=XLA_OPTIONS | {"xla_backend_optimization_level": 0})(*arguments)


def are_equal(ours, theirs):
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_random_programs_on_each_processor(seed):
    program, arguments = program_for(seed), arguments_for(seed)
    results = [native(program, *arguments, on=name) for name in TARGETS if can_run(name)]
    expected = reference(program, *arguments)
    if not are_equal(results[0], expected):
        # XLA 0.10 overwrites an array that an update still reads. One operation at a time, it cannot.
        with jax.disable_jit():
            expected = program(*map(jnp.asarray, arguments))
    assert all(are_equal(result, expected) for result in results)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_the_ir_compiles_for_arm(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = target.Target(triple, "generic")
    for seed in range(4):
        arguments = arguments_for(seed)

        def program(*arrays, seed=seed):
            return [jnp.tanh(x) + jnp.exp(x) for x in program_for(seed)(*arrays)]

        forms = [Form("float64", x.shape) for x in arguments]
        object_file = target.compile_ir(translate(program, jax.tree.structure(arguments), forms, [], arm)[0], arm)
        assert object_file[18:20] == b"\xb7\0" or object_file[4:8] == b"\x0c\0\0\x01"


@pytest.mark.parametrize("on", [name for name in TARGETS if can_run(name)])
@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "log1p", "atan", "atan2"])
def test_vectorized_functions_match_numpy(name, on):
    random = np.random.default_rng(0)
    x = np.r_[random.normal(size=100_000) * 10 ** random.uniform(-12, 7, 100_000), SPECIAL]
    x = np.r_[x, 1e-300, 1e300] if name in ("log", "atan", "log1p", "exp") else x
    pairs = np.hstack([[x, random.permutation(x)], np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1))])
    arguments = pairs if name == "atan2" else [x]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*arguments)
    floor = 1e-25 if name in ("sin", "cos") else 3e-308
    np.testing.assert_allclose(native(getattr(jnp, name), *arguments, on=on), expected, rtol=1e-15, atol=floor)


def test_special_functions_match_scipy():
    random = np.random.default_rng(1)
    tails = 1 - 10 ** random.uniform(-15.9, 0, 20_000)
    u = np.r_[random.uniform(-1, 1, 20_000), tails, -tails, 1e-200, 1 - 2.0**-53, SPECIAL]
    np.testing.assert_allclose(native(lax.erf_inv, u), special.erfinv(u), rtol=2e-13)
    narrow = u[:20_000].astype(np.float32)
    np.testing.assert_allclose(native(lax.erf_inv, narrow), special.erfinv(narrow.astype(float)), rtol=2e-6)
    x = np.r_[10 ** random.uniform(-8, 12, 20_000), random.uniform(-30, 0, 2000), np.inf, np.nan, -3]
    np.testing.assert_allclose(native(lax.digamma, x), special.digamma(x), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("shape", [(), (11,)])
def test_every_function_of_floats_at_special_values(shape):
    unary = [getattr(lax, name) for name in IN_THE_LIBRARY if name not in ("pow", "atan2", "log2")]
    unary += [lax.sign, lax.ceil, lax.floor, lax.round, jnp.round, lax.rsqrt, lax.logistic, lax.is_finite, jnp.log2]
    unary += [lambda x: x**-3, lambda x: x**0, lambda x: x**3]
    unary += [lambda x, to=to: (x * 1e10).astype(to) for to in ("bool", "int8", "uint32", "int64", "uint64", "float32")]
    binary = [lax.pow, lax.atan2, lax.rem, lax.min, lax.max, jnp.mod, jnp.logaddexp, jnp.hypot, jnp.copysign, lax.ne]
    binary += [lambda x, y: lax.pow(x, jnp.clip(y, -9, 9).astype(int))]

    def program(x, y):
        return lax.map(lambda pair: [f(pair[0]) for f in unary] + [f(*pair) for f in binary], (x, y))

    x, y = (part.reshape(-1, *shape) for part in np.meshgrid(SPECIAL, SPECIAL))
    for number, (ours, theirs) in enumerate(zip(native(program, x, y), reference(program, x, y), strict=True)):
        np.testing.assert_allclose(ours * 1.0, theirs * 1.0, rtol=1e-13, atol=1e-15, err_msg=str(number))


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint16", "uint64"])
def test_whole_numbers_never_trap(dtype):
    limits = np.iinfo(dtype)
    values = np.array([0, 1, 2, 7, limits.bits, limits.max, limits.max - 1, limits.min, -1 if limits.min else 9], dtype)
    functions = [
        lax.div,
        lax.rem,
        lax.shift_left,
        lax.shift_right_logical,
        lax.shift_right_arithmetic,
        lax.mul,
        lax.max,
    ]

    def program(x, y):
        return [f(x, y) for f in functions] + [
            ~x,
            lax.population_count(x),
            jnp.abs(x),
            jnp.sign(x),
            x.astype(float),
            x.min(),
            x.prod(0),
        ]

    assert are_equal(native(program, *np.meshgrid(values, values)), reference(program, *np.meshgrid(values, values)))


@pytest.mark.parametrize("size", [3, 9, 30])
def test_no_value_takes_an_index_out_of_its_buffer(size):
    """Each array lies between numbers that must be neither read nor written."""
    memory = np.full(3 * size, 1e9)
    memory[size : 2 * size] = np.arange(size)

    def program(x, places):
        whole = places.astype(int)
        one_by_one = lax.map(lambda i: (x[i], lax.dynamic_update_slice(x, -x[:2], [i]).sum()), whole)
        blind = x.at[whole]
        return *one_by_one, blind.get(mode="promise_in_bounds"), blind.add(1.0, mode="promise_in_bounds")

    places = np.array([np.nan, np.inf, -np.inf, 1e300, -1e18, 2.0**32 + 1, 2.0**31, size, size + 1, -size - 1])
    results = native(program, memory[size : 2 * size], places)
    assert all(np.abs(result).max() <= size**2 for result in results)
    np.testing.assert_array_equal(memory, np.r_[np.full(size, 1e9), np.arange(size), np.full(size, 1e9)])


@pytest.mark.parametrize(("rows", "depth", "lanes"), [(7, 3, 1), (15, 12, 21), (18, 18, 8), (52, 40, 1), (6, 9, 3)])
def test_products_with_their_own_transposes(rows, depth, lanes):
    x = np.random.default_rng(rows).normal(size=(rows, depth, lanes))
    ours = native(lambda x: jnp.einsum("ijn,kjn->ikn", x, x), x)
    np.testing.assert_allclose(ours, np.einsum("ijn,kjn->ikn", x, x), atol=1e-12)


def test_gradients_over_any_number_of_rows():
    def total(A, rows):
        def step(x, row):
            x = jnp.tanh(A @ x + row[np.array([2, 0, 0, 1, 3, 2, 1, 1, 0])])
            return x, jnp.pad(x[::2], 1) @ x[:7]

        return lax.scan(jax.checkpoint(step), A[0], rows)[1].sum()

    random = np.random.default_rng(2)
    function = Function(jax.value_and_grad(total), Origin(None, set()), [None, "rows"])
    for count in (1, 2, 37):
        arguments = random.normal(size=(9, 9)) / 3, random.normal(size=(count, 4))
        for ours, theirs in zip(function(*arguments), jax.value_and_grad(total)(*arguments), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)
    with pytest.raises(ValueError, match="not empty"):
        function(np.eye(9), np.zeros((0, 4)))


def test_what_users_functions_and_blackjax_bring():
    def program(seed, x):
        keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), 5), 9)
        halved = jax.vmap(lambda y: lax.while_loop(lambda z: z > 0.1, lambda z: z / 2, y))(jnp.abs(x))
        return (
            jax.random.key_data(keys),
            jax.vmap(lambda key: jax.random.normal(key, (3,)))(keys),
            jax.random.uniform(keys[1], (20,), jnp.float32),
            halved,
            jnp.interp(x, jnp.arange(5.0) - 2, jnp.arange(5.0) ** 2),
            jax.nn.softmax(jnp.cumprod(x)),
            x.at[jnp.argmin(x)].set(7.0).at[2:5].max(0.3),
        )

    arguments = np.array([7, 2**31 + 5], np.uint32), np.random.default_rng(3).normal(size=13)
    for ours, theirs in zip(native(program, *arguments), reference(program, *arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_cholesky_factors_and_triangular_solves():
    def program(roots, b):
        sides = [
            {"left_side": i % 2 == 0, "lower": i % 4 < 2, "transpose_a": i < 4, "unit_diagonal": i % 3 == 0}
            for i in range(8)
        ]
        matrices = roots @ roots.mT - np.array([0, 9])[:, None, None] * np.eye(4)
        return jnp.linalg.cholesky(matrices), *(lax.linalg.triangular_solve(roots, b, **own) for own in sides)

    arguments = np.random.default_rng(4).normal(size=(2, 2, 4, 4))
    for ours, theirs in zip(native(program, *arguments), reference(program, *arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_subnormal_numbers_count_as_zero_inside_and_not_outside():
    assert not native(lambda x: x * 1e-10 != 0, np.full(9, 1e-300)).any()
    assert np.float64(1e-300) * 1e-10 != 0


def test_functions_that_later_versions_of_jax_have_primitives_for():
    x = np.r_[np.linspace(-7, 7, 57), 1e-9, 0.123]
    np.testing.assert_allclose(native(lambda x: jnp.polyval(jnp.array([1.0, -2, 3]), x), x), np.polyval([1, -2, 3], x))
    np.testing.assert_allclose(native(jnp.sinc, x), np.sinc(x), atol=1e-15)
    np.testing.assert_allclose(native(jax.scipy.stats.norm.cdf, x), special.ndtr(x), rtol=1e-12)
    slope = (np.cos(np.pi * x[:28]) - np.sinc(x[:28])) / x[:28]
    np.testing.assert_allclose(native(jax.vmap(jax.grad(jnp.sinc)), x[:28]), slope, atol=1e-14)
