"""What the user can say about a table, to override each guess."""

import codecs
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from clgdsl.compiler.program import SECONDS_PER_UNIT
from clgdsl.errors import OptionError
from clgdsl.wording import choices, did_you_mean

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
TIME_UNITS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, **SECONDS_PER_UNIT}


@dataclass
class TableOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[Any] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    footer: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    time_unit: str | None = None

    @staticmethod
    def of(given: Mapping[str, Any]) -> "TableOptions":
        known = [option.name for option in fields(TableOptions)]
        for name in given.keys() - known:
            guess = did_you_mean(name, [*known, "method", "particles", "params", "seed", "iterations"])
            raise OptionError(f"there is no option '{name}'; {guess}".rstrip("; "))
        return TableOptions(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        self.missing = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        self.names = [name.strip() for name in self.names.split(",")] if isinstance(self.names, str) else self.names
        if self.delimiter is not None:
            self.delimiter = DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n\0':
                raise OptionError(f"--delimiter takes one character, 'tab' or 'space', but it is {self.delimiter!r}")
        for name, allowed in (
            ("decimal", [".", ","]),
            ("date_order", ["dmy", "mdy", "ymd"]),
            ("time_unit", list(TIME_UNITS)),
        ):
            if (value := getattr(self, name)) is not None and value not in allowed:
                advice = "use '.' or ','" if name == "decimal" else choices(str(value), allowed)
                raise OptionError(f"--{name.replace('_', '-')} cannot be '{value}'; {advice}")
        for name, least in (("header", 1), ("footer", 0)):
            if (value := getattr(self, name)) is not None and (not isinstance(value, int) or value < least):
                raise OptionError(f"--{name} must be a whole number, {least} or more, but it is {value!r}")
        try:
            if self.encoding:
                "".encode(codecs.lookup(self.encoding).name)
        except LookupError:
            raise OptionError(f"there is no encoding '{self.encoding}'; try utf-8, utf-16 or cp1252") from None
        try:
            if self.timezone:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise OptionError(f"there is no time zone '{self.timezone}'; write it like Europe/Rome") from None
