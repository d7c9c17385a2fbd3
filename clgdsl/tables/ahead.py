"""Works on the next few items in threads, while the caller is busy with this one."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
THREADS = min(4, os.cpu_count() or 1)


def ahead(tasks: Iterator[Callable[[], Result]]) -> Iterator[Result]:
    """The results in order. An error in making a task waits for its turn, too."""
    waiting: deque[Future[Result]] = deque()
    failure = None
    with ThreadPoolExecutor(THREADS) as threads:
        while True:
            try:
                waiting.append(threads.submit(next(tasks)))
            except StopIteration:
                break
            except Exception as error:
                failure = error
                break
            if len(waiting) > THREADS:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    if failure:
        raise failure
