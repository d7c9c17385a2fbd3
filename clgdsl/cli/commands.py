"""The commands."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import clgdsl
from clgdsl.cli import options as o
from clgdsl.cli.files import check_outputs
from clgdsl.cli.terminal import progress_bar, show, tell

app = typer.Typer(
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
def check(model: o.ModelFile, method: o.Method = "auto", as_json: o.Json = False) -> None:
    """Check a model, and print its plan."""
    plan = clgdsl.load(model).plan(method)
    tell(*plan.warnings)
    show(json.dumps(plan.to_dict(), indent=2, ensure_ascii=False) if as_json else str(plan))


@app.command(epilog="Example: clgdsl infer model.clg data.csv --method tf -o estimates.csv")
@o.reads_a_table
def infer(
    model: o.ModelFile,
    data: o.DataFile,
    table: dict[str, Any],
    output: o.Output = None,
    method: o.Method = "auto",
    particles: o.Particles = None,
    iterations: o.Iterations = None,
    resample_below: o.ResampleBelow = None,
    jitter: o.Jitter = None,
    seed: o.Seed = 0,
    values: o.Set = None,
    summary: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the run's summary as JSON.")] = None,
) -> None:
    """Estimate the states from data."""
    compiled = clgdsl.load(model)
    check_outputs({"-o": output, "--summary": summary}, [model, data])
    from clgdsl.api.result import describe
    from clgdsl.api.run import Run
    from clgdsl.tables.writer import table_file, write_json

    sizes = {
        "particles": particles,
        "iterations": o.listed("--iterations", iterations, int, "2 or 3,2"),
        "resample_below": resample_below,
        "jitter": jitter,
    }
    run = Run(compiled, data, method, sizes, seed, o.param_values(values), table)
    with table_file(output) as writer, progress_bar("rows") as progress:
        for estimates in run.estimates(progress):
            writer.write(estimates.columns(run.job))
    tell(*describe(run.summary()))
    if summary:
        write_json(run.summary(), summary)


@app.command(epilog="Example: clgdsl simulate model.clg --rows 200 -o data.csv")
@o.reads_a_table
def simulate(
    model: o.ModelFile,
    table: dict[str, Any],
    output: o.Output = None,
    rows: Annotated[
        int | None, typer.Option(metavar="N", help="How many rows.  [default: 200, or all of --inputs]")
    ] = None,
    inputs: Annotated[str | None, typer.Option(metavar="FILE", help="A table of the model's inputs and times.")] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="STEP", help="The time between rows, if the model has a time line.")
    ] = None,
    seed: o.Seed = 0,
    values: o.Set = None,
) -> None:
    """Draw measurements and true states from a model."""
    compiled = clgdsl.load(model)
    check_outputs({"-o": output}, [model, inputs])
    from clgdsl.api.jobs import simulated
    from clgdsl.tables.writer import table_file

    with table_file(output) as writer:
        columns, notes = simulated(compiled, rows, seed, inputs, dt, o.param_values(values), table)
        writer.write(columns)
    tell(*compiled.warnings, *(f"note: {note}" for note in notes))
