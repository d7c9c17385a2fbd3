"""Saves a filter's place to a file, and takes it up again. docs/limits.md describes the format."""

import io
import json
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from clgdsl.compiler.builtins.external import are_alike, probes
from clgdsl.engine.forward import Forward
from clgdsl.engine.job import Job
from clgdsl.errors import DataError, OptionError
from clgdsl.files import whole_file
from clgdsl.kernels.tensor import Tensor
from clgdsl.runs.diagnostics import readings
from clgdsl.runs.diagnostics.monitor import ARRAYS, TALLIES, LostTrack, Monitor, Tally
from clgdsl.runs.diagnostics.observability import Unobserved
from clgdsl.runs.filtering import Filtering
from clgdsl.runs.rows.computing import Computing
from clgdsl.runs.rows.recent import Recent
from clgdsl.runs.rows.stored import from_bytes, to_bytes
from clgdsl.runs.upgrades import upgrade_description, upgrade_times, upgraded
from clgdsl.tables.batch import Batch
from clgdsl.tables.grids import Tables
from clgdsl.tables.reader import Reader
from clgdsl.wording import option

FORMAT = "clgdsl checkpoint"
VERSION = 7
DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, RuntimeError)


@dataclass
class Processed:
    """How much data has been read and how much output written, each with its CRC-32."""

    rows: int = 0
    rows_crc: int = 0
    output_bytes: int = 0
    output_crc: int = 0
    output_columns: list[str] = field(default_factory=list)
    # Whether the data ended in a line with no line end, which is not counted.
    has_open_line: bool = False
    # Whether `rows_crc` has numbers or names that were read otherwise than they are now.
    has_other_rounding: bool = False
    recent: Recent = field(default_factory=Recent)
    # Rows that have been read and not filtered, since late ones may still precede them, by their logs.
    waiting: dict[str, Batch] = field(default_factory=dict)

    def count(self, batch: Batch) -> None:
        times = [batch.times.whole, batch.times.rest] if batch.times else []
        series, codes = batch.series()
        labels = np.array([zlib.crc32(name.encode(errors="replace")) for name in series])[codes]
        numbers = np.column_stack(
            [labels, *times, *(np.where(np.isnan(part), np.inf, part) for part in (batch.inputs, batch.values))]
        )
        self.recent.add(batch)
        self.rows += len(batch)
        self.rows_crc = zlib.crc32(np.ascontiguousarray(numbers + 0.0, dtype="<f8").tobytes(), self.rows_crc)


def identity(job: Job) -> dict[str, Any]:
    """What must be the same for a run to be the same run."""
    tables = {"tables": job.tables.digests} if job.tables and isinstance(job.tables, Tables) else {}
    functions = {"functions": probed} if (probed := job.model.kept("probes", lambda: probes(job.program.graph))) else {}
    return {"model": job.program.fingerprint, "by": job.by, **job.described(), **tables, **functions}


def _state_layout(forward: Forward) -> dict[str, np.ndarray]:
    """For each part of a filter's state, where its entries lie in the flat vector, from 1; 0 for a known zero.

    Files hold these parts as whole arrays, so the flat vector's layout is free to change.
    """
    numbered = forward.driver.unflatten(np.arange(1.0, len(forward.driver.blank) + 1))
    parts = forward.filter.named_parts(numbered.filter) | {"watch": numbered.watch, "attitudes": numbered.attitudes}
    layout = {}
    for (owner, *path), part in jax.tree.leaves_with_path(parts, is_leaf=lambda part: isinstance(part, Tensor)):
        places = part
        if isinstance(part, Tensor):
            cells = [np.broadcast_to(cell, part.width) for cell in part.cells]
            places = np.reshape(cells, (*part.shape, part.width))
        layout[owner.key + jax.tree_util.keystr(tuple(path))] = places.astype(np.int64)
    layout.pop("state.memo", None)
    return layout


def save(path: Path, filtering: Filtering, reader: Reader, computing: Computing, done: Processed) -> None:
    names = list(filtering.series.slots)
    series = filtering.series.array[: len(names)]
    monitor = asdict(filtering.monitor)
    monitor |= {name: monitor[name].tolist() for name in ARRAYS} | {"ess_least": min(monitor["ess_least"], 1e300)}
    unobserved = monitor.pop("unobserved")
    description = {
        "format": FORMAT,
        "version": VERSION,
        "run": identity(filtering.job),
        "done": {name: value for name, value in vars(done).items() if name not in ("recent", "waiting")},
        "waiting": list(done.waiting),
        "series": names,
        "failures": filtering.failures,
        "monitor": monitor,
        "reader": reader.conventions(),
    }
    states = np.hstack([np.zeros((len(series), 1)), series["state"]])
    arrays = {name: states[:, places] for name, places in _state_layout(filtering.forward).items()}
    arrays |= {name: series[name] for name in ("position", "recent_z", *readings.FIELDS)}
    if filtering.job.program.columns:
        arrays["memory"] = computing.series.of(names)["memory"]
    if unobserved:
        arrays |= {f"unobserved.{name}": part for name, part in unobserved._asdict().items()}
    if done.recent.batches:
        arrays["recent"] = done.recent.as_bytes()
    arrays |= {f"waiting {number}": to_bytes(batch) for number, batch in enumerate(done.waiting.values())}
    write_archive(path, description, arrays)


def write_archive(path: Path, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("checkpoint.json", json.dumps(description, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(array), allow_pickle=False)


def read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    members = (name for name in archive.namelist() if name.endswith(".npy"))
    return {name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in members}


def resume(path: Path | None, filtering: Filtering, reader: Reader, computing: Computing | None) -> Processed:
    """Restores these, if there is a checkpoint at `path`. `computing` is None if it will see the rows again."""
    if path is None or not path.exists():
        return Processed()
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read("checkpoint.json"))
            check_same_run(path, description, identity(filtering.job), FORMAT, VERSION)
            upgrade_description(description, filtering.job.program)

            saved_arrays = read_arrays(archive)
            upgrade_times(description, saved_arrays)
            layout = _state_layout(filtering.forward)
            shapes = {name: (len(description["series"]), *places.shape) for name, places in layout.items()}
            saved_arrays = upgraded(saved_arrays, description["version"], shapes, filtering.forward.filter.system)

            def array(name: str, like: np.ndarray) -> np.ndarray:
                found = saved_arrays[name]
                if (found.shape, found.dtype) != ((len(slots), *like.shape[1:]), like.dtype):
                    raise ValueError(f"'{name}' has the wrong shape")
                return found

            slots = filtering.series.slots_of(description["series"])
            series = filtering.series.array
            states = np.zeros((len(slots), 1 + len(filtering.forward.driver.blank)))
            for name, places in layout.items():
                states[:, places] = array(name, np.empty((0, *places.shape)))
            series["state"][slots] = states[:, 1:]
            for name in ("position", "recent_z", *(readings.FIELDS if description["version"] > 1 else ())):
                series[name][slots] = array(name, series[name])
            if computing and filtering.job.program.columns:
                memory = array("memory", computing.series.array["memory"])
                computing.restore(description["series"], series["position"][slots], memory)
        saved = description["monitor"]
        least = saved["ess_least"] if saved["ess_least"] < 1e300 else np.inf
        unobserved = [own for name in Unobserved._fields if (own := saved_arrays.get(f"unobserved.{name}")) is not None]
        filtering.monitor.merge(
            Monitor(
                **saved
                | {name: np.array(saved.get(name, 0)) for name in ARRAYS}
                | {"ess_least": least, "unobserved": Unobserved(*unobserved) if unobserved else None}
                | {name: Tally(**saved.get(name, {})) for name in TALLIES}
                | {"lost": {name: LostTrack(**track) for name, track in saved.get("lost", {}).items()}}
            )
        )
        filtering.failures.update(description["failures"])
        reader.adopt(description["reader"])
        done = Processed(**description["done"])
        if "recent" in saved_arrays:
            done.recent = Recent.from_bytes(saved_arrays["recent"], filtering.job.program, reader.times)
        for number, log in enumerate(description.get("waiting", ())):
            done.waiting[log] = from_bytes(saved_arrays[f"waiting {number}"], reader.times)
        return done
    except DAMAGE as error:
        raise refusal(path, f"it is damaged, or it is not a checkpoint ({error})") from None


def saved_run(path: Path) -> tuple[str | None, int | None]:
    """Gives the method that wrote a checkpoint and its particles, unless it is not sound. `resume` says why not."""
    try:
        with zipfile.ZipFile(path) as archive:
            run = json.loads(archive.read("checkpoint.json"))["run"]
            return str(run["method"]), int(run.get("particles", 0)) or None
    except DAMAGE:
        return None, None


def check_replaceable(path: Path) -> None:
    """Only a filter's checkpoint may be written over."""
    with suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
        if json.loads(archive.read("checkpoint.json"))["format"] == FORMAT:
            return
    if path.is_file() and path.stat().st_size:
        raise OptionError(f"{path} is there, and is not a filter's checkpoint; name another file")


def check_same_run(path: Path, description: dict[str, Any], now: dict[str, Any], kind: str, version: int) -> None:
    if description["format"] != kind:
        raise ValueError("its format is another")
    if description["version"] > version:
        raise refusal(
            path,
            f"it has format version {description['version']}, and this clgdsl reads up to {version}; upgrade clgdsl",
        )
    saved = description["run"]
    if saved["model"] != now["model"]:
        raise refusal(path, "it was made with a different model")
    for name, value in now["params"].items():
        if saved["params"][name] != value:
            raise refusal(
                path, f"it was made with the parameter {name} = {saved['params'][name]}, and this run has {value}"
            )
    for name, digest in now.get("tables", {}).items():
        if saved["tables"][name] != digest:
            raise refusal(path, f"it was made with other values in the table '{name}'")
    # Earlier versions have no values of the functions.
    for name, values in saved.get("functions", {}).items():
        if not are_alike(values, now.get("functions", {}).get(name, [])):
            raise refusal(path, f"it was made with another function '{name}'")
    for name in (name for name in now | saved if name != "functions"):
        if saved.get(name) != now.get(name):
            raise refusal(
                path, f"it was made with {option(name, saved.get(name, 'None'))}, and this run has {now.get(name)}"
            )


def refusal(path: Path, reason: str) -> DataError:
    return DataError(
        f"cannot resume from the checkpoint {path}: {reason}\n  help: "
        "the file is untouched; to start afresh, name another"
    )
