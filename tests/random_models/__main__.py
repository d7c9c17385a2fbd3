"""python -m random_models MINUTES [FIRST_SEED]: runs random problems by every route, and prints what disagrees."""

import gc
import itertools
import os
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from random_models.posteriors import KINDS
from random_models.routes import FAMILIES, ROUTES, Trial, Warned

TURNS = [
    "linear",
    "curved",
    "sampled",
    "linear",
    "grid",
    "linear",
    "chain",
    "sampled",
    "curved",
    "switches",
    "attitude",
    "odometry",
    *KINDS,
]
# These compile the filter again, so each is tried on this share of the trials.
COSTLY, SHARE = ("smooth", "log_likelihood", "fit", "c", "floats"), 0.35


def try_problem(seed, folder, counts):
    family, random = TURNS[seed % len(TURNS)], np.random.default_rng([seed, 1])
    problem = FAMILIES[family](seed, family)
    for method in random.permutation(problem.methods)[:2].tolist():
        trial = Trial(problem, method, folder, seed)
        for route in (own for own in ROUTES if random.random() < SHARE or own not in COSTLY):
            try:
                counts["agreed"] += trial.run(route)
            except Exception as error:
                outcome = "warned" if isinstance(error, Warned) else "faults"
                counts[outcome] += 1
                place = traceback.extract_tb(error.__traceback__)[-1]
                cause = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
                print(f"{outcome}: seed {seed}, {family}, {method}, {route}: {cause}", flush=True)
                print(f"  {' '.join(str(error).split())[:300]}\n  {problem.traits}", flush=True)
                if "result" not in vars(trial) and route == "infer":
                    break


def main(minutes, first_seed=None):
    first, counts, end = int(first_seed or time.time()), Counter(), time.monotonic() + 60 * float(minutes)
    gc.set_threshold(200_000)
    for seed in itertools.count(first):
        with tempfile.TemporaryDirectory() as os.environ["CLGDSL_CACHE"], tempfile.TemporaryDirectory() as folder:
            try_problem(seed, Path(folder), counts)
        jax.clear_caches()
        if time.monotonic() > end:
            break
    print(f"seeds {first} to {seed}: {counts['agreed']} agreed, {counts['warned']} warned, {counts['faults']} faults")
    return bool(counts["faults"])


sys.exit(main(*sys.argv[1:]))
