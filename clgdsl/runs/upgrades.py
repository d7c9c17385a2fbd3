"""Brings an earlier checkpoint to today's format. Each array has a first axis of series."""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from clgdsl.compiler.builtins.labels import label_text
from clgdsl.compiler.program import Program
from clgdsl.lowering.system import System
from clgdsl.runs.diagnostics.lags import LONGEST
from clgdsl.tables.batch import Batch

# Version 2 gave a diffuse direction the first sd, and took anything above the second to be a part of one.
DIFFUSE_SD, FINITE_SD = 1e60, 1e30
BY_SERIES = ("lost", "gated_landmarks", "particle_rows")


def upgrade_description(description: dict[str, Any], program: Program) -> None:
    if description["version"] < 5:
        description["monitor"]["nonlinear"] = description["monitor"].pop("bent", {})
        description["done"]["has_other_rounding"] = program.columns.has_rounded_functions
    if description["version"] < 6:
        # A series had the name that its source gave it, such as 7.0. If 7 is there too, that one goes on.
        names, monitor = set(description["series"]), description["monitor"]
        renamed = {name: label_text(name) for name in names if label_text(name) not in names}
        description["series"] = [renamed.get(name, name) for name in description["series"]]
        for by_series in (description["failures"], *(monitor.get(own, {}) for own in BY_SERIES)):
            by_series |= {new: by_series.pop(old) for old, new in renamed.items() if old in by_series}
        description["done"]["has_other_rounding"] = description["done"].get("has_other_rounding") or bool(renamed)


def upgrade_times(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """A large float was taken in binary, and now stands for the shortest decimal that gives it."""
    positions = arrays["position"]
    if description["version"] > 5 or description["reader"]["dated"] or not positions["last"]["whole"].any():
        return
    if "recent" not in arrays or pa.types.is_floating(
        pa.ipc.open_stream(arrays["recent"].tobytes()).schema.field("time").type
    ):
        description["done"]["has_other_rounding"] = True
    for ticks in (positions["origin"], positions["last"]):
        floats = ticks["whole"] + ticks["rest"]
        for row in np.flatnonzero((floats - ticks["whole"] == ticks["rest"]) & (ticks["whole"] > 0)):
            ticks["rest"][row] = float(Decimal(repr(float(floats[row]))) - int(ticks["whole"][row]))


def was_read_alike(batch: Batch, program: Program) -> bool:
    """Whether version 0.3 surely gave these rows the same checksum."""
    has_float_epochs = batch.times and batch.times.whole.any() and batch.times.rest.any() and not batch.times.dated
    has_numbered_series = any(name.lstrip("-").isdigit() for name in batch.series()[0])
    columns = program.columns
    return not (columns.has_rounded_functions or columns.relative or has_float_epochs or has_numbered_series)


def upgraded(
    arrays: dict[str, np.ndarray], version: int, shapes: dict[str, tuple[int, ...]], system: System
) -> dict[str, np.ndarray]:
    """`shapes` are those of the filter's state today, by name."""
    if version < 3:
        arrays = {name.replace(".share", ".normalized"): array for name, array in arrays.items()}
        if (W := arrays.pop("diffuse", None)) is not None:
            arrays["diffuse.W"] = _diffuse_directions(W)
        if (W := arrays.pop("state.W", None)) is not None:
            diffuse = np.abs(W).max(1) > FINITE_SD
            arrays["state.wide.W"] = np.where(diffuse[:, None], _diffuse_directions(W), W)
            arrays["state.wide.diffuse"] = diffuse * 1.0
    if version < 4:
        # Particles shared their diffuse directions, with a column for every state.
        if (W := arrays.pop("diffuse.W", None)) is not None:
            W = W[:, system.gaussian][:, :, system.wide]
            diffuse = np.sign(np.abs(W).sum(1))
            if "diffuse.at_start" in arrays:
                # The directions' volume in the coordinates of the prior has been counted, so it must become 1.
                at_start = arrays["diffuse.at_start"][:, :, system.wide, 0]
                gram = at_start.mT @ at_start + np.eye(len(system.wide)) * (1 - diffuse)
                W = np.linalg.solve(np.linalg.cholesky(gram), W[..., 0].mT).mT[..., None]
            arrays |= {"start.wide.W": W, "start.wide.diffuse": diffuse, "start.is_wide": diffuse.max((1, 2))}
        # What is missing starts afresh: the watch at zero, and z as standard normals.
        for name, shape in shapes.items():
            if name.startswith(("watch", "start", "merged", "state.wide", "state.is_wide")):
                is_ones = name.endswith("variances")
                blank = np.eye(shape[1])[..., None] if name.endswith(".U") else np.array(float(is_ones))
                array = arrays.get(name, blank)
                arrays[name] = np.broadcast_to(array[..., None] if array.shape == shape[:-1] != () else array, shape)
    if version < 6:
        arrays = _with_logs(arrays, shapes, system) if system.program.logs else arrays
        arrays |= {name: np.zeros(shape) for name, shape in shapes.items() if name == "watch.sparse"}
    if version < 7:
        arrays["recent_z"] = np.pad(
            arrays["latest_z"][..., None], [(0, 0), (0, 0), (LONGEST - 1, 0)], constant_values=np.nan
        )
    return arrays


def _with_logs(
    arrays: dict[str, np.ndarray], shapes: dict[str, tuple[int, ...]], system: System
) -> dict[str, np.ndarray]:
    """Lognormal states were held as they are. A Gaussian over one becomes the lognormal with its moments."""
    arrays, logs = dict(arrays), system.program.logs
    for name in [name for name in arrays if name.endswith((".n", ".l")) and arrays[name].shape[1]]:
        is_log = np.isin(system.sampled if name.endswith(".n") else system.gaussian, logs)[:, None]
        x, cov = arrays[name], name.removesuffix("l") + "P"
        P = arrays[cov] if name.endswith(".l") else np.zeros((*x.shape[:2], *x.shape[1:]))
        variances = np.moveaxis(P.diagonal(axis1=1, axis2=2), -1, 1)
        # A mean may have strayed below zero.
        sizes = np.where(is_log, np.maximum(x, np.sqrt(variances) / 10) + 1e-300, 1.0)
        of_the_log = np.log1p((np.sqrt(variances) / sizes) ** 2)
        arrays[name] = np.where(is_log, np.log(sizes) - of_the_log / 2, x)
        if name.endswith(".l") and is_log.any():
            scale = np.where(is_log, np.sqrt(of_the_log / np.where(variances > 0, variances, 1.0)), 1.0)
            arrays[cov] = P * scale[:, None] * scale[:, :, None]
    # With their noise no longer drawn, the particles may share a covariance. The watch starts afresh.
    arrays |= {
        name: own[..., : shapes[name][-1]] for name, own in arrays.items() if name.endswith(".P") and name in shapes
    }
    return arrays | {name: np.zeros(shape) for name, shape in shapes.items() if name.startswith("watch.shadow")}


def _diffuse_directions(W: np.ndarray) -> np.ndarray:
    return np.where(np.abs(W) > FINITE_SD, W / DIFFUSE_SD, 0.0)
