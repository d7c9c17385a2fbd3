"""Reads a Parquet file, or a folder of them in their right order."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clgdsl.errors import DataError
from clgdsl.findings import Finding, Kind
from clgdsl.tables.cells import Cells, Places, is_text
from clgdsl.tables.headers import WantedColumns
from clgdsl.tables.typed import typed_cells

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
PARQUET_ROWS = 1 << 15
# Arrow and Spark put one in the name of each part that they add.
UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


def read_parquet_folder(folder: Path, wanted: WantedColumns, notes: list[Finding]) -> Iterator[Cells]:
    for number, path in enumerate(_in_order(parquet_files(folder), wanted, notes)):
        yield from read_parquet(path, str(path), wanted, notes if number == 0 else [])


def parquet_files(folder: Path) -> list[Path]:
    """Lists the parts by name, comparing numbers as numbers. As in Arrow, a leading _ or . hides a name."""
    paths = [path for path in folder.rglob("*") if path.suffix in (".parquet", ".pq") and path.is_file()]
    paths = [path for path in paths if not any(part.startswith(("_", ".")) for part in path.relative_to(folder).parts)]
    if not paths:
        raise DataError(f"{folder} is a folder with no Parquet files in it")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _in_order(paths: list[Path], wanted: WantedColumns, notes: list[Finding]) -> list[Path]:
    """Where names differ only by a random part, sorts the files by their first times."""
    if len({path.with_name(UUID.sub("", path.name)) for path in paths}) == len(paths):
        return paths
    if wanted.time and not wanted.time_parts:
        firsts = {path: next(read_parquet(path, str(path), wanted, []), None) for path in paths}
        times = {path: cells.columns.get(wanted.time, pa.nulls(1))[0] for path, cells in firsts.items() if cells}
        kinds = {time.type if time.is_valid and not is_text(time) else None for time in times.values()}
        if len(kinds) == 1 and None not in kinds:
            notes.append(Kind.PARTS_BY_TIME(time=wanted.title(wanted.time)))
            return sorted(times, key=lambda path: times[path].as_py())
    raise DataError(
        f"{paths[0].parent}: the names of the Parquet files do not give their order\n"
        "  help: number the files, or give the model a time column of numbers or timestamps"
    )


def read_parquet(file: object, name: str, wanted: WantedColumns, notes: list[Finding]) -> Iterator[Cells]:
    with _opened(file) as parquet:
        header = parquet.schema_arrow.names
        # A partitioned data set keeps a column's value in a folder's name, as in vehicle=17/.
        pairs = (map(unquote, part.split("=", 1)) for part in Path(name).parent.parts if "=" in part)
        in_path = {key: None if value == NO_PARTITION else value for key, value in pairs if key not in header}
        header = [*header, *in_path]
        titles = {known: header[position] for known, position in wanted.locate(header, name, notes).items()}
        done = 0
        for batch in parquet.iter_batches(PARQUET_ROWS, columns=sorted(set(titles.values()) - set(in_path))):
            count = batch.num_rows
            columns = {
                known: [in_path[title]] * count if title in in_path else batch[title] for known, title in titles.items()
            }
            yield typed_cells(columns, titles, Places(name, "row", done + 1 + np.arange(count)), batch.schema)
            done += count


def _opened(file: object) -> Any:
    """Old INT96 times are read in nanoseconds, unless one lies outside their range and would wrap around."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")
    old = [column.path for column in parquet.schema if column.physical_type == "INT96" and "." not in column.path]
    years = [pc.min_max(pc.year(column)).as_py() for column in parquet.read(old).columns] if old else []
    if old and all((own["min"] or 1970) > 1677 and (own["max"] or 1970) < 2262 for own in years):
        return pyarrow.parquet.ParquetFile(file)
    return parquet
