"""Turns the user's options into a checked job."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from clgdsl.api.fit import Fit, read_params
from clgdsl.errors import OptionError
from clgdsl.planning.methods import METHODS
from clgdsl.planning.parameters import parameter_vector
from clgdsl.planning.settings import Settings, make_settings, whole_number
from clgdsl.runtime.job import Job

if TYPE_CHECKING:
    from clgdsl.api.model import Model


def named_values(params: Any) -> Mapping[str, Any]:
    """From a mapping, a Fit, or the path of a file that holds either."""
    if isinstance(params, str | os.PathLike):
        return read_params(params)
    if params is not None and not isinstance(params, Mapping | Fit):
        raise OptionError(
            f"params must map names to values, or be a Fit or its file, but it is {type(params).__name__}"
        )
    return params.params if isinstance(params, Fit) else params or {}


def base_job(model: Model, settings: Settings, seed: int, params: Any, **outputs: Any) -> Job:
    return Job(
        *model._structure,
        model._compilations,
        settings,
        parameter_vector(model._program, named_values(params)),
        whole_number("seed", seed, 0),
        **outputs,
    )


def make_job(
    model: Model, method: str, sizes: Mapping[str, Any], seed: int, params: Any, **outputs: Any
) -> tuple[Job, list[str]]:
    """The job, and a warning for each option that its method ignores."""
    settings, ignored = make_settings(model._structure, METHODS[model.plan(method).method], **sizes)
    return base_job(model, settings, seed, params, **outputs), ignored


def simulated(
    model: Model,
    rows: int | None,
    seed: int,
    inputs: Any,
    dt: float | None,
    params: Any,
    table_options: Mapping[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """The columns of a simulated run, and the reader's notes on its inputs."""
    from clgdsl.analysis.simulation import make_schedule, simulated_columns
    from clgdsl.tables.options import TableOptions

    job = base_job(model, Settings("pf"), seed, params)
    batch, notes = make_schedule(job.program, rows, inputs, dt, TableOptions.of(table_options))
    return simulated_columns(job, batch), notes
