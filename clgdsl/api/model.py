"""A compiled model, and all that can be done with it. JAX is imported by the methods that need it."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clgdsl import limits
from clgdsl.analysis.backtesting.result import Backtest
from clgdsl.analysis.sampling.result import Posterior
from clgdsl.analysis.scores import Comparison
from clgdsl.api.online import Online
from clgdsl.api.result import Result
from clgdsl.api.signatures import takes, warn_of
from clgdsl.compiler.builtins.external import Functions
from clgdsl.compiler.graph.calculus import jacobian
from clgdsl.compiler.graph.nodes import TABLE, traits
from clgdsl.compiler.program import names
from clgdsl.decoding import detect_encoding
from clgdsl.engine.job import Compiled
from clgdsl.errors import ModelError, OptionError
from clgdsl.findings import WARNING, texts
from clgdsl.language.diagnostics import Source
from clgdsl.options import groups
from clgdsl.options.points import MeasurementPoint, TransitionPoint
from clgdsl.planning.candidates import only_laplace_runs
from clgdsl.planning.parameters import parameter_values
from clgdsl.planning.plan import Plan
from clgdsl.runs.preparing import planned, tables_of, values_of

if TYPE_CHECKING:
    import jax
    import pandas as pd


def compile(source: str, functions: Functions | None = None, name: str = "<model>") -> Model:
    """Compiles a model from its text, or raises a ModelError that shows each fault in it.

    Args:
        source: the text, in the language of `.clg` files.
        functions: JAX functions that the model may call, by name.
        name: what messages call the text.
    """
    if not isinstance(source, str):
        raise ModelError(f"a model's source must be text, not {type(source).__name__}; to read a file, use clgdsl.load")
    if source.endswith(".clg") and "{" not in source:
        raise ModelError(f"'{source}' looks like the name of a file; to read it, use clgdsl.load")
    for function_name, function in (functions or {}).items():
        if not callable(function):
            raise OptionError(f"functions['{function_name}'] must be a function, not {type(function).__name__}")
    return Model(Compiled(Source.of(source, name), dict(functions or {})))


def load(path: str | os.PathLike[str], functions: Functions | None = None) -> Model:
    """Compiles the model in a file, or raises a ModelError.

    Args:
        path: a `.clg` file.
        functions: JAX functions that the model may call, by name.
    """
    try:
        with open(os.fspath(path), "rb") as file:
            content = file.read(4 * limits.SOURCE_CHARACTERS + 8)
    except (OSError, TypeError, ValueError) as error:
        advice = "; to compile a model's text, use clgdsl.compile" if "{" in str(path) else ""
        raise ModelError(f"cannot read {str(path)[:200]}: {getattr(error, 'strerror', error)}{advice}") from None
    return compile(content.decode(detect_encoding(content), "replace"), functions, str(path))


class Model:
    """A checked model. `compile` and `load` make it. Reasons to doubt a result are issued as ClgWarning.

    `data` and `inputs` are tables: a path, a pandas or polars frame, or a mapping of arrays.
    `data` may also be a list of tables, which are merged by their time.
    `params` is a mapping of values, a Fit, or the path of one. `infer` and `simulate` also take a Posterior, or a
    table of draws.

    Attributes:
        source: its text.
        states: the names of the state's elements, such as `x[0]`, in the order of all vectors.
        measurements: likewise.
        inputs: likewise, followed by the computed columns that the equations read.
        params: each param's value in the text, a number or a list.
        warnings: on the text.
    """

    def __init__(self, compiled: Compiled) -> None:
        program = compiled.structure.program
        self._compiled, self._program, self.source = compiled, program, program.source.text
        self.states = names(program.declared_states)
        self.measurements = names(program.sensors)
        self.inputs = list(program.given_inputs)
        self.params = parameter_values(program, program.default_parameters)
        self.warnings = [program.source.render(warning) for warning in program.warnings]

    def __repr__(self) -> str:
        return f"<clgdsl.Model {self._program.name}: {', '.join(self.states)}>"

    def __reduce__(self) -> tuple[type[Model], tuple[Compiled]]:
        return Model, (self._compiled,)

    @takes(groups.PlanOptions)
    def plan(self, options: groups.PlanOptions) -> Plan:
        """The partition that the compiler found, and how the method would run with these params. Print it."""
        if options.tables:
            tables_of(self._program, options)
        # No filter can run such a model, and it is sound all the same.
        is_smoothed = options.method == "auto" and only_laplace_runs(self._compiled.structure)
        return planned(self._compiled, "smooth" if is_smoothed else options.method, values_of(options))

    @takes(groups.SimulateOptions)
    def simulate(self, options: groups.SimulateOptions) -> pd.DataFrame:
        """Draws one run, as a frame of its time, inputs, measurements and true states."""
        from clgdsl.analysis.simulation import simulated_table
        from clgdsl.tables.writing.frames import to_frame

        columns, findings = simulated_table(self._compiled, options)
        warn_of(texts(findings, WARNING))
        return to_frame(columns)

    @takes(groups.InferOptions)
    def infer(self, options: groups.InferOptions) -> Result:
        """Estimates the states on each row of the data."""
        from clgdsl.runs.inference import Run

        run = Run(self._compiled, options)
        estimates = run.gathered(list(run.estimates(run.save)))
        result = Result(run.job, estimates, run.summary())
        warn_of([*result.warnings, *result.failures.values()])
        return result

    @takes(groups.OnlineOptions)
    def online(self, options: groups.OnlineOptions) -> Online:
        """Makes a filter to feed with `update(row)`."""
        from clgdsl.runs.late import LiveRun
        from clgdsl.runs.online import OnlineRun

        run = OnlineRun(self._compiled, groups.InferOptions.of(options, data={}), warn_of)
        return Online(LiveRun(run, options.late))

    @takes(groups.FitOptions)
    def fit(self, options: groups.FitOptions) -> Any:
        """Maximizes the likelihood, starting from `params`. Gives a Fit, or with `each` a dict of them by series."""
        from clgdsl.analysis.fitting.fitting import Fitting

        fitting = Fitting(self._compiled, options)
        fits = fitting.fits()
        warn_of(f"{name}: {text}" if options.each else text for name, fit in fits.items() for text in fit.warnings)
        warn_of([*texts(fitting.notes, WARNING), *fitting.failures.values()])
        return fits if options.each else fits[""]

    @takes(groups.SampleOptions)
    def sample(self, options: groups.SampleOptions) -> Posterior:
        """Draws the params that have priors from their posterior. After Ctrl-C it gives the draws so far."""
        from clgdsl.analysis.sampling.sampling import Sampling

        sampling = Sampling(self._compiled, options)
        posterior = sampling.posterior()
        warn_of([*texts(sampling.notes, WARNING), *posterior.warnings])
        return posterior

    @takes(groups.BacktestOptions)
    def backtest(self, options: groups.BacktestOptions) -> Backtest:
        """Forecasts from every origin with only the rows known there, and scores that beside any other models."""
        from clgdsl.analysis.backtesting.backtesting import backtest

        others = [own if isinstance(own, Model) else load(own) for own in options.against or ()]
        result = backtest([own._compiled for own in (self, *others)], options)
        warn_of([*result.warnings, *result.failures.values()])
        return result

    @takes(groups.LikelihoodOptions)
    def log_likelihood(self, options: groups.LikelihoodOptions) -> Callable[..., float | jax.Array]:
        """Makes a function of a mapping of params. JAX can differentiate it, unless the method has particles."""
        from clgdsl.analysis.fitting.function import likelihood_function

        return likelihood_function(self._compiled, options, warn_of)

    @takes(groups.CompareOptions)
    def compare(self, options: groups.CompareOptions) -> Comparison:
        """Scores each method at each number of particles, on the same simulated runs."""
        from clgdsl.analysis.comparison import compare

        comparison = compare(self._compiled, options)
        warn_of(comparison.warnings)
        return comparison

    @takes(groups.ExportOptions)
    def export(self, options: groups.ExportOptions) -> list[Path]:
        """Writes a filter as a C header and source, and gives the files' paths."""
        from clgdsl.export.exporting import export

        exported = export(self._compiled, options)
        warn_of(texts(exported.findings, WARNING))
        return exported.paths

    @takes(TransitionPoint)
    def transition(self, point: TransitionPoint) -> jax.Array:
        """The next state with each noise at its centre, in the caller's precision. JAX can trace every argument."""
        return self._at(self._program.written["transition"], point)

    @takes(TransitionPoint)
    def transition_jacobian(self, point: TransitionPoint) -> jax.Array:
        """The derivatives of `transition` by `x`, states by states."""
        return self._at(self._jacobians[0], point)

    @takes(MeasurementPoint)
    def measurement(self, point: MeasurementPoint) -> jax.Array:
        """The mean of each of `measurements`, in the caller's precision. JAX can trace every argument."""
        return self._at(self._program.written["measurement"], point)

    @takes(MeasurementPoint)
    def measurement_jacobian(self, point: MeasurementPoint) -> jax.Array:
        """The derivatives of `measurement` by `x`, measurements by states."""
        return self._at(self._jacobians[1], point)

    def _at(self, expressions: np.ndarray, point: MeasurementPoint) -> jax.Array:
        from clgdsl.lowering.functions import evaluate_at

        if set(self._program.columns.read_by(expressions)) & set(self._program.columns.implicit):
            raise OptionError("these measurements read previous(), so they are no function of one state")
        tables = tables_of(self._program, point) if traits(expressions) & TABLE else {}
        return evaluate_at(self._program, expressions, TransitionPoint.of(point), tuple(tables.values()))

    @cached_property
    def _jacobians(self) -> list[np.ndarray]:
        written, states = self._program.written, self._program.state_symbols[: len(self._program.declared_states)]
        return [jacobian(written[part], states) for part in ("transition", "measurement")]
