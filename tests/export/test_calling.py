"""What the header promises to a C program."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c_programs import PLAIN, SANITIZED, WIDE, Library, build, call, deepest_stack, stack_bound
from support import compiled, example

CART = """time stamp
input push
input noise
param drag = 0.1 in (0, 5)
param q = 0.3
state { v ~ normal(0.5, sd = 2) }
transition { der(v) ~ white(push - drag * v, var = q) }
measure { y ~ normal(3 * v + 1, sd = noise) }"""
COUNTS = """input size
state { x ~ normal(0, sd = 1) }
transition { x' ~ normal(0.9 * x, sd = 0.3) }
measure { n ~ binomial(size, logistic(x)); root ~ normal(sqrt(x + 8 - size), sd = 1) }"""
HOSTILE = """#include <math.h>
#include <string.h>
#include "demo.h"
typedef char size_is_as_stated[sizeof(demo_filter) == DEMO_FILTER_BYTES ? 1 : -1];
int main(void) {
  static demo_filter filter;
  const double odd[] = {NAN, INFINITY, -INFINITY, 1e308, -1e308, 1e-310, 0, -1, 1e19};
  const demo_params params = demo_default_params();
  unsigned random = 1, refused = 0;
  for (int turn = 0; turn < 600; turn++) {
    double fields[sizeof(demo_row) / 8];
    demo_row row;
    demo_estimate estimate;
    if (turn % 6 == 0) demo_init(&filter, &params, turn);
    for (unsigned i = 0; i < sizeof row / 8; i++) {
      random = random * 1664525 + 1013904223;
      fields[i] = (random >> 8) % 4 ? 1 + turn % 6 : odd[(random >> 16) % 9];
    }
    memcpy(&row, fields, sizeof row);
    if (demo_update(&filter, &row, &estimate)) refused++;
    else if (!isfinite(estimate.loglik)) return 1;
  }
  return refused < 20 || refused > 580;
}
"""


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("cart"), compiled(CART))


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("counts"), compiled(COUNTS), "pf", particles=64)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(0.01, 4), st.integers(-6, 6))
def test_any_params_and_rows_give_the_closed_form(cart, seed, drag, decades):
    random, q = np.random.default_rng(seed), 10.0**decades
    filter, mean, variance, time, push = cart.started([drag, q]), 0.5, 4.0, random.normal() * 1e3, None
    was_wild = False
    for gap in random.choice([0, 1 / 64, 0.5, 8], 12):
        if push is not None:
            time, decay = time + gap, np.exp(-drag * gap)
            mean, variance = (
                mean * decay + push * (1 - decay) / drag,
                variance * decay**2 + q * (1 - decay**2) / 2 / drag,
            )
        push, noise, y, loglik = random.normal(), random.uniform(0.1, 3), random.choice([np.nan, random.normal()]), 0
        if not np.isnan(y):
            error, spread = y - 3 * mean - 1, 9 * variance + noise**2
            was_wild |= error**2 > 64 * spread
            loglik = -(error**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + 3 * variance * error / spread, variance * noise**2 / spread
        status, estimate = cart.update(filter, time, push, noise, y)
        assert status == "OK"
        np.testing.assert_allclose(estimate[:5], [mean, variance**0.5, loglik, 4 * was_wild, -7], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("status", "row"),
    [
        ("BAD_TIME", (0.9, 0, 1, 1)),
        ("BAD_TIME", (np.nan, 0, 1, 1)),
        ("BAD_TIME", (np.inf, 0, 1, 1)),
        ("BAD_INPUT", (2, np.nan, 1, 1)),
        ("BAD_INPUT", (2, 0, np.inf, 1)),
        ("BAD_READING", (2, 0, 1, -np.inf)),
        ("OUT_OF_RANGE", (2, 0, -1, 1)),
        ("FAILED", (2, 0, 1, 1e200)),
    ],
)
def test_a_refused_row_leaves_the_filter_as_it_was(cart, status, row):
    filter = cart.started([0.1, 0.3])
    cart.update(filter, 1, 0.5, 1, 2)
    saved = filter.copy()
    found, estimate = cart.update(filter, *row)
    assert found == status and (estimate == -7).all()
    assert np.array_equal(cart.update(filter, 3, 1, 1, 4)[1], cart.update(saved, 3, 1, 1, 4)[1])


def test_params_are_checked_and_a_filter_must_be_started(cart):
    filter = cart.blank()
    assert {cart.init(filter, params) for params in ([6, 1], [-1, 1], [1, -1], [np.nan, 1], [1, np.inf])} == {
        "BAD_PARAMS"
    }
    assert cart.update(filter, 0, 0, 1, 1)[0] == "NOT_STARTED" and not filter.any()


def test_particles_refuse_what_is_impossible_and_follow_their_seed(counts):
    def last(seed, *refused):
        filter = counts.started(seed=seed)
        assert [counts.update(filter, *row)[0] for row, _ in refused] == [status for _, status in refused]
        return [counts.update(filter, 3, 1, 2)[1][0] for _ in range(3)][-1]

    refused = [((3, 4, 2), "BAD_READING"), ((3, 0.5, 2), "BAD_READING"), ((30, 1, 2), "FAILED")]
    assert last(1) == last(1, *refused) and len({last(seed) for seed in (0, 1, 2, 2**32, 2**63)}) == 5
    assert np.float64(1e-308) / 100 > 0, "the caller's floating-point mode was changed"


@pytest.mark.parametrize(
    ("name", "method", "compiler"),
    [("growth", "auto", ["clang", *WIDE]), ("manoeuvre", "mkf", ["gcc", PLAIN]), ("pendulum", "ekf", ["gcc"])],
)
def test_rows_that_are_not_finite_trouble_no_sanitizer(name, method, compiler, tmp_path):
    example(name).export(tmp_path, method, name="demo", particles=20)
    (tmp_path / "hostile.c").write_text(HOSTILE)
    assert not call(build(tmp_path, [*compiler, *SANITIZED], "hostile.c", "demo.c")).stderr


@pytest.mark.parametrize(
    "compiler", [["gcc", "-O2", PLAIN], ["gcc", "-O1"], ["clang", "-Os", PLAIN], ["clang", "-O2", *WIDE]]
)
def test_it_has_no_writable_globals_and_keeps_to_its_stack(compiler, tmp_path):
    example("system_c").export(tmp_path, "tf", name="demo")
    deepest = deepest_stack(tmp_path, compiler)
    assert not re.search(r" [BbDdC] |alloc|printf", call("nm", "demo.o", cwd=tmp_path).stdout)
    assert deepest <= stack_bound(tmp_path, compiler) < 4 * deepest


@pytest.mark.parametrize(
    ("name", "method", "precision"),
    [("pendulum", "ukf", "single"), ("manoeuvre", "imm", "single"), ("manoeuvre", "imm", "double")],
)
def test_the_stack_has_room_for_whole_vector_registers(name, method, precision, tmp_path):
    example(name).export(tmp_path, method, name="demo", precision=precision)
    assert deepest_stack(tmp_path, ["clang", "-O1"]) <= stack_bound(tmp_path, ["clang"])
