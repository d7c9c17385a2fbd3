"""JAX's persistent compilation cache, so that a repeated command compiles nothing."""

import os
import sys
import warnings
from pathlib import Path

MOST_FILES = 1000


def use_compilation_cache() -> None:
    """Its files are machine code, so the folder must be the user's alone. Any trouble just turns the cache off."""
    chosen = os.environ.get("CLGDSL_CACHE")
    if chosen == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    try:
        folder = Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "clgdsl"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        entries = list(folder.glob("jit_*-cache"))
        for stale in sorted(entries, key=os.path.getmtime)[: len(entries) // 2] if len(entries) > MOST_FILES else []:
            stale.unlink()
    except (OSError, RuntimeError):
        return
    os.environ.update(JAX_COMPILATION_CACHE_DIR=str(folder), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
