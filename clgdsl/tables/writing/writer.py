"""Writes tables as CSV, JSON Lines or Parquet."""

import gzip
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.errors import OptionError
from clgdsl.files import whole_file
from clgdsl.tables.cells import flags, from_numpy, is_text
from clgdsl.tables.numbers import NUMBER_LIKE
from clgdsl.tables.writing.continued import GrowingFile

Columns = dict[str, np.ndarray | pa.Array]
FORMATS = {".parquet": "parquet", ".pq": "parquet", ".jsonl": "jsonl", ".ndjson": "jsonl", ".tsv": "tsv"}
UNWRITTEN = (".xlsx", ".xls", ".json", ".png", ".pdf", ".svg", ".clg")
ROWS_AT_ONCE = 1 << 15
NUMBERS = (pa.int64(), pa.float64())


def format_of(path: Path | None) -> str:
    suffix = "" if path is None else Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in UNWRITTEN:
        raise OptionError(f"cannot write a table as {suffix}; end the name with .csv, .tsv, .parquet or .jsonl")
    return FORMATS.get(suffix, "csv")


@contextmanager
def table_file(path: Path | None, series_column: str | None = None) -> Iterator["TableWriter"]:
    kind = format_of(path)
    with whole_file(path) as file, ExitStack() as stack:
        target: IO[bytes] = file
        if path and path.suffix.lower() == ".gz":
            target = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
        spool = stack.enter_context(tempfile.TemporaryFile()) if kind == "parquet" else None
        writer = TableWriter(spool or target, kind, series_column)
        yield writer
        if spool:
            writer.finish_parquet(spool, target)


def typed(column: np.ndarray | pa.Array, name_like: bool = False) -> pa.Array:
    """Text that is nothing but plain numbers becomes numbers, unless it names something."""
    if isinstance(column, np.ndarray):
        return from_numpy(column)
    if is_text(column) and not name_like:
        for kind in NUMBERS:
            with suppress(pa.ArrowInvalid):
                return column.cast(kind)
    return column


class TableWriter:
    def __init__(
        self, file: IO[bytes] | GrowingFile, kind: str, series_column: str | None, has_header: bool = False
    ) -> None:
        self.file, self.kind, self.series_column, self.has_header = file, kind, series_column, has_header
        # A Parquet column has one type, which is known only at the end. Until then its parts are spooled.
        self.types: dict[str, set[pa.DataType]] = {}
        self.parts = 0

    def write(self, columns: Columns) -> None:
        for start in range(0, len(next(iter(columns.values()))), ROWS_AT_ONCE):
            parts = {name: column[start : start + ROWS_AT_ONCE] for name, column in columns.items()}
            arrays = {name: from_numpy(part) if isinstance(part, np.ndarray) else part for name, part in parts.items()}
            {"parquet": self._parquet, "jsonl": self._json_lines}.get(self.kind, self._delimited)(arrays)
        self.file.flush()

    def finish_parquet(self, spool: IO[bytes], target: IO[bytes]) -> None:
        import pyarrow.parquet

        def common(types: set[pa.DataType]) -> pa.DataType:
            return next(iter(types)) if len(types) == 1 else pa.float64() if types == set(NUMBERS) else pa.string()

        schema = pa.schema({name: common(types) for name, types in self.types.items()})
        spool.seek(0)
        with pyarrow.parquet.ParquetWriter(target, schema) as parquet:
            for _ in range(self.parts):
                parquet.write_table(pa.ipc.open_stream(spool).read_all().cast(schema))

    def _parquet(self, arrays: dict[str, pa.Array]) -> None:
        for name, array in arrays.items():
            self.types.setdefault(name, set()).add(typed(array, name == self.series_column).type)
        table = pa.table(arrays)
        with pa.ipc.new_stream(self.file, table.schema) as stream:
            stream.write_table(table)
        self.parts += 1

    def _json_lines(self, arrays: dict[str, pa.Array]) -> None:
        arrays = {name: typed(array, name == self.series_column) for name, array in arrays.items()}
        lists = [
            (_as_text(array) if pa.types.is_temporal(array.type) else _finite(array)).to_pylist()
            for array in arrays.values()
        ]
        lines = (
            json.dumps(dict(zip(arrays, row, strict=True)), ensure_ascii=False, default=str)
            for row in zip(*lists, strict=True)
        )
        self.file.write("".join(f"{line}\n" for line in lines).encode())

    def _delimited(self, arrays: dict[str, pa.Array]) -> None:
        delimiter = "\t" if self.kind == "tsv" else ","
        if not self.has_header:
            self.file.write(delimiter.join(_inert(name, delimiter) for name in arrays).encode() + b"\n")
            self.has_header = True
        count = len(next(iter(arrays.values())))
        texts = [_inert_column(array, delimiter) if is_text(array) else _as_text(array) for array in arrays.values()]
        lines = pc.binary_join_element_wise(*texts, _repeated(delimiter, count), null_handling="replace")
        lines = pc.binary_join_element_wise(lines, _repeated("", count), _repeated("\n", count))
        _, offsets, data = lines.buffers()
        self.file.write(data[: int(np.frombuffer(offsets, np.int32)[count])])


def _finite(array: pa.Array) -> pa.Array:
    """JSON has no infinity, so the sd of an undetermined state is null, as its mean is."""
    return pc.if_else(pc.is_finite(array), array, None) if pa.types.is_floating(array.type) else array


def _as_text(array: pa.Array) -> pa.Array:
    """Arrow would write a duration as a bare count of its unit. As hours, minutes and seconds it reads back."""
    if not pa.types.is_duration(array.type):
        return array.cast(pa.string())
    digits = {"s": 0, "ms": 3, "us": 6, "ns": 9}[array.type.unit]

    def spelled(ticks: int) -> str:
        seconds, fraction = divmod(abs(ticks), 10**digits)
        clock = f"{'-' if ticks < 0 else ''}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return clock + f".{fraction:0{digits}}".rstrip("0").removesuffix(".")

    return pa.array(
        [None if ticks is None else spelled(ticks) for ticks in array.cast(pa.int64()).to_pylist()], pa.string()
    )


def _repeated(text: str, count: int) -> pa.Array:
    offsets = np.arange(count + 1, dtype=np.int32) * len(text)
    return pa.StringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(text.encode() * count))


def _inert(text: str, delimiter: str) -> str:
    """A cell that a spreadsheet shows as text: an apostrophe goes before what it would run as a formula."""
    is_number = NUMBER_LIKE.fullmatch(text) and "n" not in text.lower()
    text = f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else text
    needs_quotes = any(mark in text for mark in (delimiter, '"', "\n", "\r", ";"))
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _inert_column(column: pa.Array, delimiter: str) -> pa.Array:
    column = column.cast(pa.string())
    if not flags(pc.match_substring_regex(column, r'^[-=+@]|[,;"\t\r\n]')).any():
        return column
    encoded = column.dictionary_encode()
    texts = [_inert(text, delimiter) for text in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices)
