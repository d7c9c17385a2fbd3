"""What the user can say about a table, to override each guess."""

import codecs
import math
import os
import zoneinfo
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Annotated, Protocol, TypeAlias, Union

from numpy.typing import ArrayLike

from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.program import SECONDS_PER_UNIT
from clgdsl.errors import OptionError
from clgdsl.options.declaring import Option, Options, listed, one_of, pairs, several, whole
from clgdsl.wording import option

if TYPE_CHECKING:
    import pandas as pd

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DATE_ORDERS = ("dmy", "mdy", "ymd")


class ArrowTable(Protocol):
    """Such as a polars frame."""

    def __arrow_c_stream__(self) -> object: ...


Table: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", "pd.Series", ArrowTable, Mapping[str, ArrayLike | list]]
Data: TypeAlias = Table | list[Table] | tuple[Table, ...]


class Alternatives(tuple[str, ...]):
    """Titles of which a table has one."""


def tables_in(data: Data) -> list[Table]:
    if isinstance(data, list | tuple) and not data:
        raise OptionError("the list of tables is empty")
    return list(data) if isinstance(data, list | tuple) else [data]


def _columns(name: str, value: object) -> object:
    if isinstance(value, Mapping):
        return {key: Alternatives(sorted(own)) if isinstance(own, Set) else own for key, own in value.items()}
    titles: dict[str, list[str]] = {}
    for text in several(value):
        for key, title in pairs(name, text, 'flow="Volume (m3)"').items():
            titles.setdefault(key, []).append(title)
    return {key: Alternatives(own) if own[1:] else own[0] for key, own in titles.items()}


def _tables(name: str, value: object) -> object:
    if not isinstance(value, Mapping | str | list | tuple):
        raise OptionError(f"{option(name)} maps each table's name to its values, as in {{'height': frame}}")
    return value if isinstance(value, Mapping) else pairs(name, value, "height=dem.csv")


Tables = Mapping[str, Union[Data, Grid]] | None  # noqa: UP007
TABLES = Option("The values of a table that the model declares.", "NAME=FILE", list[str], _tables)


def _shifts(name: str, value: object) -> dict[str, float]:
    shifts = {}
    for table, given in (value if isinstance(value, Mapping) else pairs(name, value, "gnss=-0.2")).items():
        try:
            shifts[str(table)] = float(given)
        except (TypeError, ValueError):
            shifts[str(table)] = math.nan
        if not math.isfinite(shifts[str(table)]):
            raise OptionError(f"{option(name)} needs a number for '{table}', but it got {given!r}")
    return shifts


def _delimiter(name: str, value: object) -> str:
    mark = DELIMITER_NAMES.get(str(value), str(value))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise OptionError(f"{option(name)} takes one character, 'tab' or 'space', but it is {value!r}")
    return mark


def _encoding(name: str, value: object) -> object:
    try:
        "".encode(codecs.lookup(str(value or "utf-8")).name)
    except LookupError:
        raise OptionError(f"there is no encoding '{value}'; try utf-8, utf-16 or cp1252") from None
    return value


def _zone(name: str, value: object) -> object:
    try:
        return value and zoneinfo.ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        raise OptionError(f"there is no time zone '{value}'; write it like Europe/Rome") from None


class TableOptions(Options):
    columns: Annotated[
        Mapping[str, str | Sequence[str] | Set[str]] | None,
        Option(
            "Read a name from a column with another title, or a vector from several: A,B,C. "
            "Given several titles for one name, a file uses the one that it has.",
            "NAME=TITLE",
            list[str],
            _columns,
        ),
    ] = None
    missing: Annotated[
        Sequence[str | float] | float | None, Option("Another spelling of 'missing', such as -999.", "TEXT", list[str])
    ] = None
    delimiter: Annotated[str | None, Option("A character, 'tab' or 'space'.", "CHAR", str, _delimiter)] = None
    decimal: Annotated[str | None, one_of("The decimal mark, '.' or ','.", "CHAR", ".,")] = None
    encoding: Annotated[str | None, Option("The text's encoding, such as cp1252.", "NAME", str, _encoding)] = None
    header: Annotated[int | None, whole("The line that holds the header, from 1.", "LINE")] = None
    names: Annotated[Sequence[str] | None, listed(Option("The columns of a file with no header.", "NAME"))] = None
    footer: Annotated[int | None, whole("Drop this many lines from the end.", least=0)] = None
    sheet: Annotated[str | None, Option("The sheet of an xlsx file.", "NAME")] = None
    date_order: Annotated[str | None, one_of("How to read 01/02/03: dmy, mdy or ymd.", "ORDER", DATE_ORDERS)] = None
    date_format: Annotated[str | None, Option("The spelling of dates, such as '%d/%m/%Y %H:%M'.", "FORMAT")] = None
    timezone: Annotated[str | None, Option("The zone of local times, such as Europe/Rome.", "ZONE", str, _zone)] = None
    time_unit: Annotated[
        str | None, one_of("What numeric times count, as in milliseconds.", "UNIT", SECONDS_PER_UNIT)
    ] = None


class MergingOptions(TableOptions):
    shift: Annotated[
        Mapping[str, float] | None,
        Option("Add this to the times of a file or a topic, in the model's unit.", "TABLE=TIME", list[str], _shifts),
    ] = None
