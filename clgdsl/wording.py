"""Phrases that messages all over the package share."""

import difflib
from collections.abc import Iterable


def nearest(word: str, candidates: Iterable[str], count: int = 1) -> list[str]:
    """The candidates that `word` may be a misspelling of, best first."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    return [by_folded[match] for match in difflib.get_close_matches(word.casefold(), by_folded, count, 0.6)]


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    return "".join(f"did you mean '{match}'?" for match in nearest(word, candidates))


def choices(word: str, candidates: Iterable[str]) -> str:
    """A guess at what was meant if there is one, else all that is on offer."""
    candidates = list(candidates)
    return did_you_mean(word, candidates) or f"choose from {listing(candidates, 'or', most=24)}"


def listing(items: Iterable[str], conjunction: str = "and", most: int = 8) -> str:
    words = list(items)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def quoted(items: Iterable[str], conjunction: str = "and") -> str:
    return listing((f"'{item}'" for item in items), conjunction)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """Users' text with control characters made visible, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or (c.isspace() and c >= "\xa0") or c == "\n" else "\ufffd" for c in text)


def text_table(rows: list[list[str]]) -> str:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
