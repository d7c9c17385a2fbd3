"""python tests/mutants.py [WORD ...]: breaks a copy of the source, one place at a time. A test must then fail."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
TWIN, MERGING, NUMPY = "filters/test_adaptive_twin.py", "filters/test_merging.py", "filters/test_against_numpy.py"
WATCH, TRUST, FAILURE = "runs/test_watch.py", "runs/test_trust.py", "runs/test_failure.py"
FIT, SEARCH = "analysis/test_fit.py", "analysis/test_search.py"
DEFAULTS, MISFIT, FLOATS = "runs/test_defaults.py", "runs/test_misfit.py", "export/test_floats.py"
BLIND = f"{FIT}::test_a_particle_fit_where_the_ekf_is_blind"
# By file: the text, what replaces it, and the tests that must notice.
MUTANTS = {
    "filters/adaptive.py": [
        ("REFERENCE_COUNT = 0.25, 0.01,", "REFERENCE_COUNT = 0.25, 1.0,", TWIN),
        (
            "DIMENSION_POWER = 3, 2",
            "DIMENSION_POWER = 3, 0",
            f"{MERGING}::test_the_tolerance_grows_with_the_nonlinear_dimensions",
        ),
        ("WORTH_A_PASS = 0.1", "WORTH_A_PASS = 0.0", TWIN),
        ("MOST_SPLITS = 24", "MOST_SPLITS = 4", MERGING),
        ("TEMPER = 0.5", "TEMPER = 1.0", TWIN),
        (
            "UNFORESEEN = 32, 4.0",
            "UNFORESEEN = 32, 1e9",
            f"{MERGING}::test_a_reading_that_no_probe_foresaw_takes_particles",
        ),
        (
            "PARTICLES_FOR_A_PROBE, UNFORESEEN = 32,",
            "PARTICLES_FOR_A_PROBE, UNFORESEEN = 10**9,",
            f"{MERGING}::test_more_particles_look_further_for_a_jump",
        ),
        ("(far * far + 1.0)", "1.0", TWIN),
        (
            "wanted | (uneven & (now.number == 0))",
            "wanted",
            f"{MERGING}::test_a_linear_sensor_resamples_the_particles_that_a_transition_split",
        ),
    ],
    "filters/wrappers/merging.py": [
        ("SINGLE = 0.1", "SINGLE = 1.0", TWIN),
        ("CALM_ROWS = 3", "CALM_ROWS = 1", TWIN),
        ("SKEWNESS = 0.3", "SKEWNESS = 30.0", f"{MERGING}::test_a_mode_that_lies_dormant_is_kept {TWIN}"),
    ],
    "kernels/linearization/normality.py": [
        ("is_even.all() & is_near.all()", "is_even.all()", "kernels/test_normality.py"),
        ("POWER_ITERATIONS = 8", "POWER_ITERATIONS = 0", "kernels/test_normality.py"),
    ],
    "smoothers/adaptive.py": [
        (
            "ROUNDS_AFTER_A_MERGE = 8",
            "ROUNDS_AFTER_A_MERGE = 1",
            f"{MERGING}::test_paths_find_their_parents_again_after_a_merge",
        ),
    ],
    "filters/guided.py": [
        ("FIRST_ROW_DEFENSIVE = 0.5", "FIRST_ROW_DEFENSIVE = 0.1", f"{NUMPY}::test_tf_guided"),
        ("FIRST_ROW_STEPS = 4", "FIRST_ROW_STEPS = 0", f"{NUMPY}::test_tf_guided"),
    ],
    "filters/steps.py": [
        ("DEFENSIVE = 0.1", "DEFENSIVE = 0.01", f"{NUMPY}::test_tf_guided"),
        ("ALIGNING_ROUNDS = 3", "ALIGNING_ROUNDS = 1", "kernels/test_normality.py"),
    ],
    "filters/kalman.py": [
        (
            "MOST_INFLATION = 1e14",
            "MOST_INFLATION = 1e99",
            "filters/test_diffuse.py::test_a_trend_with_slow_harmonics",
        ),
        ("PRECISE = 1e-6", "PRECISE = -1.0", "filters/test_precision.py::test_an_exact_sensor_beside_a_precise_one"),
        (
            "NARROW_IF_LINEARIZED = 1e7",
            "NARROW_IF_LINEARIZED = 1e99",
            "filters/test_precision.py::test_the_extended_filter_keeps_a_wide_prior_apart_from_the_noise",
        ),
    ],
    "filters/reweighting.py": [("ROUNDS = 6", "ROUNDS = 1", "filters/test_reweighting.py")],
    "kernels/gaussian/kalman.py": [
        (
            "variances, cov.symmetric()",
            "variances, cov",
            "kernels/test_kernels.py::test_a_step_that_changes_few_states_and_a_reading_of_few_match_dense_algebra",
        ),
    ],
    "engine/checks/linearization.py": [
        (
            "TRANSITION_WEIGHT = 10.0",
            "TRANSITION_WEIGHT = 0.0",
            f"{MERGING}::test_a_curved_transition_is_warned_of_too",
        ),
    ],
    "engine/checks/edges.py": [("MATTERS = 0.1", "MATTERS = 0.9", WATCH)],
    "engine/checks/watch.py": [
        ("NARROWING = 30.0", "NARROWING = 1e9", f"{DEFAULTS}::test_a_start_anywhere_on_a_map_is_found_or_warned_of"),
        ("BLOCKS = 8", "BLOCKS = 2", WATCH),
        ("RISKY = 0.25", "RISKY = 0.0", WATCH),
        ("PATIENCE = 2.0, 12", "PATIENCE = 20.0, 12", WATCH),
        ("PATIENCE = 2.0, 12", "PATIENCE = 2.0, 1", WATCH),
        ("LARGEST_ERROR = 10.0", "LARGEST_ERROR = 1e9", WATCH),
        ("NOT_NORMAL = 3.0, 2.0, 4.5", "NOT_NORMAL = 1e9, 2.0, 4.5", WATCH),
        ("NOT_NORMAL = 3.0, 2.0, 4.5", "NOT_NORMAL = 3.0, 1.0, 4.5", WATCH),
        ("NOT_NORMAL = 3.0, 2.0, 4.5", "NOT_NORMAL = 3.0, 2.0, 2.0", WATCH),
        ("DRIFT = 3.0", "DRIFT = 0.0", WATCH),
        ("HEADROOM = 6, 3, 10", "HEADROOM = 6, 0, 10", WATCH),
        ("HEADROOM = 6, 3, 10", "HEADROOM = 6, 3, 1e9", WATCH),
    ],
    "runs/trial.py": [
        ("PLAIN_GAP = 1.0", "PLAIN_GAP = 1e9", f"{DEFAULTS}::test_a_narrow_hump_that_only_points_find"),
        ("even_enough = 0.2", "even_enough = 2.0", f"{DEFAULTS}::test_each_series_has_its_own_trial"),
    ],
    "engine/laplace/survey.py": [("RIVAL_SHARE = 0.01", "RIVAL_SHARE = 1e9", "smoothers/test_laplace.py")],
    "smoothers/laplace/gaussian.py": [
        ("RUNAWAY = 1.1", "RUNAWAY = 2.0", f"{DEFAULTS}::test_a_diffuse_state_that_the_data_push_to_infinity")
    ],
    "analysis/sampling/peaks.py": [
        ("LEAST_SHARE = 0.01", "LEAST_SHARE = 0.1", f"{DEFAULTS}::test_sampling_looks_for_other_peaks_from_the_prior")
    ],
    "runs/diagnostics/monitor.py": [
        ("WILD = 8.0", "WILD = 80.0", WATCH),
        ("CLIP = 3.0", "CLIP = 1e9", WATCH),
        ("MOST_ERROR = 0.35", "MOST_ERROR = 3.5", f"{MERGING}::test_an_error_that_all_particles_share_is_warned_of"),
        ("SHORT_STUMBLE = 50", "SHORT_STUMBLE = 0", WATCH),
    ],
    "runs/diagnostics/readings.py": [
        ("LONG_RUN = 5", "LONG_RUN = 6", "runs/test_gate.py::test_other_landmarks_do_not_hide_that_one_is_shut_out")
    ],
    "runs/diagnostics/misfit.py": [
        ("FALSE_ALARMS = 0.05", "FALSE_ALARMS = 0.9", MISFIT),
        ("POOR_COVERAGE = 0.85", "POOR_COVERAGE = 0.0", MISFIT),
    ],
    "runs/diagnostics/observability.py": [("NEGLIGIBLE = 0.8, 0.01", "NEGLIGIBLE = 1e-9, 0.01", MISFIT)],
    "export/checking.py": [("LARGEST_GAP = 0.1", "LARGEST_GAP = 1e9", FLOATS)],
    "export/arithmetic.py": [("SINGLE.epsilon > 1", "DOUBLE.epsilon > 1", FLOATS)],
    "analysis/fitting/stochastic.py": [
        ("Optimum(u, loglik, information,", "Optimum(u, loglik, 4 * information,", f"{BLIND}[tf-guided-tf-guided]"),
        ("MOST_ROUNDS = 25", "MOST_ROUNDS = 2", SEARCH),
        ("WIDEST = 1.0", "WIDEST = 1e9", SEARCH),
        ("LOST = 1e50", "LOST = np.inf", SEARCH),
        ("np.logaddexp.reduce(repeats) - np.log(FINAL_REPEATS)", "repeats.mean()", SEARCH),
        ("check=expected_gain > 0.5", "check=False", SEARCH),
    ],
    "analysis/fitting/gradient.py": [
        ("NEWTON_STEPS = 6, 12, 8", "NEWTON_STEPS = 0, 12, 8", SEARCH),
        ("NEWTON_STEPS = 6, 12, 8", "NEWTON_STEPS = 6, 12, 1", SEARCH),
        ("TOLERANCE = 1e-4", "TOLERANCE = 1e99", SEARCH),
        ("CONTRADICTION = 0.02", "CONTRADICTION = 1e99", SEARCH),
        (" + np.diag(gradient * self.space.curvatures(now.u))", "", f"{SEARCH} {FIT}"),
        ("else [u, rescaled]", "else [rescaled]", SEARCH),
    ],
    "analysis/fitting/judging.py": [
        ("FAR = 6.0", "FAR = 0.01", f"{FIT}::test_a_param_that_the_data_barely_pin_down_still_has_its_standard_error"),
        ("np.maximum(SUSPECT, blur)", "-1", f"{FIT}::test_trouble_is_said_in_words"),
    ],
    "analysis/fitting/estimation.py": [
        ("optimum.noise > 1.5", "False", f"{FIT}::test_a_fit_says_when_its_particles_are_too_few"),
    ],
    "analysis/fitting/gating.py": [
        ("ROUNDS = 6", "ROUNDS = 1", "runs/test_gate.py::test_a_fit_gates_again_once_its_estimate_shows_the_outliers")
    ],
}


def survives(file, old, new, tests):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, f"{folder}/copy", ignore=shutil.ignore_patterns(".*"))
        source = (path := Path(copy, "clgdsl", file)).read_text()
        assert source.count(old) == 1, f"{file} must have '{old}' once"
        path.write_text(source.replace(old, new))
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-qx",
            "--hypothesis-profile=unshrunk",
            *(f"tests/{test}" for test in tests.split()),
        ]
        done = subprocess.run(command, cwd=copy, env=os.environ | {"PYTHONPATH": copy}, capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stdout + done.stderr
    return not done.returncode


if __name__ == "__main__":
    survivors = 0
    for file, mutants in MUTANTS.items():
        for old, new, tests in mutants:
            if any(word in f"{file} {old}" for word in sys.argv[1:] or [""]):
                began, lives = time.monotonic(), survives(file, old, new, tests)
                print(
                    f"{'SURVIVED' if lives else 'killed'} in {time.monotonic() - began:.0f} s: {file}: {old} -> {new}",
                    flush=True,
                )
                survivors += lives
    sys.exit(bool(survivors))
