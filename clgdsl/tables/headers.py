"""Finds the columns that a model needs among those that a table has."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

from clgdsl.compiler.builtins.columns import Choice, Columns
from clgdsl.errors import DataError, OptionError
from clgdsl.findings import Finding, Kind
from clgdsl.options.tables import Alternatives
from clgdsl.wording import choices, counted, listing, nearest, option, quoted


@lru_cache(4096)
def loosely(name: str) -> str:
    """Equal for names that differ only in case, spacing or the way an index is written."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().strip("\ufeff\"'")
    return "_".join(re.findall(r"[^\s_.\-\[\](),]+", name))


def _without_unit(name: str) -> str:
    return re.sub(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\])\s*$", "", name)


def _units_agree(*titles: str) -> bool:
    return len({loosely(title[len(_without_unit(title)) :]) for title in titles} - {""}) < 2


# From the strictest reading of a header to the loosest.
LIKENESSES: tuple[Callable[[str], str], ...] = (
    str.strip,
    loosely,
    lambda name: loosely(_without_unit(name)),
    lambda name: re.sub(r"_(?!\d+_)", "", loosely(name)),
)


class Match(NamedTuple):
    """A column that was found for a name. The lower its `rank`, the more exact is its title."""

    rank: int
    title: str


@dataclass
class WantedColumns:
    """Names in the model, and the titles that their columns should have."""

    time: str | None
    inputs: list[str]
    sensors: list[str]
    by: str | None = None
    # Read if they are there: true states for a plot, or the time column for a simulation.
    optional: list[str] = field(default_factory=list)
    titles: dict[str, str] = field(default_factory=dict)
    columns: Columns = field(default_factory=Columns)
    # The computed columns that are needed. They come from their sources, or from columns with their own names.
    computed: list[str] = field(default_factory=list)
    # If the time is spread over columns: the names given here to those after its first.
    time_parts: list[str] = field(default_factory=list)
    # For each name that the user has bound: the sets of titles that it may have. The last that a header has holds.
    alternatives: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    # Whether the table is one of several, and need only have the time. Then they agree on one choice for all.
    is_partial: bool = False
    agreed: Choice | None = None
    # With a slash, the table's name may go before a title.
    table: str = ""
    # Of the latest header: the names that were found, and the titles that were left over.
    located: dict[str, Match] = field(default_factory=dict)
    unread: Sequence[str] = ()

    @cached_property
    def required(self) -> list[str]:
        """Lists the columns that are needed if no computed column is there under its own name."""
        return self.required_by(self.choice(()))

    @property
    def computed_time(self) -> bool:
        return self.time in self.columns.slots

    @property
    def textual(self) -> set[str]:
        """The columns whose cells are names, and not numbers."""
        return self.columns.labelled | ({self.by} if self.by else set())

    def choice(self, found: Collection[str]) -> Choice:
        if self.agreed:
            return self.agreed
        return self.columns.choose(self.computed, found, self.titles) if self.columns else Choice([], [])

    def required_by(self, choice: Choice) -> list[str]:
        named = [
            name
            for name in (self.by, self.time, *self.time_parts, *self.inputs, *self.sensors)
            if name not in self.columns.slots
        ]
        return [
            name
            for name in dict.fromkeys([*named, *choice.sources, *choice.taken])
            if name and name not in self.optional
        ]

    def bind(self, bindings: Mapping[str, str | Collection[str]]) -> None:
        """One of several tables may also use the model's own name."""
        names = list(dict.fromkeys([*self.required, *self.optional, *self.columns.slots]))
        for name, given in bindings.items():
            if not (elements := [known for known in names if name in (known, known.partition("[")[0])]):
                cause = f"names '{name}', which the model does not read; {choices(name, names)}"
                raise OptionError(f"{option('columns')} {cause}")
            offered = [*given] if isinstance(given, Alternatives) else [given]
            offered = [name, *offered] if self.is_partial and isinstance(offered[0], str) else offered
            self.alternatives[name] = [own for title in offered for own in self._readings_of(name, elements, title)]
            self._use(name, self.alternatives[name][-1])

    def _readings_of(self, name: str, elements: list[str], title: str | Collection[str]) -> list[dict[str, str]]:
        """A title with commas may be that of one column or vector, or a list."""
        listed = isinstance(title, list | tuple)
        parts = list(map(str, title)) if listed else next(csv.reader([str(title)], skipinitialspace=True), [])
        whole = [] if listed else [{element: f"{title}{element[len(name) :]}" for element in elements}]
        if name == self.time and not self.computed_time:
            elements = [name, *(f"{name}, part {number}" for number in range(2, len(parts) + 1))]
        if len(parts) == len(elements) and (listed or len(parts) > 1):
            return [*whole, dict(zip(elements, map(str.strip, parts), strict=True))]
        if listed:
            cause = f"gives {counted(len(parts), 'title')} for '{name}', which has {len(elements)}"
            raise OptionError(f"{option('columns')} {cause}")
        return whole

    def _use(self, name: str, titles: dict[str, str]) -> None:
        self.titles |= titles
        if name == self.time:
            self.time_parts = list(titles)[1:]
            vars(self).pop("required", None)

    @property
    def _offered(self) -> list[str]:
        names = (*(self.required or self.optional), *self.columns.slots)
        others = (title for own in self.alternatives.values() for titles in own for title in titles.values())
        return list(dict.fromkeys([*map(self.title, names), *others]))

    def titles_of(self, names: Iterable[str]) -> list[str]:
        """Lists every title that these names may have."""
        bound = [titles for own in self.alternatives.values() for titles in own]
        offered = ([self.title(name), *(titles[name] for titles in bound if name in titles)] for name in names)
        return list(dict.fromkeys(title for own in offered for title in own))

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def score(self, header: Sequence[str]) -> int:
        """How many of the required columns this line would give, if it were the header."""
        header = self._both_ways(header)
        forms = [set(map(likeness, header)) for likeness in LIKENESSES]
        return sum(any(like(t) in form for like, form in zip(LIKENESSES, forms, strict=True)) for t in self._offered)

    def _both_ways(self, header: Sequence[str]) -> list[str]:
        """Adds the titles again with the table's name, if the user has used that."""
        if not any(title.startswith(f"{self.table}/") for title in self._offered):
            return list(header)
        return [*header, *("" if (own := f"{self.table}/{cell.strip()}") in header else own for cell in header)]

    def locate(self, header: Sequence[str], place: str, notes: list[Finding]) -> dict[str, int]:
        """Each name's position in the header. A title that fits one name exactly is not offered to another."""
        width, header = len(header), self._both_ways(header)
        written = set(map(loosely, header))
        for name, alternatives in self.alternatives.items():
            for titles in [own for own in alternatives if written.issuperset(map(loosely, own.values()))][-1:]:
                self._use(name, titles)
        found, ranks = dict[str, int](), dict[str, int]()
        own = list(self.columns.slots)
        # Only a computed column's very name shows that it is one, and not its source in other units.
        offered = [self.required + self.columns.sources + names for names in (self.optional + own, self.optional)]
        for rank, likeness in enumerate(LIKENESSES):
            positions: dict[str, list[int]] = {}
            for position, cell in enumerate(header):
                if position not in found.values():
                    positions.setdefault(likeness(cell), []).append(position)
            bound = [name for name in own if name in self.titles]
            for name in (offered[rank] if rank < 2 else self.required + self.columns.sources) + bound:
                matches = [] if name in found else positions.get(likeness(self.title(name)), [])
                if likeness is not str.strip:
                    matches = [
                        at for at in matches if at not in found.values() and _units_agree(header[at], self.title(name))
                    ]
                if len(matches) > 1 and name not in self.optional:
                    numbers = listing(str(position + 1) for position in matches)
                    raise DataError(
                        f"{place}: duplicate header: "
                        f"columns {numbers} ({quoted(header[p] for p in matches)}) could each "
                        f"be '{name}'\n  help: rename or remove all but one"
                    )
                if len(matches) == 1:
                    found[name], ranks[name] = matches[0], 2 * rank + matches[0] // width
        read = {at % width for at in found.values()}
        self.unread = [cell.strip()[:60] for at, cell in enumerate(header[:width]) if cell.strip() and at not in read]
        choice = self.choice(found)
        required = self.required_by(choice)
        shared = [name for name in (self.by, self.time, *self.time_parts) if name and name not in own]
        if absent := [n for n in dict.fromkeys(shared if self.is_partial else required + bound) if n not in found]:
            raise DataError(self.absence(absent, self.unread, place))
        found = {name: at for name, at in found.items() if self.is_partial or name in required or name in self.optional}
        self.located = {name: Match(ranks[name], header[at].strip()) for name, at in found.items()}
        if choice.taken and not self.is_partial:
            notes.append(taken_note(choice))
        renamed = [
            f"'{header[at].strip()}' as {name}" for name, at in found.items() if header[at].strip() != self.title(name)
        ]
        if renamed:
            notes.append(Kind.RENAMED(columns=f"column{('s' if len(renamed) > 1 else '')} {listing(renamed)}"))
        return {name: at % width for name, at in found.items()}

    def absence(self, absent: list[str], others: Sequence[str], place: str) -> str:
        name = absent[0]
        near = nearest(self.title(name), others, 3)
        lines = [f"{place}: there is no column {quoted(map(self.title, absent), 'or')}"]
        if others:
            lines.append(f"  the {'nearest' if near else 'other'} names are {quoted(near or others)}")
        if others and all(re.fullmatch(r"[-+]?[\d.,:/ T-]+(e[-+]?\d+)?", cell) for cell in others):
            names = option("names", ",".join(self.required[:4]))
            lines.append(f"  help: if the file has no header, name its columns with {names}")
        elif name != self.by:
            lines.append(
                f"  help: {self.advice(name, near[0] if near else others[0] if len(others) == 1 else 'Its title')}"
            )
        return "\n".join(lines)

    def advice(self, name: str, title: str) -> str:
        """Says how to have the column with this title read under that name."""
        return f"to read another column, use {option('columns', {name: title})}"


def taken_note(choice: Choice) -> Finding:
    return Kind.TAKEN(names=quoted(dict.fromkeys(name.partition("[")[0] for name in choice.taken)))
