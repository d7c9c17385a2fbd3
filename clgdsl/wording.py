"""Phrases that messages all over the package share."""

import difflib
import html
import math
from collections.abc import Iterable, Mapping
from contextvars import ContextVar

# The command sets this, so that a message names an option as its reader would write it.
USES_FLAGS = ContextVar("uses_flags", default=False)


def flag(name: str) -> str:
    others = {"columns": "--column", "params": "--set", "tables": "--table", "folder": "--output"}
    return others.get(name, f"--{name.replace('_', '-')}")


def option(name: str, value: object = None) -> str:
    """`--method smooth` for the command, and `method='smooth'` for Python. The value may be left out."""
    if not USES_FLAGS.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    if isinstance(value, Mapping):
        value = " ".join(f'{key}="{item}"' for key, item in value.items())
    return flag(name) if value is None else f"{flag(name)} {value}"


def nearest(word: str, candidates: Iterable[str], count: int = 1) -> list[str]:
    """The candidates that `word` may be a misspelling of, best first."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    return [by_folded[match] for match in difflib.get_close_matches(word.casefold(), by_folded, count, 0.6)]


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    return "".join(f"did you mean '{match}'?" for match in nearest(word, candidates))


def choices(word: str, candidates: Iterable[str]) -> str:
    """A guess at what was meant if there is one, else all that is on offer."""
    candidates = list(candidates)
    return did_you_mean(word, candidates) or f"choose from {listing(map(_visible, candidates), 'or', most=24)}"


def _visible(word: str) -> str:
    return repr(word) if word in ".," else word


def listing(items: Iterable[str], conjunction: str = "and", most: int = 8) -> str:
    words = list(items)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def quoted(items: Iterable[str], conjunction: str = "and") -> str:
    return listing((f"'{item}'" for item in items), conjunction)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def with_digits(value: float, spread: float | None, fewest: int = 5) -> str:
    """Writes a number with enough digits to show the first two of its `spread`."""
    if spread and value and math.isfinite(ratio := abs(value / spread)) and ratio:
        fewest = max(fewest, min(17, math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(spread))) + 2))
    return f"{value:.{fewest}g}"


def printable(text: str) -> str:
    """Users' text with control characters made visible, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or (c.isspace() and c >= "\xa0") or c == "\n" else "\ufffd" for c in text)


Table = list[list[str]]


class Printable:
    """Shows as its lines and tables, at the prompt and in a notebook."""

    def _parts(self) -> list[str | Table]:
        raise NotImplementedError

    def __str__(self) -> str:
        return printable("\n".join(part if isinstance(part, str) else text_table(part) for part in self._parts()))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "".join(
            f'<div style="white-space: pre-wrap">{html.escape(printable(part))}</div>'
            if isinstance(part, str)
            else html_table(part)
            for part in self._parts()
        )


def html_table(rows: Table, has_header: bool = True) -> str:
    """Without a header, the first column is one."""

    def cell(text: str, row: int, column: int) -> str:
        tag, side = "td" if (row if has_header else column) else "th", "right" if column and has_header else "left"
        return f'<{tag} style="text-align: {side}">{html.escape(printable(text))}</{tag}>'

    lines = ("".join(cell(text, row, column) for column, text in enumerate(texts)) for row, texts in enumerate(rows))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def text_table(rows: list[list[str]]) -> str:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
