"""Reads a PX4 log with pyulog."""

import io
import re
import struct
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pyarrow as pa
import pyulog

from clgdsl.errors import DataError
from clgdsl.findings import Kind
from clgdsl.tables.cells import from_numpy
from clgdsl.tables.robots.log import TIME, Block, Contents, Log

# A message begins with its size and its kind.
HEADER_BYTES = 3


class _File(io.BufferedReader):
    """Notes whether it ends inside a message, which pyulog does not tell."""

    is_cut_off = False

    def read(self, size: Any = -1, read: Any = io.BufferedReader.read) -> bytes:
        if len(content := read(self, size)) < size:
            self.is_cut_off |= bool(content) or size != HEADER_BYTES
        return content


class ULog(Log):
    def contents(self, topics: Collection[str] | None = None) -> dict[str, Contents]:
        names = None if topics is None else [*topics, *(re.sub(r"_\d+$", "", topic) for topic in topics)]
        try:
            # pyulog prints what it finds amiss.
            with _File(io.FileIO(self.path)) as file, redirect_stdout(io.StringIO()):
                log = pyulog.ULog(file, names)
        except (getattr(pyulog.core, "ULogException", TypeError), struct.error, KeyError, ValueError) as error:
            raise DataError(f"cannot read {self.path}: {error}") from None
        self.findings = [Kind.LOG_CUT_OFF(log=self.path)] * file.is_cut_off
        self.findings += [Kind.LOG_DAMAGED(log=self.path)] * log.file_corruption
        self.topics = {own.name + f"_{own.multi_id}" * bool(own.multi_id): own.data for own in log.data_list}
        return {
            topic: Contents(len(data[TIME]), {f: _type(f, own) for f, own in data.items() if "_padding" not in f})
            for topic, data in self.topics.items()
        }

    def blocks(self, fields: Mapping[str, Sequence[str]]) -> Iterator[Block]:
        def column(field: str, values: np.ndarray) -> pa.Array:
            is_time = _type(field, values) == "time"
            return from_numpy(values.astype(np.int64)).cast(pa.duration("us")) if is_time else from_numpy(values)

        yield {
            topic: {field: column(field, self.topics[topic][field]) for field in own} for topic, own in fields.items()
        }


def _type(field: str, values: np.ndarray) -> str:
    """PX4 counts all its times in microseconds, and `timestamp_sample` is the commonest after the topic's own."""
    return "time" if field.startswith(TIME) and values.dtype == np.uint64 else values.dtype.name
