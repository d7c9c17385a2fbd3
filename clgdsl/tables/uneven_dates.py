"""Takes apart the dates that spreadsheets write: no leading zeros, short years, and a clock of 12 hours."""

import re

import numpy as np
import pyarrow as pa

from clgdsl.tables.characters import ZERO, from_grid, spans

SPELLING = re.compile(
    r"(\d\d?([./-])\d\d?\2(\d\d){1,2}|\d{4}([./-])\d\d?\4\d\d?)( \d\d?(:\d\d){1,2}( [AP]M)?)?", re.ASCII
)
ISO = np.frombuffer(b"0000-00-00 00:00:00", np.uint8)
# As in POSIX and pandas.
FIRST_SHORT_YEAR = 1969


def date_numbers(text: pa.Array) -> list[np.ndarray] | None:
    """The date's three in the order written, then the clock's. None unless all cells are spelled like the first."""
    example = text[0].as_py()
    if not SPELLING.fullmatch(example):
        return None
    edges, codes = spans(text)
    marks, stops = re.sub(r"\d", "", example).encode(), np.flatnonzero(codes - np.uint8(ZERO) > 9)
    if len(stops) != len(marks) * len(text):
        return None
    bounds = [edges[:-1] - 1, *np.ascontiguousarray(stops.reshape(len(text), -1).T), edges[1:]]
    for mark, places in zip(marks, bounds[1:], strict=False):
        found = codes.take(places)
        if not ((found == ord("A")) | (found == ord("P")) if mark in b"AP" else found == mark).all():
            return None
    numbers = []
    for index, digits in enumerate(re.split(r"\D", example)):
        lengths = bounds[index + 1] - bounds[index] - 1
        shortest, longest = (1, 2) if index < 4 and index != _year_at(example) else (len(digits),) * 2
        if lengths.min() < shortest or lengths.max() > longest:
            return None
        if digits:
            numbers.append(_values(codes, bounds[index + 1], lengths, longest))
    if len(re.split(r"\D", example)[_year_at(example)]) == 2:
        numbers[2] = FIRST_SHORT_YEAR + (numbers[2] - FIRST_SHORT_YEAR) % 100
    if example.endswith("M"):
        if numbers[3].min() < 1 or numbers[3].max() > 12:
            return None
        numbers[3] = numbers[3] % 12 + np.int16(12) * (codes.take(bounds[-3]) == ord("P"))
    return numbers


def year_leads(text: pa.Array) -> bool:
    return _year_at(text[0].as_py()) == 0


def as_iso(year: np.ndarray, *others: np.ndarray) -> pa.Array:
    """From the year down. Arrow then checks that the dates exist."""
    written = np.repeat(ISO[:, None], len(year), 1)
    for at, pair in zip((0, 2, 5, 8, 11, 14, 17), (year // 100, year % 100, *others), strict=False):
        tens = pair // 10
        written[at], written[at + 1] = ZERO + tens, ZERO + pair - 10 * tens
    return from_grid(written.T)


def _year_at(example: str) -> int:
    return 0 if example[:4].isdigit() else 2


def _values(codes: np.ndarray, ends: np.ndarray, lengths: np.ndarray, longest: int) -> np.ndarray:
    values = np.zeros(len(ends), np.int16)
    for back in range(longest, 0, -1):
        values = 10 * values + (codes.take(ends - back) - np.uint8(ZERO)) * (lengths >= back)
    return values
