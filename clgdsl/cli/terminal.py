"""Standard error: messages and progress, with colour and bars only on a terminal."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from clgdsl.wording import printable

if TYPE_CHECKING:
    from rich.progress import Progress

COLOURS = {"error": "1;31", "warning": "1;33", "check": "33", "help": "36", "note": "2", "verdict": "1"}
SECONDS_BEFORE_A_BAR = 2.0
SECONDS_BEFORE_A_LINE = 30.0


def tell(*messages: str) -> None:
    """Users' text inside a message stays text: nothing here reads markup."""
    for message in map(printable, messages):
        if sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb":
            labels = rf"(?m)(^ *|:\d+: )({'|'.join(COLOURS)}):"
            message = re.sub(labels, lambda found: f"{found[1]}\x1b[{COLOURS[found[2]]}m{found[2]}:\x1b[0m", message)
        print(message, file=sys.stderr, flush=True)


def is_watched(output: Path | None) -> bool:
    return output is None and sys.stdout.isatty()


def show(text: str) -> None:
    """To standard output, as UTF-8 whatever the locale."""
    sys.stdout.buffer.write(printable(text).encode() + b"\n")
    sys.stdout.buffer.flush()


@contextmanager
def progress_bar(unit: str, wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Gives a function that counts work done. A long job gets a bar, or off a terminal a line now and then."""
    if not wanted:
        yield lambda *counts: None
        return
    began, done, next_line, is_terminal = time.monotonic(), 0, SECONDS_BEFORE_A_LINE, sys.stderr.isatty()
    bar: Progress | None = None

    def advance(amount: int, total: int | None = None) -> None:
        nonlocal done, bar, next_line
        done, seconds = done + amount, time.monotonic() - began
        if not is_terminal and seconds > next_line:
            next_line = min(2 * seconds, seconds + 20 * SECONDS_BEFORE_A_LINE)
            tell(f"still running: {done:,.0f}{f' of {total:,}' if total else ''} {unit} in {seconds:.0f} s")
        if is_terminal and bar is None and seconds > SECONDS_BEFORE_A_BAR:
            bar = _start_bar(unit)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, total=total)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(unit: str) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = BarColumn(), TextColumn(f"{{task.completed:,.0f}} {unit}"), TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False)
    bar.add_task("", total=None)
    bar.start()
    return bar
