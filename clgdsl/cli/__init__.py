"""The command line: parse options, call the Python API, print."""

import atexit
import gc
import os
import sys

from clgdsl.cli.terminal import tell
from clgdsl.errors import ClgError, InferenceError
from clgdsl.language.diagnostics import FaultsError
from clgdsl.wording import USES_FLAGS

# As a shell reports a process that SIGINT ended.
INTERRUPTED = 130


def main() -> None:
    # Most of a short run goes on imports, whose objects live to the end. Searching them for garbage is wasted.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from clgdsl.cli.commands import app

    USES_FLAGS.set(True)
    try:
        app(prog_name="clgdsl")
    except ClgError as error:
        tell(str(error) if isinstance(error, FaultsError) else f"error: {error}")
        sys.exit(1 if isinstance(error, InferenceError) else 2)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if os.environ.get("CLGDSL_DEBUG"):
            raise
        cause = (
            "out of memory; use smaller sizes" if _out_of_memory(error) else f"{type(error).__name__}: {error}"[:500]
        )
        advice = (
            ""
            if isinstance(error, OSError) or _out_of_memory(error)
            else "\n  help: this is a fault in clgdsl; set CLGDSL_DEBUG=1 for the details to report"
        )
        tell(f"error: {cause}{advice}")
        sys.exit(1)


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
