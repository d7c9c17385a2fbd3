"""Runs tasks on several cores, and notices two ways of starting processes that would hang."""

import ast
import ctypes
import inspect
import linecache
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from clgdsl.errors import InferenceError

Answer = TypeVar("Answer")
CORES = min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
# Planning and tracing add derivatives to a model's graph, which is not for two threads at once.
GRAPHS = threading.RLock()
# Set to 1 once nobody waits for this thread's work any more. Machine code looks at it during long loops.
CANCELLED = ContextVar("cancelled", default=(ctypes.c_int32 * 1)())  # noqa: B039 (the default is never set)
_forked_from_jax = False


class Workers:
    """The one way to run independent tasks. These run them inline, and subclasses in threads or on a cluster."""

    count = 1
    # Whether tasks run in other processes, and so must carry all that they need.
    are_remote = False

    def map(self, task: Callable[..., Answer], *arguments: Iterable[Any]) -> Iterator[Answer]:
        """As the built-in `map`."""
        return map(task, *arguments)


class Threads(Workers):
    """Compiled code releases Python's lock, so threads use all the cores. Tasks must not share what they change."""

    count = CORES

    def map(self, task: Callable[..., Answer], *arguments: Iterable[Any]) -> Iterator[Answer]:
        pool, cancelled = ThreadPoolExecutor(self.count), (ctypes.c_int32 * 1)()

        def cancellable(*own: object) -> Answer:
            CANCELLED.set(cancelled)
            return task(*own)

        try:
            futures = [pool.submit(copy_context().run, cancellable, *own) for own in zip(*arguments, strict=False)]
            return iter([future.result() for future in futures])
        finally:
            cancelled[0] = 1
            pool.shutdown(cancel_futures=True)


INLINE, THREADS = Workers(), Threads()


def _note_fork() -> None:
    global _forked_from_jax
    backends = sys.modules.get("jax._src.xla_bridge")
    # Asking through a function would take a lock, which some thread of the parent may have held.
    _forked_from_jax = bool(backends and getattr(backends, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_after_fork() -> None:
    """A forked child has none of the threads that JAX would wait for."""
    if _forked_from_jax:
        raise InferenceError(
            "this process was forked after JAX had started, and JAX would hang in it\n  help: start processes with "
            'multiprocessing.get_context("spawn"), or pass by= and jobs= to share the series among them'
        )


def workers_would_run_this_again() -> bool:
    """Whether the script reached this call outside `if __name__ == "__main__":`. Each new process imports it."""
    main, frame = sys.modules["__main__"], inspect.currentframe()
    while frame and not (frame.f_globals is vars(main) and frame.f_code.co_name == "<module>"):
        frame = frame.f_back
    path = getattr(main, "__file__", "")
    if not (frame and path.endswith(".py")) or path.endswith("__main__.py"):
        return False
    for statement in ast.parse("".join(linecache.getlines(path))).body:
        tests = [ast.unparse(node.test) for node in ast.walk(statement) if isinstance(node, ast.If)]
        if statement.lineno <= frame.f_lineno <= (statement.end_lineno or 0):
            return not any("__name__" in test or "parent_process" in test for test in tests)
        if any("__name__ !=" in test for test in tests):
            break
    return False
