"""Streams a run's estimates to their files."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from clgdsl.api.result import Result
from clgdsl.cli.preview import Preview
from clgdsl.cli.terminal import is_watched, progress_bar, tell
from clgdsl.engine.job import Compiled
from clgdsl.errors import OptionError
from clgdsl.files import is_stream, write_json
from clgdsl.findings import Kind
from clgdsl.options.declaring import split_at_commas
from clgdsl.options.groups import InferOptions
from clgdsl.runs.estimates import path_columns
from clgdsl.runs.inference import Run
from clgdsl.tables.sources import is_live
from clgdsl.tables.writing.continued import GrowingFile
from clgdsl.tables.writing.writer import TableWriter, format_of, table_file

Writing = tuple[TableWriter, Callable[[], None] | None]


class Files(NamedTuple):
    output: Path | None
    paths: Path | None
    plot: Path | None
    summary: Path | None


def run_inference(model: Compiled, options: InferOptions, files: Files, panels: str | None, between: str | None) -> int:
    """Gives the exit status."""
    (output, paths, plot, _), show = files, split_at_commas(panels) if panels else None
    format_of(paths)
    if (show or between) and not plot:
        raise OptionError(f"{'--show' if show else '--between'} needs --plot")
    pairs: tuple[tuple[int, int], ...] = ()
    if show:
        from clgdsl.plots.estimates import chosen_panels, plotted_pairs

        pairs = plotted_pairs(model.structure.program, chosen_panels(model.structure.program, show).tracks)
    kept = []
    # The rows of a live run, or of one that a checkpoint will count as done, are shown as they come.
    streams = is_live(options.data) or options.checkpoint is not None
    with progress_bar("rows", wanted=not is_live(options.data) and not (streams and is_watched(output))) as progress:
        run = Run(model, options, progress, paths=bool(paths), is_final=True, plotted_pairs=pairs)
        writing = _in_place if run.checkpoint and _can_grow(output) else _at_the_end
        preview = Preview() if is_watched(output) and not streams else None
        with writing(run, output) as (writer, save):
            for estimates in run.estimates(save, often=True):
                (preview or writer).write(estimates.columns(run.job))
                if paths or plot:
                    kept.append(estimates)
    summary = run.summary()
    tell(*summary.lines())
    if preview:
        preview.finish()
    if files.summary:
        write_json(summary.to_dict(), files.summary)
    if paths:
        with table_file(paths, options.by) as writer:
            writer.write(path_columns(run.job, run.gathered(kept), run.runner.paths))
    if plot:
        Result(run.job, run.gathered(kept), summary).plot(plot, show=show, between=between)
    return 1 if summary.failures else 0


def _can_grow(output: Path | None) -> bool:
    return output is None or (format_of(output) != "parquet" and output.suffix.lower() != ".gz")


@contextmanager
def _at_the_end(run: Run, output: Path | None) -> Iterator[Writing]:
    """The file appears whole or not at all, and a checkpoint moves on only once it has."""
    if run.checkpoint and (run.options.skip_done or run.options.horizon or run.options.late is not None):
        raise OptionError(
            f"{output} cannot be continued; with --checkpoint and --skip-done, --late or --horizon, "
            "write CSV or JSON Lines"
        )
    with table_file(output, run.job.by) as writer:
        yield writer, None
    run.done.output_bytes, run.done.output_crc = 0, 0
    run.save()


@contextmanager
def _in_place(run: Run, output: Path | None) -> Iterator[Writing]:
    """The output reaches the disk before the checkpoint that counts it, so a kill at any moment can be mended."""
    done, form = run.done, [format_of(output), *run.columns]
    continues = bool(run.options.skip_done and done.rows and output and output.is_file() and not is_stream(output))
    file = GrowingFile(output, done.output_bytes, done.output_crc) if continues else GrowingFile(output)
    if continues:
        file.check_start()
        if form != done.output_columns:
            raise OptionError(
                f"cannot continue {output}: this run would write other columns; "
                "use the same options, or name a new file"
            )
    elif run.options.skip_done and done.rows and output and not is_stream(output):
        run.findings.append(Kind.OUTPUT_LACKS_ROWS(path=output, rows=done.rows))

    def save() -> None:
        file.sync()
        done.output_bytes, done.output_crc, done.output_columns = file.size, file.crc, form
        run.save()

    with closing(file):
        yield TableWriter(file, form[0], run.job.by, has_header=continues), save
