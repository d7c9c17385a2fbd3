"""Reads the whole messages of a bag that was cut off, which rosbags refuses for its lack of an index."""

import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.rosbag1.reader import Header, RecordType, decompressors, read_bytes, read_uint32
from rosbags.rosbag2.storage_mcap import McapReader

from clgdsl.tables.robots.database import MendedDatabase, needs_mending

MCAP_MAGIC, MCAP_CHUNK = b"\x89MCAP0\r\n", 6
# Of an MCAP record's kind and size, and of an uncompressed chunk's fields before its records.
RECORD_HEAD, CHUNK_HEAD = 9, 40


def bag_files(path: Path) -> list[Path]:
    files = [*path.glob("*.mcap"), *path.glob("*.db3")] if path.is_dir() else [path]
    return sorted(files, key=lambda own: re.sub(r"\d+", lambda digits: digits[0].zfill(20), own.name))


def unfinished_readers(path: Path) -> list[Any]:
    """Gives a reader for each of the bag's files, in their order."""
    if path.suffix == ".bag":
        return [_UnindexedBag(path)]
    files = bag_files(path)
    readers = list(map(rosbag2.Reader, files))
    for file, reader in zip(files, readers, strict=True):
        if file.suffix == ".mcap":
            reader.storage = _UnindexedMcap(file)
        elif needs_mending(file):
            reader.storage = MendedDatabase(file)
    return readers


class _Record(NamedTuple):
    header: Header
    data: bytes
    # The file or the chunk that it lies in, and where.
    source: BinaryIO
    start: int


class _UnindexedBag(rosbag1.Reader):
    def open(self) -> None:
        file, found, counts = self.path.open("rb"), {}, Counter[int]()
        for header, _, source, start in _records(file):
            if header.get_uint8("op") == RecordType.CONNECTION:
                self.bio = source
                source.seek(start)
                found[header.get_uint32("conn")] = self.read_connection()
            elif header.get_uint8("op") == RecordType.MSGDATA:
                counts[header.get_uint32("conn")] += 1
        self.bio, self.connections = file, [own._replace(msgcount=counts[key]) for key, own in found.items()]

    def messages(self, connections: Collection[Any] = (), start: Any = None, stop: Any = None) -> Any:
        assert self.bio
        wanted = {own.id: own for own in connections}
        for header, data, *_ in _records(self.bio):
            if header.get_uint8("op") == RecordType.MSGDATA and (own := wanted.get(header.get_uint32("conn"))):
                yield own, header.get_time("time"), data


def _records(file: BinaryIO) -> Iterator[_Record]:
    file.seek(0)
    file.readline()
    return _until_the_end(file)


def _until_the_end(source: BinaryIO) -> Iterator[_Record]:
    with suppress(rosbag1.ReaderError):
        while True:
            start, header, size = source.tell(), Header.read(source), read_uint32(source)
            if header.get_uint8("op") != RecordType.CHUNK:
                yield _Record(header, read_bytes(source, size), source, start)
            # The records of an uncompressed chunk simply follow, even if it was never closed.
            elif (compression := header.get_string("compression")) != "none":
                if not size:
                    return
                yield from _until_the_end(io.BytesIO(decompressors[compression](read_bytes(source, size))))


class _UnindexedMcap(McapReader):
    def open(self) -> None:
        self.bio = file = self.path.open("rb")
        size, counts = file.seek(0, io.SEEK_END), Counter[int]()
        self.stretches = [(len(MCAP_MAGIC), end := self._whole_records(len(MCAP_MAGIC), size))]
        file.seek(end)
        head = file.read(RECORD_HEAD + CHUNK_HEAD)
        # A chunk that was cut off still has whole records, if it names no compression.
        if len(head) == RECORD_HEAD + CHUNK_HEAD and head[0] == MCAP_CHUNK and not any(head[-12:-8]):
            self.stretches.append((file.tell(), self._whole_records(file.tell(), size)))
        for stretch in self.stretches:
            self.data_start, self.data_end = stretch
            self.meta_scan()
            counts.update(self.statistics.channel_message_counts if self.statistics else {})
        self.connections = [own._replace(msgcount=counts[own.id]) for own in self.connections]

    def messages(self, connections: Collection[Any], start: Any = None, stop: Any = None) -> Any:
        for stretch in self.stretches:
            self.data_start, self.data_end = stretch
            yield from self.messages_scan(connections)

    def _whole_records(self, start: int, size: int) -> int:
        assert self.bio
        while True:
            self.bio.seek(start)
            if (end := start + RECORD_HEAD + int.from_bytes(self.bio.read(RECORD_HEAD)[1:], "little")) > size:
                return start
            start = end
