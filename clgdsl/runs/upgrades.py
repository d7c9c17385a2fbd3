"""Brings the arrays of an earlier checkpoint to today's format. Each has a first axis of series."""

import numpy as np

# Version 2 gave a diffuse direction the first sd, and took anything above the second to be a part of one.
DIFFUSE_SD, FINITE_SD = 1e60, 1e30


def upgraded(arrays: dict[str, np.ndarray], version: int, shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """`shapes` are those of the filter's state today, by name."""
    if version < 2:
        # There was no watch, which then starts afresh, and no wide part.
        added = ("watch", "state.wide", "state.is_wide")
        arrays |= {name: np.zeros(shape) for name, shape in shapes.items() if name.startswith(added)}
    if version < 3:
        arrays = {name.replace(".share", ".normalized"): array for name, array in arrays.items()}
        if (W := arrays.pop("diffuse", None)) is not None:
            arrays |= {"diffuse.W": _diffuse_directions(W), "diffuse.at_start": np.eye(W.shape[1])[..., None] + 0 * W}
        if (W := arrays.pop("state.W", None)) is not None:
            diffuse = np.abs(W).max(1) > FINITE_SD
            arrays |= {
                "state.wide.W": np.where(diffuse[:, None], _diffuse_directions(W), W),
                "state.wide.diffuse": diffuse * 1.0,
                "state.wide.information.U": np.eye(W.shape[1]) + np.zeros(W.shape[:3]),
                "state.wide.information.b": np.zeros(diffuse.shape),
                "state.wide.information.variances": np.ones(W.shape[:2]),
            }
    return arrays


def _diffuse_directions(W: np.ndarray) -> np.ndarray:
    return np.where(np.abs(W) > FINITE_SD, W / DIFFUSE_SD, 0.0)
