"""The options that several commands share, and the parsing of their values."""

import functools
import inspect
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from clgdsl.api.fit import read_params
from clgdsl.errors import OptionError
from clgdsl.planning.methods import CHOOSERS, METHODS

T = TypeVar("T")


def option(help: str, metavar: str, *flags: str) -> Any:
    return Option(*flags, help=help, metavar=metavar, show_default=False)


ModelFile = Annotated[str, Argument(metavar="MODEL", help="The .clg file.")]
DataFile = Annotated[str, Argument(metavar="DATA", help="A CSV, xlsx or Parquet file; - reads standard input.")]
Output = Annotated[Path | None, option("Write here, not to standard output.", "FILE", "--output", "-o")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Method = Annotated[
    str,
    Option(
        metavar="NAME",
        help="'clgdsl check' lists those that suit the model.",
        autocompletion=lambda: [*CHOOSERS, *METHODS],
    ),
]
Particles = Annotated[int | None, option("How many particles.  [default: 1000]", "N")]
Iterations = Annotated[str | None, option("Turbo iterations; tf3 takes two, as in 3,2.  [default: 2]", "N")]
Trajectories = Annotated[int | None, option("How many trajectories a smoother draws backwards.", "N")]
ResampleBelow = Annotated[
    float | None, option("Resample when the effective sample size is under this share; 1 is always.", "F")
]
Jitter = Annotated[float | None, option("Add this variance to the sampled states' noise, as the papers do.", "V")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same output.")]
Set = Annotated[list[str] | None, option("A param's value, such as q=0.2 or v=1,2. Repeatable.", "NAME=VALUE", "--set")]
Params = Annotated[str | None, option("Params' values, as 'clgdsl fit' wrote them.", "FILE", "--params")]
Plot = Annotated[Path | None, option("Draw a figure: PNG, SVG or PDF.", "FILE")]
By = Annotated[str | None, option("The column that tells many series apart.", "COLUMN")]
Jobs = Annotated[int | None, option("Share the work among this many processes (needs Dask).", "N")]
Cluster = Annotated[str | None, option("Share the work on a running Dask cluster.", "ADDRESS")]
Rows = Annotated[int | None, option("How many rows.  [default: 200, or all of --inputs]", "N")]
Inputs = Annotated[str | None, option("A table of the model's inputs and times.", "FILE")]
Step = Annotated[float | None, option("The time between rows, if the model has a time line.  [default: 1]", "STEP")]
Column = Annotated[list[str] | None, option("Read a name from a column with another title. Repeatable.", "NAME=TITLE")]
Missing = Annotated[list[str] | None, option("Another spelling of 'missing', such as -999. Repeatable.", "TEXT")]
Delimiter = Annotated[str | None, option("What separates columns: a character, 'tab' or 'space'.", "CHAR")]
Decimal = Annotated[str | None, option("The decimal mark, '.' or ','.", "CHAR")]
Encoding = Annotated[str | None, option("The text's encoding, such as cp1252.", "NAME")]
Header = Annotated[int | None, option("The line that holds the header, from 1.", "LINE")]
Names = Annotated[str | None, option("The columns of a file that has no header.", "A,B,...")]
Footer = Annotated[int | None, option("Drop this many lines from the end.", "N")]
Sheet = Annotated[str | None, option("The sheet of an xlsx file.", "NAME")]
DateOrder = Annotated[str | None, option("How to read 01/02/03: dmy, mdy or ymd.", "ORDER")]
DateFormat = Annotated[str | None, option("The spelling of dates, such as '%d/%m/%Y %H:%M'.", "FORMAT")]
Timezone = Annotated[str | None, option("The zone of local times, such as Europe/Rome.", "ZONE")]
TimeUnit = Annotated[str | None, option("What numbers in the time column count, such as milliseconds.", "UNIT")]


def _table_options(
    column: Column = None,
    missing: Missing = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    header: Header = None,
    names: Names = None,
    footer: Footer = None,
    sheet: Sheet = None,
    date_order: DateOrder = None,
    date_format: DateFormat = None,
    timezone: Timezone = None,
    time_unit: TimeUnit = None,
) -> dict[str, Any]:
    given = dict(locals())
    return {"columns": pairs("--column", given.pop("column"), 'flow="Volume (m3)"'), **given}


def reads_a_table(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command all the options about tables, gathered into its argument `table_options`."""
    extra = inspect.signature(_table_options).parameters

    @functools.wraps(command)
    def with_table(**given: Any) -> None:
        table = _table_options(**{name: given.pop(name) for name in extra})
        command(**given, table_options=table)

    own = [
        parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "table_options"
    ]
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (*own, *extra.values())]
    with_table.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_table.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_table


def pairs(option: str, given: list[str] | None, example: str) -> dict[str, str]:
    found = {}
    for text in given or []:
        name, equals, value = text.partition("=")
        if not equals or not name.strip() or not value:
            raise OptionError(f"{option} takes a name and a value, as in {option} {example}, but it got '{text}'")
        found[name.strip()] = value
    return found


def param_values(file: str | None, given: list[str] | None) -> dict[str, Any]:
    """--set wins over --params."""
    values = read_params(file) if file else {}
    for name, text in pairs("--set", given, "q=0.2").items():
        try:
            spelled = re.sub(r"[^][,\s]+", lambda number: json.dumps(float(number[0])), text)
            value = json.loads(f"[{spelled}]")
        except (ValueError, RecursionError):
            raise OptionError(
                f"--set {name} needs a number, or numbers with commas between them, but it got '{text}'"
            ) from None
        values[name] = value[0] if len(value) == 1 else value
    return values


def listed(option: str, text: str | None, convert: Callable[[str], T], example: str) -> list[T] | None:
    try:
        return None if text is None else [convert(item.strip()) for item in re.split(r",(?![^[]*\])", text)]
    except ValueError:
        raise OptionError(f"{option} takes values like {example}, but it got '{text}'") from None
