"""Joins a time that is spread over columns into one column of text."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import Cells, flags
from clgdsl.wording import option

# What comes before a month, a day, an hour, a minute and a second in ISO 8601.
MARKS = "-- ::"


def with_time_joined(cells: Cells, names: list[str], has_format: bool) -> Cells:
    """With no format, numbers are a year, a month, a day and so on. Anything else is joined by spaces."""
    parts = [pc.utf8_trim_whitespace(cells.as_written(name).cast(pa.string())) for name in names]
    for name, part in zip(names, parts, strict=True):
        cells.refuse(name, flags(part.is_null()), "the time is missing", "every row needs its time")
    text, *later = parts
    if has_format or len(later) > len(MARKS) or not all(flags(pc.utf8_is_digit(part[:1])).all() for part in parts[:2]):
        text = pc.binary_join_element_wise(*parts, " ")
    else:
        advice = f"name the columns from the year down, or describe them with {option('date_format', '%d %m %y')}"
        cells.refuse(names[0], ~flags(pc.match_substring_regex(text, r"^\d{4}$")), "{} is not a year", advice)
        for mark, part in zip(MARKS, later, strict=False):
            text = pc.binary_join_element_wise(text, pc.replace_substring_regex(part, r"^(\d)(\.|$)", r"0\1\2"), mark)
        text = pc.binary_join_element_wise(text, {1: "-01", 3: ":00"}.get(len(later), ""), "")
    floats = {name: column for name, column in cells.floats.items() if name != names[0]}
    titles = cells.titles | {names[0]: ",".join(cells.titles[name] for name in names)}
    return replace(cells, columns=cells.columns | {names[0]: text}, floats=floats, titles=titles)
