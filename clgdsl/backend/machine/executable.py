"""Calls machine code on NumPy arrays."""

import ctypes
import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from clgdsl.backend.code import Scratch
from clgdsl.backend.machine.target import load
from clgdsl.processes import CANCELLED

ALIGNMENT = 64


class Form(NamedTuple):
    """An array's type and shape. A size that only a call knows stands as its name."""

    dtype: str
    shape: tuple[int | str, ...]


class Binary(NamedTuple):
    """All that a call needs, as the cache keeps it. `tree` has the results' structure, with a number for each."""

    object_file: bytes
    tables: bytes
    scratch: list[Scratch]
    results: list[Form]
    tree: Any


def _aligned(size: int) -> np.ndarray:
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size]


class Executable:
    """Any number of threads may call it at once, since each call has an arena to itself."""

    def __init__(self, binary: Binary) -> None:
        self.run, self.results = load(binary.object_file), binary.results
        self.tables = _aligned(len(binary.tables))
        self.tables[:] = np.frombuffer(binary.tables, np.uint8)
        self.arena, *self.scratch = binary.scratch
        self.idle_arenas: list[tuple[np.ndarray, int]] = []

    def bound(
        self, lengths: dict[str, int], arguments: Sequence[np.ndarray]
    ) -> tuple[Callable[[], None], list[np.ndarray]]:
        """A call on these very arrays, contiguous and of the forms compiled for; and the arrays that it fills."""
        sizes = np.array(list(lengths.values()), np.int64)
        results = [np.empty([lengths.get(size, size) for size in shape], dtype) for dtype, shape in self.results]  # type: ignore[arg-type]
        scratch = [_aligned(size * math.prod(int(sizes[number]) for number in own)) for size, own in self.scratch]
        arrays = [sizes, *arguments, *results, self.tables, sizes, *scratch]
        pointers = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        arena_place = len(arrays) - len(scratch) - 1

        def call(keeps_alive: object = arrays) -> None:
            try:
                arena = self.idle_arenas.pop()
            except IndexError:
                arena = (memory := _aligned(self.arena.size)), memory.ctypes.data
            pointers[arena_place] = arena[1]
            self.run(pointers, cancelled := CANCELLED.get())
            self.idle_arenas.append(arena)
            if cancelled[0]:
                raise CancelledError

        return call, results
