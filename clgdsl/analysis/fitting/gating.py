"""A fit with a gate. The gated likelihood itself is no guide, since it can gain by shutting readings out."""

from dataclasses import replace

import numpy as np

from clgdsl.analysis.fitting.estimation import Task
from clgdsl.analysis.fitting.result import Fit
from clgdsl.analysis.fitting.step_limit import estimate_with_step_limit
from clgdsl.engine.job import Job
from clgdsl.findings import Kind
from clgdsl.planning.parameters import parameter_vector
from clgdsl.runs.diagnostics.verdict import troubles
from clgdsl.runs.runners import runner_for
from clgdsl.tables.batch import Batch

ROUNDS = 6


def estimate_within_gate(job: Job, batch: Batch, task: Task) -> Fit:
    """Fits the readings that the last values admit, until they stay the same."""
    if not job.gate:
        return estimate_with_step_limit(job, batch, task)
    outcome = runner_for(job).outcome(batch)
    # Starting values at which the filter loses the track cannot tell outliers.
    admitted = batch if outcome.monitor.shut_out.rows else outcome.estimates.batch
    for _ in range(ROUNDS):
        fit = estimate_with_step_limit(job.ungated, admitted, task)
        outcome = runner_for(replace(job, parameters=parameter_vector(job.program, fit.params))).outcome(batch)
        before, admitted = admitted, outcome.estimates.batch
        if settled := np.array_equal(before.values, admitted.values, equal_nan=True):
            break
    findings = [found for found in troubles(job, outcome.monitor) if found.kind in (Kind.GATED, Kind.SHUT_OUT)]
    findings += [] if settled else [Kind.GATE_UNSETTLED(rounds=ROUNDS)]
    return replace(fit, warnings=[*fit.warnings, *(finding.text for finding in findings)])
