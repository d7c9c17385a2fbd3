"""The commands."""

import importlib.util
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import clgdsl
from clgdsl.cli.examples import catalogue, copy_example, example_names
from clgdsl.cli.files import check_outputs
from clgdsl.cli.options import Json, ModelFile, Output, ParamsFile, Plot, own_flag, with_options
from clgdsl.cli.terminal import is_watched, progress_bar, show, tell
from clgdsl.findings import Finding
from clgdsl.options.groups import (
    BacktestOptions,
    CompareOptions,
    ExportOptions,
    FitOptions,
    InferOptions,
    PlanOptions,
    SampleOptions,
    SimulateOptions,
)
from clgdsl.options.params import FIT_FORMAT
from clgdsl.options.tables import TableOptions, tables_in
from clgdsl.wording import text_table

# As a shell reports a process that SIGPIPE ended.
CLOSED_PIPE = 141


class Commands(TyperGroup):
    def invoke(self, ctx: Any) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # Python flushes standard output once more as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(CLOSED_PIPE) from None


app = typer.Typer(
    cls=Commands,
    help="Write a state-space model as equations; get the filter or smoother that its structure allows.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _version(asked: bool) -> None:
    if asked:
        show(f"clgdsl {clgdsl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command(epilog="Example: clgdsl check model.clg --method tf")
@with_options
def check(
    model: ModelFile,
    options: PlanOptions,
    methods: Annotated[bool, typer.Option("--methods", help="Also say which other methods apply, and why.")] = False,
    as_json: Json = False,
    params_file: ParamsFile = None,
) -> None:
    """Check a model, and print its plan."""
    plan = clgdsl.load(model).plan(options.method, params=options.params, tables=options.tables)
    tell(*plan.warnings)
    text = f"{plan}\n{plan._other_methods()}" if methods else str(plan)
    show(json.dumps(plan.to_dict(), indent=2, ensure_ascii=False) if as_json else text)


@app.command(epilog="Example: clgdsl infer model.clg data.csv --method smooth -o estimates.csv --plot estimates.png")
@with_options
def infer(
    model: ModelFile,
    options: InferOptions,
    output: Output = None,
    plot: Plot = None,
    panels: Annotated[str | None, own_flag("Plot only these. p[0]:p[1] is a track.", "NAME,...", "--show")] = None,
    between: Annotated[str | None, own_flag("Plot only these times. Either may be left out.", "FIRST,LAST")] = None,
    paths: Annotated[Path | None, own_flag("Write a smoother's sampled trajectories.", "FILE")] = None,
    summary: Annotated[Path | None, own_flag("Write the run's summary as JSON.", "FILE")] = None,
    params_file: ParamsFile = None,
) -> None:
    """Estimate the states from data."""
    checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
    outputs = {"-o": output, "--paths": paths, "--plot": plot, "--summary": summary, "--checkpoint": checkpoint}
    loaded = _load(model, outputs, *tables_in(options.data), params_file, *(options.tables or {}).values())
    from clgdsl.cli.inference import Files, run_inference

    raise typer.Exit(run_inference(loaded._compiled, options, Files(output, paths, plot, summary), panels, between))


@app.command(epilog="Example: clgdsl columns flight.ulg")
@with_options
def columns(
    data: Annotated[str, typer.Argument(metavar="DATA", help="A table, a ULog or a ROS bag.")], options: TableOptions
) -> None:
    """List the titles that a model can read in a file, with their types and rows."""
    from clgdsl.tables.listing import listed_columns

    notes: list[Finding] = []
    rows = [[title, kind, f"{count:,}"] for title, kind, count in listed_columns(data, options, notes)]
    tell(*map(str, notes))
    show(text_table([["title", "type", "rows"], *rows]))


@app.command(epilog="Example: clgdsl simulate model.clg --rows 200 -o data.csv")
@with_options
def simulate(model: ModelFile, options: SimulateOptions, output: Output = None, params_file: ParamsFile = None) -> None:
    """Draw measurements and true states from a model."""
    loaded = _load(model, {"-o": output}, options.inputs, params_file, *(options.tables or {}).values())
    from clgdsl.analysis.simulation import simulated_table
    from clgdsl.cli.preview import table_or_preview

    with table_or_preview(output) as writer:
        columns, notes = simulated_table(loaded._compiled, options)
        writer.write(columns)
    tell(*_remarks(loaded), *map(str, notes))


@app.command(epilog="Example: clgdsl compare model.clg --methods mpf,tf,tf-guided --particles 20,200")
@with_options
def compare(
    model: ModelFile,
    options: CompareOptions,
    output: Output = None,
    as_json: Json = False,
    plot: Plot = None,
    params_file: ParamsFile = None,
) -> None:
    """Score methods against the truth, on simulated data."""
    loaded = _load(model, {"-o": output, "--plot": plot}, options.inputs, params_file, *(options.tables or {}).values())
    from clgdsl.analysis import comparison
    from clgdsl.files import whole_file

    with progress_bar("runs") as progress:
        result = comparison.compare(loaded._compiled, options, progress)
    tell(*_remarks(loaded), *(f"warning: {warning}" for warning in result.warnings))
    with whole_file(output) as file:
        file.write((json.dumps(result.to_dict(), indent=2) if as_json else str(result)).encode() + b"\n")
    if plot:
        result.plot(plot)


@app.command(epilog="Example: clgdsl fit model.clg data.csv -o fitted.json")
@with_options
def fit(model: ModelFile, options: FitOptions, output: Output = None, params_file: ParamsFile = None) -> None:
    """Estimate the params: by maximum likelihood, or with priors at the posterior mode."""
    loaded = _load(model, {"-o": output}, *tables_in(options.data), params_file, *(options.tables or {}).values())
    from clgdsl.analysis.fitting.fitting import Fitting
    from clgdsl.files import write_json

    fitting = Fitting(loaded._compiled, options)
    with progress_bar("series" if options.each else "likelihoods") as progress:
        fits = fitting.fits(progress)
    tell(*loaded.warnings, *map(str, fitting.notes))
    tell(*(f"{options.by} '{name}', {one}" if options.each else str(one) for name, one in fits.items()))
    tell(*(f"error: {failure}" for failure in fitting.failures.values()))
    series = {name: one.to_dict() for name, one in fits.items()}
    every = {"format_version": FIT_FORMAT, "series": series, "failures": fitting.failures}
    if is_watched(output):
        tell("-o FILE or a pipe gets this as the JSON that --params reads")
    else:
        write_json(every if options.each else series[""], output)
    raise typer.Exit(1 if fitting.failures else 0)


@app.command(epilog="Example: clgdsl sample model.clg data.csv -o draws.csv --plot draws.png")
@with_options
def sample(
    model: ModelFile, options: SampleOptions, output: Output = None, plot: Plot = None, params_file: ParamsFile = None
) -> None:
    """Draw the params from their posterior."""
    checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
    outputs = {"-o": output, "--plot": plot, "--checkpoint": checkpoint}
    loaded = _load(model, outputs, *tables_in(options.data), params_file, *(options.tables or {}).values())
    from clgdsl.analysis.sampling.sampling import Sampling
    from clgdsl.cli.preview import table_or_preview

    with table_or_preview(output) as writer:
        sampling = Sampling(loaded._compiled, options)
        with progress_bar("draws") as progress:
            posterior = sampling.posterior(progress)
        tell(*loaded.warnings, *map(str, sampling.notes), str(posterior))
        writer.write(posterior._columns())
    if plot:
        posterior.plot(plot)
    if sampling.interrupted:
        raise KeyboardInterrupt


@app.command(epilog="Example: clgdsl backtest model.clg data.csv --against other.clg --horizon 14 --refit 28")
@with_options
def backtest(
    model: ModelFile,
    options: BacktestOptions,
    output: Annotated[Path | None, own_flag("Write every forecast, with its scores.", "FILE", "--output", "-o")] = None,
    plot: Plot = None,
    params_file: ParamsFile = None,
) -> None:
    """Score forecasts on data that they have not seen, and rank models by them."""
    others, outputs = options.against or (), {"-o": output, "--plot": plot}
    first = _load(model, outputs, *others, *tables_in(options.data), params_file, *(options.tables or {}).values())
    models = [first, *map(clgdsl.load, others)]
    from clgdsl.analysis.backtesting import backtesting
    from clgdsl.tables.writing.writer import format_of, table_file

    format_of(output)
    with progress_bar("origins") as progress:
        result = backtesting.backtest([own._compiled for own in models], options, progress)
    tell(*(remark for own in models for remark in _remarks(own)))
    show(str(result))
    if output:
        with table_file(output, options.by) as writer:
            writer.write(result._columns())
    if plot:
        result.plot(plot)
    raise typer.Exit(1 if result.failures else 0)


@app.command(epilog="Example: clgdsl export model.clg --method ekf -o filter --example")
@with_options
def export(model: ModelFile, options: ExportOptions, params_file: ParamsFile = None) -> None:
    """Write a filter as C."""
    loaded = clgdsl.load(model)
    from clgdsl.export import exporting

    exported = exporting.export(loaded._compiled, options)
    tell(*loaded.warnings, *map(str, exported.findings), str(exported))


@app.command(epilog="Example: clgdsl example radar")
def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out for a list.", autocompletion=example_names)
    ] = None,
    to: Annotated[Path, own_flag("The folder to copy into.  [default: this one]", "FOLDER")] = Path(),
) -> None:
    """List the examples, or copy one out with its data."""
    show(catalogue() if name is None else copy_example(name, to))


@app.command("format", epilog="Example: clgdsl format model.clg")
def format_files(
    models: Annotated[list[str], typer.Argument(metavar="MODEL...", help="The .clg files, or - for standard input.")],
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing, and exit with 1 if a file would change.")
    ] = False,
) -> None:
    """Lay models out evenly, keeping their comments and their meaning."""
    from clgdsl.cli.formatting import format_file

    changed = [model for model in models if format_file(model, check)]
    tell(*(f"{'would reformat' if check else 'reformatted'} {model}" for model in changed if check or model != "-"))
    raise typer.Exit(int(check and bool(changed)))


@app.command()
def lsp(stdio: Annotated[bool, typer.Option("--stdio", help="The default, which many editors pass.")] = False) -> None:
    """Serve an editor on standard input and output: errors as you type, hovers and formatting."""
    if not importlib.util.find_spec("pygls"):
        raise clgdsl.OptionError("the language server needs pygls\n  help: install the extra clgdsl[lsp]")
    from clgdsl.cli.lsp import server

    server.start_io()


def _remarks(model: clgdsl.Model) -> list[str]:
    """On the model, and on how its code has run."""
    from clgdsl.runs.summary import fallback_notes

    return [*model.warnings, *map(str, fallback_notes(model._compiled))]


def _load(model: str, outputs: dict[str, Path | None], *inputs: object) -> clgdsl.Model:
    loaded = clgdsl.load(model)
    check_outputs(outputs, [str(path) for path in (model, *inputs) if path])
    return loaded
