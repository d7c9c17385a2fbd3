"""Splits times in any spelling into their dates, of which a file has few, and their clocks, which Arrow can parse."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.tables.cells import flags, to_numpy
from clgdsl.tables.characters import trimmed

CLOCK = re.compile(r" \d\d?:\d\d(:\d\d(\.\d{1,6})?)?( [AP]M)?$")


class Split(NamedTuple):
    """The dates as a dictionary array, their spelling if one was given, and the times of day as timedelta64."""

    days: pa.DictionaryArray
    spelling: str | None
    clocks: np.ndarray


def days_and_clocks(column: pa.Array, spelling: str | None) -> Split | None:
    """Gives None unless every cell has a clock of the same form as the first one's, or none has any."""
    if (text := trimmed(column)).null_count or not len(text):
        return None
    if not (clock := CLOCK.search(first := text[0].as_py())):
        if ":" in first or re.search("%[HIfzZ]", spelling or ""):
            return None
        return Split(text.dictionary_encode(), spelling, np.zeros(len(text), "m8[s]"))
    has_seconds, has_fraction, has_halves = map(bool, clock.groups())
    form = ("%I:%M" if has_halves else "%H:%M") + (":%S" if has_seconds else "")
    ending = f" {form}{'.%f' if has_fraction else ''}{' %p' if has_halves else ''}"
    if (spelling and not spelling.endswith(ending)) or (has_fraction and has_halves):
        return None
    words = pc.split_pattern(text, " ", max_splits=1 + has_halves, reverse=True)
    if len(words.values) != (2 + has_halves) * len(text):
        return None
    days, times, *halves = (pc.list_element(words, at) for at in range(2 + has_halves))
    if has_fraction:
        try:
            stamps = pc.binary_join_element_wise(pa.scalar("1970-01-01", times.type), times, pa.scalar(" ", times.type))
            clocks = to_numpy(stamps.cast(pa.timestamp("us")), np.int64, 0).view("m8[us]")
        except pa.ArrowInvalid:
            return None
    else:
        stamps = pc.strptime(times, form, "s", error_is_null=True)
        is_late = flags(pc.equal(halves[0], "PM")) if halves else np.zeros(len(text), bool)
        if stamps.null_count or (halves and not (is_late | flags(pc.equal(halves[0], "AM"))).all()):
            return None
        clocks = (to_numpy(stamps, np.int64, 0) % 86400 + 43200 * is_late).view("m8[s]")
        # A leap second would have been carried over.
        if has_seconds and flags(pc.greater(pc.utf8_slice_codeunits(times, -2), "59")).any():
            return None
    return Split(days.dictionary_encode(), spelling and spelling.removesuffix(ending), clocks)
