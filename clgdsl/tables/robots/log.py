"""What every kind of log is: topics with fields, whose messages come in one pass."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from clgdsl.findings import Finding

TIME = "timestamp"
# By topic, and then by field.
Block = dict[str, dict[str, pa.Array]]


class Contents(NamedTuple):
    """`types` has each field's. The elements of a list stand under one name, as in ranges[]."""

    rows: int
    types: dict[str, str]

    def has(self, field: str) -> bool:
        ways = (re.sub(r"\[\d+\]", "[]", field, count=count) for count in range(field.count("[") + 1))
        return "[]" not in field and any(own in self.types for own in (field, *ways))


class Log(ABC):
    """`findings` say whether it was cut off or damaged."""

    def __init__(self, path: Path) -> None:
        self.path, self.findings = path, list[Finding]()

    @abstractmethod
    def contents(self, topics: Collection[str] | None = None) -> dict[str, Contents]:
        """Describes at least those of these topics that it has. With None, it describes all."""

    @abstractmethod
    def blocks(self, fields: Mapping[str, Sequence[str]]) -> Iterator[Block]:
        """Decodes these topics alone. Times come typed, with their unit."""

    def titles(self) -> list[str]:
        return [f"{topic}/{field}" for topic, own in self.contents().items() for field in own.types]
