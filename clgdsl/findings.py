"""Every note, check and warning that comes with a result: its kind, its level and its words."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, StrEnum
from string import Formatter

from clgdsl.wording import listing, option


class Level(StrEnum):
    # What was skipped or assumed, or is good to know.
    NOTE = "note"
    # A sign that the model does not describe the data.
    CHECK = "check"
    # A reason to doubt the result.
    WARNING = "warning"


NOTE, CHECK, WARNING = Level
# More checks of one kind than this are printed as one.
MOST_ALIKE = 2


class Kind(Enum):
    """Calling a kind fills in its words. `{--method smooth}` stands for an option, as its reader would write it."""

    # The model and the plan.
    MODEL = WARNING, "{diagnostic}"
    SWITCHED = NOTE, "{why}"
    RESUMED = NOTE, "the checkpoint goes on with {saved}, which wrote it; a new run would use {method}"
    APPROXIMATE = NOTE, "{method} is approximate: {cost}"
    LINEAR_AS_A_WHOLE = NOTE, "the model is linear as a whole, so {method} would be exact"
    CANNOT_LEARN = NOTE, "it cannot learn {states}, which only sets a spread"
    SEEN_INDIRECTLY = NOTE, "it cannot be expected to learn {states}, seen only through the nonlinear states"
    ONE_COVARIANCE = (
        NOTE,
        "the particles share one covariance here anyway, so smpf1 equals smpf2, and mpf costs no more",
    )
    NO_PROCESS_NOISE = (
        NOTE,
        "no process noise reaches the sampled {states}, so resampling thins out the values "
        "drawn at the start and the sd ends up too small; {cure}",
    )
    CANNOT_MIX = (
        NOTE,
        "backward sampling cannot mix in sampled states with no noise of their own: {states}. "
        "Trajectories follow the filter's ancestry and thin out towards the start; try {--forward tf-adaptive}",
    )

    STARTED_AT_ZERO = NOTE, "a flat prior cannot be drawn from, so the simulation starts {states} at 0"
    UNDETERMINED = (
        WARNING,
        "the data never determine the diffuse {states}{series}, so the output has an empty mean and an sd of inf\n"
        "  help: give a prior, or remove a state that the others make redundant",
    )

    SCALES_DIFFUSE = (
        WARNING,
        "{params} scales the diffuse {states}, so the likelihood can grow just by shrinking that scale\n"
        "  help: start the state as 'stationary' or from a normal prior, or hold the param fixed",
    )

    UNCHECKED = NOTE, "floats are too short for some models; add {option} to try this one on a real log"
    SLOW_PATH = NOTE, "this ran under jax.jit, which takes several times as long to compile and to run, because {why}"

    # The options.
    NO_EFFECT = WARNING, "{option} has no effect on {method}, and is ignored"
    NOT_SHARED = WARNING, "{--jobs} and {--cluster} have no effect {when}"
    ACCURACY_MISSED = (
        WARNING,
        "{asked} was not reached: at the limit of {particles:,} particles, "
        "independent runs still differ by {gap:.2g} sds",
    )
    OUTPUT_LACKS_ROWS = WARNING, "{path} did not exist, so it lacks the {rows:,} rows that were done before"

    NO_FORECAST = WARNING, "there is no forecast for the series {series}: {why}"

    # The table.
    ENCODING = NOTE, "read the text as {encoding}"
    DELIMITER = NOTE, "split the columns at {marks}"
    SHEET = NOTE, "read the sheet '{title}'; {--sheet} chooses another"
    RENAMED = NOTE, "read the {columns}"
    OUTRANKED = NOTE, "did not read '{title}' as {name}, since {source} has a closer title"
    ABOVE_HEADER = NOTE, "skipped {lines} above the header"
    SKIPPED = NOTE, "skipped {lines}"
    FOOTER = NOTE, "skipped a footer of {lines}, from {start!r}"
    EMPTY_ROWS = NOTE, "read {lines} as missing measurements"
    DECIMAL_COMMA = NOTE, "read ',' as the decimal mark"
    THOUSANDS = NOTE, "read '{mark}' as a thousands separator"
    DATE_ORDER = NOTE, "read dates as {order}"
    COMPACT_DATES = NOTE, "read the times as dates written YYYYMMDD"
    TAKEN = NOTE, "took {names} from the table as it stands, and did not compute it"
    SOURCE_WRITTEN = (
        WARNING,
        "'data' lines read {titles}, which this table has with another meaning, so infer would misread it; rename it",
    )
    NEWEST_FIRST = NOTE, "the times only fall, so the rows were taken from the last to the first"
    UNZIPPED = NOTE, "read '{member}' from the zip archive"
    PARTS_BY_TIME = NOTE, "the names of the Parquet files do not give their order, so they were sorted by '{time}'"
    OPEN_LINE = NOTE, "the last line has no line end, so the checkpoint leaves it for the next run to read again"
    OPEN_LINE_SKIPPED = WARNING, "left out the last line, which may be half written: {why}"
    OPEN_LINE_LOST = (
        WARNING,
        "the last run held back an unfinished line or late rows, and without {--skip_done} they are left out",
    )
    UNLISTED = WARNING, "{subject} lacks the label on {count}, which makes a gap: {some}"
    TRUTH_ONLY = (
        NOTE,
        "{source} has only true states, which score the estimates and do not inform them",
    )
    TIMES_APART = (
        WARNING,
        "the times of {tables} do not overlap at all\n  help: their clocks or units probably differ",
    )
    LOG_CUT_OFF = WARNING, "{log} was cut off, so it gave only its rows so far; copy it again, if a whole one exists"
    LOG_DAMAGED = WARNING, "{log} is damaged, and some messages were skipped; copy it again, and check the card"
    PROVISIONAL = NOTE, "earlier rows may still come, so the next run gives the last {rows} again"
    GATED = NOTE, "{--gate} set aside {count}: {some}"
    NEVER_MEASURED = NOTE, "no row has a value for {sensors}"

    # The first row on which something went wrong.
    WILD_ROW = WARNING, "{place}: '{sensor}' is {z:.3g} sds from its prediction"
    COLLAPSED_ROW = WARNING, "{place}: the weights collapsed to {ess:.1f} effective particles of {particles:,}"
    UNDEFINED_ROW = WARNING, "{place}: the model has no finite value for {share:.2%} of the particles' weight"
    ROUNDED_ROW = WARNING, "{place}: the sd of a state fell more than 3,000,000 times, so rounding may spoil the rest"
    NONLINEAR_ROW = (
        WARNING,
        "{place}: the model is far from linear across the spread of the state, which one Gaussian cannot follow",
    )
    UNDOSED_ROW = WARNING, "{place}: '{name}' is not added to any state, since a first row has no transition"
    ROUGH_ROW = WARNING, "{place}: the Monte Carlo error reached {sds:.2f} posterior sds"
    OUTSIDE_ROW = (
        WARNING,
        "{place}: '{argument}' is outside the table '{table}', which runs from {low:.15g} to {high:.15g}, "
        "so its edge value was used",
    )
    SHUT_OUT_ROW = WARNING, "{place}: {run} readings of '{sensor}' in a row have been gated, so the track may be lost"
    THIN_PATHS_ROW = WARNING, "{place}: the smoother rests on {ess:.1f} different particles"
    THINNED_ROW = (
        WARNING,
        "{place}: the particles have thinned out, and '{state}' is likely off by several of its stated sds",
    )
    UNCOVERED_ROW = WARNING, "{place}: '{state}' has settled on one of the few places that its particles had tried"
    MISFIT_ROW = (
        WARNING,
        "{place}: '{sensor}' keeps missing its predictions, so the particles may have lost {states}, "
        "unless the model is wrong",
    )

    # The verdict on a run. `rows` is one of the above, with how often it happened.
    LOST = WARNING, "{rows}\n  help: do not trust the estimates from about there on; {mend}"
    RECOVERED = NOTE, "{rows}; the filter recovered, but its estimates about there are poor"
    WILD = (
        WARNING,
        "{rows}\n  help: {mend}check the data there; for outliers use a student_t measurement{method}, "
        "or else widen the spreads",
    )
    COLLAPSED = (
        WARNING,
        "{rows}\n  help: the estimates from there on may be wrong and too sure; {mend}, "
        "or widen a spread that is too tight",
    )
    RARELY_COLLAPSED = NOTE, "{rows}; the estimates on those rows are rough"
    UNDEFINED = (
        WARNING,
        "{rows}\n  help: those particles were dropped; keep the state in range, for example by modelling its log",
    )
    ROUNDED = WARNING, "{rows}\n  help: narrow the widest priors; kf, ekf and rts take any width, except on landmarks"
    NONLINEAR = (
        WARNING,
        "{rows}\n  help: the estimates from there on may be wrong and too sure; use the default, {mend}",
    )
    ROUGH = WARNING, "{rows}\n  help: all particles may share an error from there on, beyond the stated one; {mend}"
    UNCOVERED = WARNING, "{rows}\n  help: the true place may have had no particle; narrow the prior, or use {mend}"
    OUTSIDE = WARNING, "{rows}\n  help: check the units, or give a table that reaches further"
    SHUT_OUT = (
        WARNING,
        "{rows}\n  help: unless the sensor failed there, raise {--gate} or the process noise, "
        "or use a student_t measurement",
    )
    UNDOSED = WARNING, "{rows}\n  help: to count it, let the state's prior read it too, as in state {{ depot = dose }}"
    THIN_PATHS = WARNING, "{rows}\n  help: the smoothed sds there are too small; {mend}"

    # The likeliest path.
    HUMPS = (WARNING, "the posterior has several humps{series}, and laplace describes only one\n  help: use {mend}")
    UNEVEN = (
        WARNING,
        "the weights leave {size:.0f} effective draws of {draws:,}{series}, so the posterior is far from normal\n"
        "  help: the estimates are rough, and may be too sure; raise {--particles}, or use {mend}",
    )

    # The trial of methods on the data.
    CHOSEN = NOTE, "{method} was chosen on the data, where the log-likelihoods are {evidence}"
    CHOSEN_BY_SERIES = NOTE, "each series had its own trial, which chose {shares}. On the first, {first}"
    LINEARIZED = (
        NOTE,
        "the result is approximate: tf-adaptive linearizes within each particle; more {--particles} refine it",
    )

    # The errors of predictions.
    BIAS = (
        CHECK,
        "{sensor}: readings are {size:.2g} sds {side} their predictions on average; "
        "the model may lack an offset or a drift",
    )
    LANDMARK_BIAS = (
        CHECK,
        "{sensor}: readings are {size:.2g} sds {side} their predictions on average; "
        "it may be listed in the wrong place, or move",
    )
    LANDMARK_WIDE = (
        CHECK,
        "{sensor}: errors are {size:.2g} times larger than for the others; "
        "it may be listed in the wrong place, or move",
    )
    FOLLOWING = (
        CHECK,
        "{sensor}: each error follows the one before (correlation {size:.2f}); "
        "the process noise may be too small, or a state is missing",
    )
    REVERSING = (
        CHECK,
        "{sensor}: each error reverses the one before (correlation {size:.2f}); "
        "the process noise may be too large beside the sensor's",
    )
    REPEATS = (
        CHECK,
        "{sensor}: {share:.0%} of the readings repeat the one before; if the logger holds old values, "
        "add 'when changed({sensor})' to its line",
    )
    WIDE = CHECK, "{sensor}: errors are {size:.2g} times larger than the model expects; its {spread} may be too small"
    NARROW = (
        CHECK,
        "{sensor}: errors are {size:.2g} times smaller than the model expects; its {spread} may be too large",
    )
    SEASON = (
        CHECK,
        "{sensor}: each error follows the one {lag} readings before (correlation {size:.2f}); "
        "the model may lack a season of that length",
    )
    REVERSING_LATER = (
        CHECK,
        "{sensor}: each error reverses the one {lag} readings before (correlation {size:.2f}); "
        "a season may be missing, or have too much noise",
    )
    TAILS = (
        CHECK,
        "{sensor}: the errors have heavier tails than a normal; look for outliers, or use a student_t measurement",
    )
    TAILS_OF_COUNTS = (
        CHECK,
        "{sensor}: the counts have heavier tails than the model expects; look for outliers, or use negative_binomial",
    )

    # The states.
    FAR_FROM_TRUTH = (
        CHECK,
        "{sensor}: the true values are {size:.2g} sds from the estimates, and the 95% intervals "
        "hold {share:.0%} of them; a noise may be too small, or a bias missing",
    )
    UNINFORMED = NOTE, "no reading tells of {states}, so the prior and the transition alone give the estimate"
    ONLY_SUMS_KNOWN = NOTE, "only {sums} known from the readings; the prior alone tells {states} apart"

    # A fit.
    NOT_CONVERGED = (
        WARNING,
        "the search did not converge, so these are only the best values found; "
        "try other starting values with {--params}, fewer params with {--free}{more}",
    )
    NOISY_LIKELIHOOD = (
        WARNING,
        "one estimate of the log-likelihood has an sd of {sd:.1f}, which blurs the result; raise {--particles}",
    )
    GATE_UNSETTLED = WARNING, "after {rounds} rounds of fitting, {--gate} still changes its mind about some readings"
    AT_BOUND = WARNING, "'{name}' is at its {side} bound of {bound:.15g}, so it has no standard error"
    AT_EDGE = WARNING, "at '{name}' the estimate is on the edge of its kind, where there is no standard error"
    NO_PEAK = WARNING, "the likelihood does not curve down along {names}, so no standard error could be found"
    OWN_PRIOR = NOTE, "the prior of '{name}' is that of its kind: {prior}"
    NO_PROFILE = WARNING, "particles are too noisy for a profile likelihood; laplace and the Kalman methods give one"
    FLAT = (
        WARNING,
        "the data cannot identify '{name}': the likelihood does not change with it, so it keeps its starting value",
    )
    FLAT_ON_ONE_SIDE = WARNING, "the data cannot identify '{name}': any {side} value fits as well"
    NO_SLOPE = (
        WARNING,
        "the likelihood changes with '{name}' only in jumps, which the search cannot follow\n"
        "  help: make the switch gradual, as with logistic(), or compare fits with the param fixed at several values",
    )
    TOO_NOISY = (
        WARNING,
        "the likelihood's estimates are too noisy to give a standard error for {names}; raise {--particles}",
    )
    DEPENDS_ON_UNITS = (
        NOTE,
        "with diffuse states the log-likelihood, AIC and BIC depend on the units, "
        "so compare models that have other diffuse states by a backtest",
    )
    RIDGE = (
        WARNING,
        "the data cannot identify {names}: other values fit as well; fix one, and fit the rest with {--free}",
    )

    REFIT_NOT_CONVERGED = (
        WARNING,
        "the fit did not converge at origin {origins}; raise {--start}, or fit fewer params with {--free}",
    )

    # A posterior.
    HELD_FIXED = NOTE, "held {names} fixed; a param is sampled if it has a prior"
    INTERRUPTED = WARNING, "the run was interrupted, so these are the first {draws:,} draws of each chain"
    CHAINS_DISAGREE = (
        WARNING,
        "the chains disagree on {names} (R-hat up to {r_hat:.3f}), so do not trust these draws\n"
        "  help: if the traces wander, {mend}; if they stay apart, the posterior has several peaks, "
        "which bounds or narrower priors can choose among",
    )
    SEVERAL_PEAKS = (
        WARNING,
        "the posterior has several peaks, and the chains do not move between them: {peaks}\n"
        "  help: the draws do not weigh them rightly; choose one with bounds or narrower priors",
    )
    FEW_DRAWS = WARNING, "there are under {enough} effective draws of {names}, so the figures are rough; {mend}"
    DIVERGED = (
        WARNING,
        "{count:,} of the {draws:,} draws diverged, so a part of the posterior may be missing\n"
        "  help: give bounds that keep each param where the model has a value, or narrower priors",
    )
    DEPTH_LIMIT = (
        WARNING,
        "{count:,} of the {draws:,} draws stopped at the limit of {steps:,} steps, so the chains may move too slowly\n"
        "  help: look for params that trade off against each other along a curve, or give narrower priors",
    )
    STILL_THE_PRIOR = WARNING, "the posterior of {names} is still the prior: the data say little about it"
    DRAWS_OUT_OF_RANGE = (
        WARNING,
        "some draws put a spread or an argument out of range, so do not trust them\n"
        "  help: give the params bounds that rule this out",
    )
    MIXED = NOTE, "mixed the results over {count}; the verdict and the checks are those of the most central draw"

    def __init__(self, level: Level, template: str) -> None:
        self.level, self.template = level, template

    def __call__(self, **details: object) -> "Finding":
        return Finding(self, _Wording().format(self.template, **details), str(details.get("sensor", "")))


@dataclass(frozen=True)
class Finding:
    kind: Kind
    text: str
    # The measurement that it concerns, if any.
    about: str = ""

    def __str__(self) -> str:
        """With its label. That of a model's warning comes after its place, as a compiler's does."""
        return self.text if self.kind is Kind.MODEL else f"{self.kind.level}: {self.text}"


class _Wording(Formatter):
    def get_field(self, name: str, args: Sequence[object], details: Mapping[str, object]) -> tuple[object, str]:
        return option(*name[2:].split()) if name.startswith("--") else details[name], name


def at_level(findings: Iterable[Finding], level: Level) -> list[Finding]:
    return [finding for finding in findings if finding.kind.level is level]


def condensed(checks: Sequence[Finding]) -> list[Finding]:
    """Puts many checks of one kind into the line of the first, which is the largest."""
    found = []
    for check in checks:
        first, *others = (other for other in checks if other.kind is check.kind)
        if len(others) < MOST_ALIKE:
            found.append(check)
        elif check is first:
            found.append(Finding(check.kind, f"{check.text} (and likewise {listing(own.about for own in others)})"))
    return found


def texts(findings: Iterable[Finding], level: Level) -> list[str]:
    return [finding.text for finding in at_level(findings, level)]
