"""Looks labels up in the model's lists and in tables with keys, and keeps count of those that are in none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import repeat

import numpy as np

from clgdsl.compiler.builtins.labels import Listing
from clgdsl.compiler.graph.grid import Grid
from clgdsl.compiler.graph.nodes import Node
from clgdsl.findings import Finding, Kind
from clgdsl.tables.labels import Labels
from clgdsl.wording import counted, listing

Key = tuple[float, ...]
# How many rows had each key that the list or table of this name lacks.
Unlisted = Counter[tuple[str, Key]]


class Lookups:
    def __init__(self, tables: Mapping[str, Grid]) -> None:
        self.tables = tables
        self._places: dict[Listing, dict[Key, float]] = {}

    def __deepcopy__(self, copies: object) -> "Lookups":
        return self

    def places(self, node: Node) -> dict[Key, float]:
        """Maps each key that a "place" node can find to its place."""
        if (listed := node.detail) not in self._places:
            keys = self.tables[listed.table].values[:, : len(node.args)] if listed.table else np.c_[listed.codes,]
            self._places[listed] = {tuple(key): float(place) for place, key in enumerate(keys.tolist())}
        return self._places[listed]

    def column(self, node: Node) -> np.ndarray:
        """Returns the values among which a "listed" node picks."""
        table, column = node.detail
        return self.tables[table].values[:, column]

    def evaluate(self, node: Node, operands: Sequence[np.ndarray], unlisted: Unlisted) -> np.ndarray:
        """Computes either node on many rows. A gap or a failure passes on, and a key that is not listed makes a gap."""
        fault = sum(np.where(np.isfinite(operand), 0.0, np.abs(operand)) for operand in operands)
        if node.op == "listed":
            return self.column(node)[np.where(fault == 0, operands[0], 0).astype(int)] + fault
        keys = list(zip(*(operand.tolist() for operand in operands), strict=True))
        places = np.fromiter(map(self.places(node).get, keys, repeat(math.nan)), float, len(keys))
        unlisted.update((node.detail.subject, keys[row]) for row in np.flatnonzero(np.isnan(places) & (fault == 0)))
        return np.where(fault == 0, places, fault)


def unlisted_findings(unlisted: Unlisted, labels: Labels) -> list[Finding]:
    findings, codes = [], list({code for _, key in unlisted for code in key})
    texts = dict(zip(codes, labels.texts(codes), strict=True))
    by_count = sorted(unlisted.items(), key=lambda item: (-item[1], item[0]))
    for subject in sorted({subject for subject, _ in unlisted}):
        counts = {key: count for (own, key), count in by_count if own == subject}
        named = (f"{' with '.join(repr(texts[code]) for code in key)} ({count:,})" for key, count in counts.items())
        findings.append(Kind.UNLISTED(subject=subject, count=counted(sum(counts.values()), "row"), some=listing(named)))
    return findings
