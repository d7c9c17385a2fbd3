"""The checkpoint of a sampler. docs/limits.md describes the format."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from clgdsl.analysis.sampling.chains import Moves, Shape
from clgdsl.planning.settings import Settings
from clgdsl.runs.checkpoint import DAMAGE, check_same_run, read_arrays, refusal, write_archive

FORMAT, VERSION = "clgdsl chains", 2


def save(path: Path, run: dict[str, Any], particles: int, method: str, shape: Shape, moves: Moves) -> None:
    description = {"format": FORMAT, "version": VERSION, "run": run, "method": method, "particles": particles}
    write_archive(path, description, shape._asdict() | moves._asdict())


def load(path: Path, run: dict[str, Any], was_read_alike: bool) -> tuple[int, str, Shape, Moves]:
    """What `save` took, if it was for the same `run`."""
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read("checkpoint.json"))
            if description["version"] == 1 and not was_read_alike:
                description["run"]["data"] = run["data"]
            # Earlier files also name the sizes of some filter, which follow from its method.
            for size in vars(Settings("")).keys() - run.keys():
                description["run"].pop(size, None)
            if description["format"] == FORMAT and description["run"]["data"] != run["data"]:
                raise refusal(path, "it was made with other data")
            check_same_run(path, description, run, FORMAT, VERSION)
            arrays = read_arrays(archive)
        # Files from before it was recorded lack this one.
        arrays.setdefault("at_depth_limit", np.zeros_like(arrays["diverging"]))
        shape, moves = ([arrays[name] for name in kind._fields] for kind in (Shape, Moves))
        return int(description["particles"]), str(description["method"]), Shape(*shape), Moves(*moves)
    except DAMAGE as error:
        raise refusal(path, f"it is damaged, or it is not a checkpoint of 'sample' ({error})") from None
