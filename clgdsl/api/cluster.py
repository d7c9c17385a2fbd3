"""Runs independent tasks on Dask. A task carries all that it needs, so any worker can do it again."""

from __future__ import annotations

import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from clgdsl.errors import ClgError, InferenceError, OptionError
from clgdsl.planning.settings import whole_number
from clgdsl.runtime.job import Job

if TYPE_CHECKING:
    from clgdsl.api.model import Model

CONNECT_SECONDS = 4
WORKER_WAIT_SECONDS = 60


@dataclass
class Workers:
    """`map` gives `task(job, item)` for each pair, in order. With no client, it runs them here."""

    client: Any = None
    model: bytes = b""

    @property
    def count(self) -> int:
        return max(1, len(self.client.nthreads())) if self.client else 1

    def map(self, task: Callable[[Job, Any], Any], work: Iterable[tuple[Job, Any]]) -> Iterator[Any]:
        if self.client is None:
            yield from (task(job, item) for job, item in work)
            return
        # Workers get the model's text, not its graph.
        bare: Any = dict.fromkeys(("program", "partition", "compilations"))
        futures = [
            self.client.submit(_on_worker, task, self.model, _Parcel(replace(job, **bare), item), pure=False)
            for job, item in work
        ]
        while futures:
            yield self._result(futures.pop(0))

    def _result(self, future: Any) -> Any:
        staffed = time.monotonic()
        while time.monotonic() - staffed < WORKER_WAIT_SECONDS:
            try:
                result = future.result(timeout=1)
            except TimeoutError:
                staffed = time.monotonic() if self.client.status == "running" and self.client.nthreads() else staffed
            except Exception as error:
                raise InferenceError(f"the cluster could not do a task: {type(error).__name__}: {error}") from None
            else:
                if isinstance(result, ClgError):
                    raise result
                return result
        raise InferenceError(f"the cluster has had no workers for {WORKER_WAIT_SECONDS} seconds")


@dataclass
class _Parcel:
    """Keeps Dask from searching the user's data for the keys of other tasks."""

    job: Job
    item: Any


@lru_cache(maxsize=4)
def _compiled(model: bytes) -> Model:
    return pickle.loads(model)


def _on_worker(task: Callable[[Job, Any], Any], pickled: bytes, parcel: _Parcel) -> Any:
    model = _compiled(pickled)
    program, partition = model._structure
    try:
        return task(
            replace(parcel.job, program=program, partition=partition, compilations=model._compilations), parcel.item
        )
    except ClgError as error:
        return error  # Raising it would fill the worker's log with a traceback.


@contextmanager
def open_workers(model: Model, jobs: int | None, address: str | None) -> Iterator[Workers]:
    if jobs is not None and address is not None:
        raise OptionError("give --jobs for a cluster on this machine, or --cluster for a running one, not both")
    if jobs is None and address is None:
        yield Workers()
        return
    count = 0 if jobs is None else whole_number("jobs", jobs, 1, 1024)
    try:
        import cloudpickle
        from distributed import Client, LocalCluster
    except ImportError:
        raise OptionError(
            "--jobs and --cluster need Dask\n  help: install the extra clgdsl[dask]: "
            "in a checkout, pip install '.[dask]'"
        ) from None
    with ExitStack() as stack:
        target: Any = address
        if count:
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            }
            target = stack.enter_context(
                LocalCluster(
                    n_workers=count, threads_per_worker=1, memory_limit=0, silence_logs=logging.CRITICAL, **loopback
                )
            )
        try:
            client = stack.enter_context(Client(target, timeout=30 if count else CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise OptionError(
                f"no Dask scheduler answers at {address}: {error}\n  help: "
                "start one with 'dask scheduler', or use --jobs N"
            ) from None
        yield Workers(client, cloudpickle.dumps(model))
