"""Reads columns of numbers as people write them. It never guesses whether 1,234 is about one or about a thousand."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.findings import Finding, Kind
from clgdsl.options.declaring import several
from clgdsl.options.tables import TableOptions
from clgdsl.tables.cells import Cells, flags, is_text, to_numpy
from clgdsl.tables.characters import holds, with_points
from clgdsl.wording import option

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing"]
) | {"-", "--", "---", "–", "—", "?", ".", "..", "\\n"}
RESPELLINGS = (("−", "-"), (r"(\d)d([-+]?\d+)$", r"\1e\2"), ("^true$", "1"), ("^false$", "0"))
# Spaces and apostrophes can only be thousands separators.
GROUPING = r"[ '’\x{a0}\x{202f}\x{2009}]"
NUMBER_LIKE = re.compile(r"[-+−]?([\d.,][\d.,'’ \xa0\u202f]*([eEdD][-+−]?\d+)?|inf(inity)?)|true|false", re.IGNORECASE)
EXPONENT = r"(e[-+]?\d+)?$"
OTHER = {".": ",", ",": "."}
# Cells that nearly always suffice to show a column's decimal mark.
SAMPLE = 300


def _grouped(mark: str) -> str:
    return rf"[1-9]\d{{0,2}}((\{mark}\d{{3}})+|(\{mark}\d{{2}})+\{mark}\d{{3}})"


def _valid(decimal: str) -> str:
    whole = rf"(\d+|{_grouped(OTHER[decimal])}|\d{{1,3}}({GROUPING}\d{{3}})+)"
    return rf"^[-+]?({whole}(\{decimal}\d*)?|\{decimal}\d+){EXPONENT}"


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(text, pattern))


class Numbers:
    """Remembers each column's decimal mark, once its cells have shown it."""

    def __init__(self, options: TableOptions, notes: list[Finding]) -> None:
        self.options, self.notes = options, notes
        self.decimals: dict[str, str] = {}
        # From the piece of the record that a checkpoint has done. They only settle what this piece leaves open.
        self.earlier_decimals: dict[str, str] = {}
        self.missing = MISSING | {str(token).strip().lower() for token in several(options.missing)}
        self.missing_values = []
        for token in several(options.missing):
            with suppress(ValueError):
                self.missing_values.append(float(str(token).replace(",", ".")))

    def read(self, cells: Cells, name: str) -> np.ndarray:
        """Returns a column's numbers, with NaN where one is missing."""
        column = cells.columns[name]
        precision = {pa.float16(): np.float16, pa.float32(): np.float32}.get(column.type, np.float64)
        if pa.types.is_temporal(column.type):
            advice = "a time has no unit of its own; give it as a number"
            cells.refuse(name, flags(column.is_valid()), f"{{}} is a {column.type}, and not a number", advice)
            column = pa.nulls(len(column), pa.float64())
        if not is_text(column):
            # Arrow rounds a decimal correctly only from its digits.
            digits = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column
            column = digits.cast(pa.float64(), safe=False)
        else:
            column = self._plain(cells, name) or self.standardized(cells, name).cast(pa.float64())
        values = to_numpy(column, np.float64, np.nan)
        if name in cells.floats:
            values = np.where(np.isnan(values), cells.floats[name], values)
        if self.missing_values:
            with np.errstate(over="ignore"):
                values = np.where(np.isin(values, np.array(self.missing_values).astype(precision)), np.nan, values)
        advice = f"if it means 'no reading', use {option('missing', 'inf')}"
        cells.refuse(name, np.isinf(values), "{} is infinite", advice)
        return values

    def pointed(self, column: pa.Array, name: str) -> pa.Array:
        """The text with a point for its decimal mark, as far as that is known."""
        column = pc.utf8_trim_whitespace(column) if holds(column, " ") else column
        return with_points(column) if (self.options.decimal or self.decimals.get(name)) == "," else column

    def _plain(self, cells: Cells, name: str) -> pa.Array | None:
        """The quick way, for a column with no thousands separators and no unusual cells."""
        column = cells.columns[name]
        known = self.options.decimal or name in self.decimals
        unsure = not known and len(column) > SAMPLE and not self._points_only(cells)
        if unsure and _evidence(start := self.cleaned(column[:SAMPLE])):
            known = bool(self._decide(cells, name, start))
        if not known and holds(column, ".") and not self._points_only(cells):
            return None
        if holds(column, "aAuU?"):  # NA, NaN, null and the like. Rarer marks go the slow way.
            is_missing = pc.match_substring_regex(column, f"(?i)^({'|'.join(map(re.escape, self.missing))})$")
            column = pc.if_else(is_missing, pa.nulls(1, column.type)[0], column)
        try:
            numbers = self.pointed(column, name).cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        if not known and holds(column, "."):
            self.decimals[name] = "."
        return numbers

    def _points_only(self, cells: Cells) -> bool:
        """Whether nothing hints that a point could be a thousands separator."""
        if "," in self.decimals.values() or cells.delimiter == ";":
            return False
        return cells.delimiter == "," or not any(holds(text, ",") for text in cells.columns.values() if is_text(text))

    def standardized(self, cells: Cells, name: str) -> pa.Array:
        """The cells as plain text numbers, null where missing."""
        text = self.cleaned(cells.columns[name])
        decimal = self.options.decimal or self.decimals.get(name) or self._decide(cells, name, text)
        infinite = _matches(text, r"^[-+]?inf(inity)?$")
        wrong = flags(text.is_valid()) & ~_matches(text, _valid(decimal)) & ~infinite
        if wrong.any() and _matches(text, _valid(OTHER[decimal]))[wrong.argmax()]:
            cause = f"{{}} does not fit the decimal mark '{decimal}' of this column"
            cells.refuse(name, wrong, cause, f"make the column's numbers agree, or set {option('decimal')}")
        advice = f"correct the cell; if it means 'no reading', name it with {option('missing')}"
        cells.refuse(name, wrong, "{} is not a number", advice)
        if not self.options.decimal and flags(pc.match_substring(text, OTHER[decimal])).any():
            self._note(Kind.THOUSANDS(mark=OTHER[decimal]))
        text = pc.replace_substring_regex(text, rf"{GROUPING}|\{OTHER[decimal]}|^\+", "")
        return pc.replace_substring(text, decimal, ".")

    def cleaned(self, column: pa.Array) -> pa.Array:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string())))
        text = pc.if_else(pc.is_in(text, pa.array(list(self.missing))), None, text)
        for pattern, plain in RESPELLINGS:
            text = pc.replace_substring_regex(text, pattern, plain)
        return text

    def _decide(self, cells: Cells, name: str, text: pa.Array) -> str:
        marked = _matches(text, "[.,]") & (_matches(text, _valid(".")) | _matches(text, _valid(",")))
        if not marked.any():
            return "."
        decimal = _evidence(text)
        if decimal is None:
            others = [
                self.cleaned(column) for other, column in cells.columns.items() if other != name and is_text(column)
            ]
            shown = {*self.decimals.values(), *filter(None, map(_evidence, others))}
            decimal = shown.pop() if len(shown) == 1 else self.earlier_decimals.get(name)
        if decimal is None and cells.delimiter != ";" and not _matches(text, ",").any():
            decimal = "."
        if decimal is None:
            advice = f"say which mark is the decimal one: {option('decimal', '.')} or {option('decimal', ',')}"
            raise cells.error(
                name, int(marked.argmax()), "{} could have a decimal mark or a thousands separator", advice
            )
        self.decimals[name] = decimal
        if decimal == ",":
            self._note(Kind.DECIMAL_COMMA())
        return decimal

    def _note(self, note: Finding) -> None:
        if note not in self.notes:
            self.notes.append(note)


def _evidence(text: pa.Array) -> str | None:
    """The decimal mark, if the column can be read in one way only."""
    point, comma = _matches(text, _valid(".")), _matches(text, _valid(","))
    if (point != comma).any():
        return "." if (point & ~comma).sum() >= (comma & ~point).sum() else ","
    for mark in OTHER:
        if not flags(pc.match_substring(text, mark))[point].any():
            continue
        if _matches(text, r"^[-+]?\d{4,}$").any():
            return mark
        # Whatever writes 963 without decimals does not write 1.120 with a needless zero.
        if mark == "," and _matches(text, r"^[-+]?\d{1,3}$").any() and _matches(text, rf"\{mark}\d\d0$").any():
            return OTHER[mark]
    return None
