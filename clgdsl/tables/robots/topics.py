"""Tells a robot's log by its first bytes, and makes a table of each of its topics that the model reads."""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from clgdsl.errors import DataError
from clgdsl.findings import Finding
from clgdsl.tables.cells import Cells, Places
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.robots.log import TIME, Block, Contents, Log
from clgdsl.tables.typed import typed_cells
from clgdsl.wording import option, quoted

KINDS = {
    b"ULog\x01\x12\x35": "a PX4 log",
    b"#ROSBAG V": "a ROS 1 bag",
    b"\x89MCAP0": "a ROS 2 bag",
    b"SQLite format 3": "a ROS 2 bag",
}


def kind_of_log(data: object) -> str:
    """Says in words what it is, if it is a robot's log."""
    if not isinstance(data, str | os.PathLike):
        return ""
    if os.path.isdir(data := _bag_of_metadata(Path(data))):
        return "a ROS 2 bag" * any(
            own.endswith((".mcap", ".db3", ".db3.zstd", ".mcap.zstd")) for own in os.listdir(data)
        )
    if not (os.path.isfile(data) and os.access(data, os.R_OK)):
        return ""
    with open(data, "rb") as file:
        start = file.read(16)
    is_other_database = start.startswith(b"SQLite") and data.suffix != ".db3"
    return "" if is_other_database else next((kind for mark, kind in KINDS.items() if start.startswith(mark)), "")


def open_log(path: Path) -> Log:
    try:
        if "PX4" in (kind := kind_of_log(path)):
            from clgdsl.tables.robots.ulog import ULog

            return ULog(path)
        from clgdsl.tables.robots.bag import Bag
    except ImportError as error:
        raise DataError(
            f"{path} is {kind}, which needs {error.name}\n  help: install the extra clgdsl[robots]"
        ) from None
    return Bag(_bag_of_metadata(path))


def _bag_of_metadata(path: Path) -> Path:
    return path.parent if path.name == "metadata.yaml" and path.is_file() else path


class Topic:
    """`fields` has the field for each title that it offers. One pass over the log fills every topic's `waiting`."""

    def __init__(self, log: Log, topic: str, rows: int, fields: dict[str, str]) -> None:
        self.log, self.topic, self.rows, self.fields = log, topic, rows, fields
        self.name, self.waiting = f"{log.path}, {topic}", deque[dict[str, pa.Array]]()
        self.passing: Iterator[None] = iter(())

    def cells(self, wanted: WantedColumns, notes: list[Finding]) -> Iterator[Cells]:
        header, done = list(self.fields), 0
        titles = {name: header[at] for name, at in wanted.locate(header, self.name, notes).items()}
        while done < self.rows and (self.waiting or next(self.passing, False) is None):
            if self.waiting:
                block = self.waiting.popleft()
                columns = {
                    name: _typed(block[self.fields[title]], name == wanted.time) for name, title in titles.items()
                }
                count = len(block[TIME])
                yield typed_cells(columns, titles, Places(self.name, "message", done + 1 + np.arange(count)))
                done += count


def topics_of(log: Log, wanted: WantedColumns, is_alone: bool) -> list[Topic]:
    """A title names its topic before a slash. A field's name will do if the log `is_alone`, with no other tables."""
    sources = wanted.columns.formulas[str(wanted.time)].origins if wanted.computed_time else [wanted.time]
    shared = wanted.titles_of(own for own in (wanted.by, *sources) if own)
    titles = [title for title in wanted.titles_of([*wanted.required, *wanted.titles]) if title not in shared]
    titles = [title for title in titles if is_alone or "/" in title]
    named = [title.rpartition("/")[0] for title in titles]
    contents, chosen = log.contents(named if all(named) else None), dict[str, dict[str, str]]()
    for title, topic in zip(titles, named, strict=True):
        field = title.rpartition("/")[2]
        having = [own for own in contents if contents[own].has(field) and topic.strip("/") in ("", own.strip("/"))]
        if having[1:]:
            raise DataError(
                f"{log.path}: the topics {quoted(having)} each have '{field}'\n"
                f"  help: put the topic's name before it, as in {option('columns', {title: f'{having[0]}/{field}'})}"
            )
        chosen |= {own: chosen.get(own, {}) | {title: field} for own in having}
    topics = [
        Topic(log, name, contents[name].rows, fields | _shared_fields(contents[name], shared, wanted))
        for name, fields in sorted(chosen.items())
    ]
    passing = _shared_out(log.blocks({own.topic: list({TIME, *own.fields.values()}) for own in topics}), topics)
    for table in topics:
        table.passing = passing
    return topics


def _shared_fields(contents: Contents, titles: list[str], wanted: WantedColumns) -> dict[str, str]:
    """The topic's own time serves under whatever name the model's has."""
    own = {} if wanted.computed_time or wanted.time in wanted.titles else {str(wanted.time): TIME}
    return {TIME: TIME} | own | {title: title for title in titles if contents.has(title)}


def _shared_out(blocks: Iterator[Block], topics: list[Topic]) -> Iterator[None]:
    for block in blocks:
        for topic in (own for own in topics if own.topic in block):
            topic.waiting.append(block[topic.topic])
        yield


def _typed(column: pa.Array, is_the_time: bool) -> pa.Array:
    """To a formula, a time is the whole number that the log has."""
    return column.cast(pa.int64()) if pa.types.is_temporal(column.type) and not is_the_time else column
