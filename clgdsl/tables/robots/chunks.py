"""Reads a ROS 1 bag a few chunks at a time, since rosbags would hold an entry for each of its messages."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from rosbags import rosbag1
from rosbags.rosbag1.reader import ChunkInfo, IndexData


class ChunkedBag(rosbag1.Reader):
    def open(self) -> None:
        super().open()
        self.connections = [
            own._replace(msgcount=sum(chunk.connection_counts.get(own.id, 0) for chunk in self.chunk_infos))
            for own in self.connections
        ]

    def read_index_data(self, pos: int, indexes: dict[int, list[IndexData]]) -> None:
        """Leaves the chunk's index until its messages are wanted."""

    def messages(self, connections: Collection[Any] = (), start: Any = None, stop: Any = None) -> Any:
        assert self.bio
        for group in _overlapping(self.chunk_infos):
            indexes = defaultdict[int, list[IndexData]](list)
            for info in group:
                self.bio.seek(self.chunks[info.pos].datapos + self.chunks[info.pos].datasize)
                for _ in info.connection_counts:
                    super().read_index_data(info.pos, indexes)
            self.indexes = {own.id: sorted(indexes[own.id]) for own in connections}
            yield from super().messages(connections)


def _overlapping(chunks: list[ChunkInfo]) -> Iterator[list[ChunkInfo]]:
    """Groups the chunks whose times overlap, so that messages still come in the order of their times."""
    group, end = list[ChunkInfo](), 0
    for chunk in sorted(chunks, key=lambda own: own.start_time):
        if group and chunk.start_time >= end:
            yield group
            group = []
        group.append(chunk)
        end = max(end, chunk.end_time)
    yield group
