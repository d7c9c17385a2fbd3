"""Reads a ROS 1 or ROS 2 bag with rosbags, in blocks of messages."""

import re
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import apsw
import numpy as np
import pyarrow as pa
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.highlevel.anyreader import ReaderErrors
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore

from clgdsl.errors import DataError
from clgdsl.findings import Kind
from clgdsl.tables.cells import from_numpy
from clgdsl.tables.robots.chunks import ChunkedBag
from clgdsl.tables.robots.database import needs_mending
from clgdsl.tables.robots.log import TIME, Block, Contents, Log
from clgdsl.tables.robots.unfinished import bag_files, unfinished_readers

BLOCK_MESSAGES = 1 << 14
# The elements of a longer array are listed under one name.
MOST_LISTED = 64
STAMP = "header.stamp.sec", "header.stamp.nanosec"
DAMAGE = (
    AnyReaderError,
    *ReaderErrors,
    apsw.Error,
    struct.error,
    OSError,
    RuntimeError,
    ValueError,
    TypeError,
    KeyError,
)


class Bag(Log):
    reader: Any = None

    def contents(self, topics: Collection[str] | None = None) -> dict[str, Contents]:
        with self._explaining():
            self.reader = self.reader or self._opened()
        rows, types = Counter[str](), {}
        for own in self.reader.connections:
            rows[own.topic] += own.msgcount
            types[own.topic] = dict(self._fields("", (Nodetype.NAME, own.msgtype))) | {TIME: "time"}
        return {topic: Contents(rows[topic], types[topic]) for topic in sorted(types)}

    def blocks(self, fields: Mapping[str, Sequence[str]]) -> Iterator[Block]:
        contents, reader = self.contents(), self.reader
        decoders = {topic: _Decoder(own, contents[topic]) for topic, own in fields.items()}
        connections = [own for own in reader.connections if own.topic in fields]
        decode = reader.typestore.deserialize_cdr if reader.is2 else reader.typestore.deserialize_ros1
        with self._explaining(), closing(reader):
            messages, self.reader = reader.messages(connections), None
            while True:
                # A tuple for each message would keep the garbage collector as busy as the decoder.
                cells: dict[str, list[Any]] = {topic: [] for topic in fields}
                for connection, recorded, raw in islice(messages, BLOCK_MESSAGES):
                    topic = connection.topic
                    cells[topic] += recorded, *decoders[topic].values(decode(raw, connection.msgtype))
                if not any(cells.values()):
                    return
                yield {topic: decoders[topic].columns(own) for topic, own in cells.items() if own}

    def _opened(self) -> AnyReader:
        if self.path.is_file() and self.path.suffix not in (".bag", ".mcap", ".db3"):
            raise DataError(f"{self.path} is a bag, so its name must end in .bag for ROS 1, or .mcap for ROS 2")
        try:
            if not any(map(needs_mending, bag_files(self.path))):
                return self._reader_of([self.path], [ChunkedBag(self.path)] if self.path.suffix == ".bag" else None)
        except (AnyReaderError, FileNotFoundError, TypeError):
            # A recorder that was stopped short leaves no index, or no metadata.
            if not bag_files(self.path):
                raise
        readers = unfinished_readers(self.path)
        self.findings.append(Kind.LOG_CUT_OFF(log=self.path))
        return self._reader_of([own.path for own in readers], readers)

    @staticmethod
    def _reader_of(paths: list[Path], readers: list[Any] | None = None) -> AnyReader:
        # Older ROS 2 bags have no definitions of their types.
        reader = AnyReader(paths, default_typestore=get_typestore(Stores.LATEST))
        reader.readers = readers or reader.readers
        reader.open()
        return reader

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise DataError(f"cannot read {self.path}: {error}") from None

    def _fields(self, name: str, kind: tuple) -> Iterator[tuple[str, str]]:
        """Lists the numbers and texts within a field, with their types."""
        node, detail = kind
        if node is Nodetype.BASE:
            yield name, detail[0]
        elif node is Nodetype.NAME:
            for part, own in self.reader.typestore.fielddefs.get(detail, ((), ()))[1]:
                yield from self._fields(f"{name}.{part}" if name else part, own)
        else:
            for index in range(detail[1]) if node is Nodetype.ARRAY and detail[1] <= MOST_LISTED else [""]:
                yield from self._fields(f"{name}[{index}]", detail[0])


class _Decoder:
    """Takes some fields from one topic's messages."""

    def __init__(self, fields: Sequence[str], contents: Contents) -> None:
        self.fields = [field for field in fields if field != TIME]
        self.is_stamped = None if set(STAMP) <= contents.types.keys() else False
        paths = self.fields + list(STAMP) * (self.is_stamped is None)
        self.width = 1 + len(paths)
        self.values: Callable[[Any], Sequence[Any]]
        if len(paths) > 1 and not any("[" in path for path in paths):
            self.values = attrgetter(*paths)
        else:
            getters = list(map(_getter, paths))
            self.values = lambda message: [get(message) for get in getters]

    def columns(self, cells: list[Any]) -> dict[str, pa.Array]:
        """`cells` has each message's time of recording, and then its values."""
        recorded, *columns = (cells[at :: self.width] for at in range(self.width))
        times = np.array(recorded, np.int64)
        if self.is_stamped is not False:
            stamps = np.array(columns[-2], np.int64) * 10**9 + np.array(columns[-1], np.int64)
            # Some drivers leave their headers empty.
            self.is_stamped = self.is_stamped or bool(stamps.any())
            times = stamps if self.is_stamped else times
        found = {field: _as_arrow(own) for field, own in zip(self.fields, columns, strict=False)}
        return found | {TIME: from_numpy(times).cast(pa.timestamp("ns", "UTC"))}


def _getter(path: str) -> Callable[[Any], Any]:
    """An element past the end of its list is missing."""
    parts = re.findall(r"\[(\d+)\]|\.?([^[]+)", path)
    steps: list[Callable[[Any], Any]] = [itemgetter(int(index)) if index else attrgetter(name) for index, name in parts]

    def get(value: Any) -> Any:
        try:
            for step in steps:
                value = step(value)
        except IndexError:
            return None
        return value

    return get


def _as_arrow(values: list[Any]) -> pa.Array:
    if any(isinstance(value, str) for value in values[:1]) or (array := np.array(values)).dtype.kind in "OU":
        return pa.array([getattr(value, "item", lambda value=value: value)() for value in values])
    return from_numpy(array * 1 if array.dtype == bool else array)
