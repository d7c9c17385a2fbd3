"""A seeded slice of the random models, by every route. `make fuzz` goes on where this stops."""

from functools import cache

import pytest

from clgdsl.planning.methods import METHODS
from random_models.routes import EXPECTED, FAMILIES, ROUTES, Trial

PLAIN = {"marks": 0, "heading": False, "widest prior": 0, "exact sensor": False, "clock": "uneven"}
LONG = PLAIN | {"rows": 3000, "gaps": 0.3}
MIXED = PLAIN | {"states": 2, "sensors": 2, "form": "dense", "read": 1, "rows": 100, "computed columns": True}
AWKWARD = MIXED | {"heading": True, "widest prior": float("inf"), "rows": 1000, "decades of units": 4}
# Here any rounding that leaves a covariance lopsided grows.
COASTING = LONG | {"states": 4, "form": "navigator", "coasts": True, "shared noise": 0, "gaps": 0, "clock": "rows"}
COASTING |= {"read": 1, "turning": 10, "stride": 1}
LIVE = "infer", "online", "checkpoint"
# By name: the family, the traits that are not left to the seed, the methods, and the routes.
SLICE = {
    "awkward": ("linear", AWKWARD, "kf ukf rts", ROUTES),
    "curved": ("curved", MIXED | {"marks": 2, "rows": 1000}, "ekf", ROUTES),
    "mixed": ("sampled", MIXED, "pf mpf tf-guided tf smpf1 smpf2 tf1 tf2 tf3 tf-ekf1 tf-ekf2 sps rbss srbss", ROUTES),
    "counts": ("grid", {"sensor": "poisson", "rows": 300, "prior": "normal"}, "tf-adaptive ffbs laplace", ROUTES),
    "chain": ("chain", {"modes": 6, "rows": 3000}, "hmm forward-backward viterbi", ROUTES),
    "long switches": ("switches", {"short": False, "states": 2}, "imm", ROUTES),
    "short switches": ("switches", {"short": True, "states": 2}, "mkf", ROUTES),
    "attitude": ("attitude", {"rows": 1000, "gaps": 0.7}, "ekf", ("infer", "online", "checkpoint")),
    # Each of the rest passes a switch by size or sparsity.
    "sigma points": ("curved", LONG | {"states": 6, "sensors": 6, "rows": 1000}, "ukf", ("infer",)),
    "many sensors": ("linear", LONG | {"states": 5, "sensors": 11, "widest prior": 1e7}, "kf rts", ("infer",)),
    "biases": ("linear", COASTING | {"marks": 10, "sensors": 2}, "kf rts", ("infer",)),
    "crowded": ("linear", COASTING | {"marks": 64, "sensors": 6}, "kf", ("infer",)),
    "navigator": ("linear", LONG | {"states": 15, "form": "navigator", "exact sensor": True}, "kf", ("infer",)),
    "season": ("linear", LONG | {"states": 24, "form": "season", "sensors": 1}, "kf", ("infer",)),
    "map": ("linear", LONG | {"states": 3, "sensors": 2, "marks": 64, "turning": 1}, "kf", ("infer",)),
    "sightings": ("curved", LONG | {"states": 3, "sensors": 6, "marks": 64}, "ekf", ("infer",)),
    "wide beside particles": (
        "sampled",
        {"states": 7, "form": "navigator", "widest prior": 1e7, "marks": 0, "rows": 100},
        "mpf",
        ("infer", "log_likelihood"),
    ),
    # Each of these is held or updated in a way of its own.
    "stock": ("positive", {"prior": "lognormal(0, sd = 0.5)", "rows": 30}, "tf-adaptive", (*LIVE, "compare", "c")),
    "volatilities": ("spreads", {"states": 3, "rows": 40, "slope": 0.5}, "tf-adaptive", (*LIVE, "c")),
    "rate": ("rates", {"rows": 40}, "tf-adaptive", (*LIVE, "c")),
    "odometry": ("odometry", {"rate": False, "sampled": False}, "kf rts", [own for own in ROUTES if own != "compare"]),
    "speeds": ("odometry", {"rate": True, "sampled": False}, "ukf", (*LIVE, "by", "c")),
    "sampled odometry": ("odometry", {"sampled": True, "states": 2}, "mpf tf-adaptive ffbs laplace", ("infer",)),
}


@cache
def problem(name):
    family, traits, *_ = SLICE[name]
    return FAMILIES[family](list(SLICE).index(name), family, **traits)


def test_the_table_has_every_method_and_the_slice_every_cell():
    tried = {
        (method, route) for *_, methods, routes in SLICE.values() for method in methods.split() for route in routes
    }
    assert EXPECTED.keys() == METHODS.keys()
    assert tried == {(method, route) for method in METHODS for route in ROUTES}


@pytest.mark.parametrize(("name", "method"), [(name, own) for name in SLICE for own in SLICE[name][2].split()])
def test_the_routes_agree_with_the_oracle_and_each_other(name, method, tmp_path):
    trial = Trial(problem(name), method, tmp_path, seed=list(METHODS).index(method))
    assert method in problem(name).methods
    for route in SLICE[name][3]:
        assert trial.run(route) or EXPECTED[method][route] == "-", route
