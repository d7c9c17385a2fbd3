"""The small groups of options, and the groups that each call takes. A class lists its last base's options first."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from clgdsl import limits
from clgdsl.errors import OptionError
from clgdsl.options.declaring import Option, Options, listed, one_of, real, several, whole
from clgdsl.options.params import Params, given_params
from clgdsl.options.tables import TABLES, Data, MergingOptions, TableOptions, Tables
from clgdsl.wording import option

Method = Annotated[str, Option("The filter or smoother. The plan lists those that suit the model.", "NAME")]
Rows = Annotated[int | None, whole("How many rows. Default 200, or all of the inputs.")]
# Text is a sequence too: it may have commas between the names.
Names = Sequence[str] | None

_PARAMS = Option("Values of params, such as q=0.2.", "NAME=VALUE", list[str], lambda _, value: given_params(value))
_PARTICLES = whole("How many particles. Default 1000, or 500 in a fit; tf-adaptive takes fewer past 10 states.")
_ITERATIONS = whole("Of a turbo filter. Default 2; tf3 takes two counts, as in 3,2.", most=limits.ITERATIONS)
_RESAMPLING = "Resample below this effective share. Default 0.5, or 1 for tf-guided and most smoothers."
_TRAJECTORIES = whole("How many a smoother draws. Default for ffbs the particles (4 times over mkf), else 100.")
_QUANTILE = real("Add quantiles of the posterior, such as 0.05,0.95.", "Q", "between 0 and 1", lambda x: 0 < x < 1)
_CHECKPOINT = Option("Resume from this file if it exists, and save to it.", "FILE", Path)
_GATE = "Treat a reading as missing if it is more than this many sds from its prediction."
_DATA = "The table: CSV, xlsx, Parquet, a ULog or a ROS bag, or - for standard input. Several are merged by their time."
_LATE = "Take rows that are up to this much older than the newest, as if they had come in order."
_PREDICTIONS = Option("Add each measurement's one-step prediction.", written=bool)
_COV = listed(Option("Add the covariances of these states and reports.", "NAME"))
_STEP = real(
    "The longest step in solving differential equations. By default the error decides.", "H", "above 0", lambda x: x > 0
)
_ACCURACY = "Raise the particles until independent runs agree to this many posterior sds."


def _several(name: str, value: object) -> tuple:
    return several(value)


PRECISIONS = ("double", "single")


class Source(Options, kw_only=False):
    data: Annotated[Data, Option(_DATA, "DATA", list[str])]
    method: Method = "auto"


class Values(Options):
    params: Annotated[Params | None, _PARAMS] = None
    tables: Annotated[Tables, TABLES] = None


class Seeded(Values):
    seed: Annotated[int, whole("The same seed gives the same output.", least=0)] = 0
    step: Annotated[float | None, _STEP] = None


class Particles(Options):
    particles: Annotated[int | None, _PARTICLES] = None


class Tuning(Options):
    iterations: Annotated[int | Sequence[int] | None, listed(_ITERATIONS)] = None
    resample_below: Annotated[float | None, real(_RESAMPLING, "F", "from 0 to 1", lambda x: 0 <= x <= 1)] = None
    jitter: Annotated[float | None, real("Add this variance to the sampled states' noise, as papers do.", "V")] = None


class Trajectories(Options):
    trajectories: Annotated[int | None, _TRAJECTORIES] = None


class Sizes(Trajectories, Tuning, Particles):
    """All that goes into a method's settings."""

    forward: Annotated[str | None, Option("The filter under ffbs: tf-guided, tf-adaptive, mkf or mpf.", "NAME")] = None


class Outputs(Options):
    quantiles: Annotated[Sequence[float] | float | None, listed(_QUANTILE, limits.QUANTILES)] = None
    predictions: Annotated[bool, _PREDICTIONS] = False
    cov: Annotated[Names, _COV] = None
    checkpoint: Annotated[str | os.PathLike[str] | None, _CHECKPOINT] = None


class Series(Options):
    by: Annotated[str | None, Option("The column that tells many series apart.", "COLUMN")] = None


class Late(Options):
    late: Annotated[float | None, real(_LATE, "TIME")] = None


class Gate(Options):
    gate: Annotated[float | None, real(_GATE, "SDS", "above 0", lambda x: x > 0)] = None
    gate_whole: Annotated[bool, Option("Let the gate judge each line of measure as one reading.", written=bool)] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gate_whole and not self.gate:
            raise OptionError(f"{option('gate_whole')} needs a gate, such as {option('gate', 5)}")


class Sharing(Options):
    jobs: Annotated[int | None, whole("Share the work among this many processes (needs Dask).", most=1024)] = None
    cluster: Annotated[str | None, Option("Share the work on a running Dask cluster.", "ADDRESS")] = None

    @property
    def is_shared(self) -> bool:
        return self.jobs is not None or self.cluster is not None


class Schedule(TableOptions):
    inputs: Annotated[Data | None, Option("A table of the model's inputs and times.", "FILE")] = None
    dt: Annotated[float | None, real("The time between rows, if the model has a time line. Default 1.", "STEP")] = None


class PlanOptions(Values, kw_only=False):
    method: Method = "auto"


class SimulateOptions(Schedule, Seeded, kw_only=False):
    rows: Rows = None
    from_priors: Annotated[
        bool, Option("Draw the params from their priors, and add them as columns.", written=bool)
    ] = False


class InferOptions(MergingOptions, Late, Sharing, Series, Outputs, Gate, Seeded, Sizes, Source):
    accuracy: Annotated[float | None, real(_ACCURACY, "SDS", "above 0", lambda x: x > 0)] = None
    horizon: Annotated[int | None, whole("Forecast this many rows, with predictions.", "H", 0, limits.HORIZON)] = None
    lag: Annotated[int | None, whole("Smooth with only this many later rows, in bounded memory.", "L", 0)] = None
    skip_done: Annotated[bool, Option("The data begin with the rows that the checkpoint did.", written=bool)] = False


class OnlineOptions(TableOptions, Late, Outputs, Gate, Seeded, Tuning, Particles, kw_only=False):
    method: Method = "auto"


class Destination(Options, kw_only=False):
    folder: Annotated[str | os.PathLike[str], Option("Where the files go. It is made if need be.", "FOLDER", Path)] = (
        "."
    )
    method: Method = "auto"


class ExportOptions(MergingOptions, Late, Gate, Values, Tuning, Particles, Destination):
    precision: Annotated[str, one_of("double, or single for a processor with floats alone.", "NAME", PRECISIONS)] = (
        "double"
    )
    check: Annotated[
        Data | None, Option("Write nothing unless the filter agrees with infer on these data.", "DATA", list[str])
    ] = None
    name: Annotated[str | None, Option("Of the files, types and functions. Default the model's.", "NAME")] = None
    example: Annotated[bool, Option("Add main.c, which filters a CSV file, and a CMake file.", written=bool)] = False
    predictions: Annotated[bool, _PREDICTIONS] = False
    cov: Annotated[Names, _COV] = None
    step: Annotated[float | None, _STEP] = None


class LikelihoodOptions(MergingOptions, Late, Series, Seeded, Particles, Source):
    pass


class FitOptions(Sharing, Gate, LikelihoodOptions):
    free: Annotated[Names, listed(Option("The params to estimate. Default all.", "NAME"))] = None
    profile: Annotated[
        Names, listed(Option("Give these params 95% intervals from the profile likelihood.", "NAME"))
    ] = None
    each: Annotated[bool, Option("Fit each series, not one set of values for all.", written=bool)] = False


class BacktestOptions(Sharing, Gate, Tuning, LikelihoodOptions):
    start: Annotated[int | None, whole("How many rows the first forecast knows. Default half of them.")] = None
    horizon: Annotated[int, whole("Forecast this many rows from each origin.", "H", most=limits.HORIZON)] = 1
    refit: Annotated[int | None, whole("Fit the params at the first origin, and again every this many rows.")] = None
    free: Annotated[Names, listed(Option("The first model's params to fit. Default all.", "NAME"))] = None
    against: Annotated[
        Sequence[Any] | None, Option("Another model to score on the same data.", "MODEL", list[str], _several)
    ] = None


class SampleOptions(Sharing, LikelihoodOptions):
    free: Annotated[Names, listed(Option("The params to sample. Default all that have a prior.", "NAME"))] = None
    chains: Annotated[int, whole("How many independent chains.", most=256)] = 4
    draws: Annotated[int | None, whole("How many in each chain. Default until they agree.", least=10, most=10**6)] = (
        None
    )
    checkpoint: Annotated[str | os.PathLike[str] | None, _CHECKPOINT] = None


class CompareOptions(Schedule, Sharing, Gate, Seeded, Trajectories, Tuning, kw_only=False):
    methods: Annotated[Names, listed(Option("The methods. Default the usual filters that suit the model.", "NAME"))] = (
        None
    )
    particles: Annotated[Sequence[int] | int | None, listed(whole("The numbers of particles. Default 20,200."))] = None
    runs: Annotated[int, whole("How many runs to simulate.", most=1_000_000)] = 50
    rows: Rows = None
