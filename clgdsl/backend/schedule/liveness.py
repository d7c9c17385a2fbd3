"""Finds which buffers are needed at the same time. A set of buffers is an int, with a bit for each."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from clgdsl.backend.code import Block, For, If, Load, Repeat, Store
from clgdsl.backend.graph import Buffer
from clgdsl.backend.schedule.emission import Assign, Declare, Lanes, Overwrite

# A buffer of up to this many bytes is a variable on the stack, which the compiler can keep in a register.
VARIABLE_BYTES = 64


def is_variable(buffer: Buffer) -> bool:
    return buffer.size * np.dtype(buffer.dtype).itemsize <= VARIABLE_BYTES and not buffer.lengths


class Copying(NamedTuple):
    assign: Assign
    # How many loops it is inside.
    depth: int


class Liveness:
    """Of the buffers in `body`, and the `results`, which are needed after it.

    Attributes:
        conflicts: by buffer, those that are still needed when it is written.
        overwritten: by buffer, those of its conflicts that it could replace element by element.
        within: by buffer, the loops over lanes that every use of it is inside.
        by_lane: by buffer, whether every use of it has each lane reach only its own column.
        copies: those that two buffers could save by sharing memory.
    """

    def __init__(self, body: Block, results: list[Buffer]) -> None:
        self.bits: dict[Buffer, int] = {}
        self.conflicts: dict[Buffer, int] = defaultdict(int)
        self.overwritten: dict[Buffer, int] = defaultdict(int)
        self.within: dict[Buffer, tuple[Lanes, ...]] = {}
        self.by_lane: dict[Buffer, bool] = {}
        self.copies: list[Copying] = []
        self._exposed: dict[For | Repeat | Lanes, int] = {}
        self._declared_by: dict[Lanes, int] = defaultdict(int)
        for buffer in results:
            self._use(buffer, (), by_lane=False)
        self._survey(body, (), 0)
        self._before(body, sum(self.bits[buffer] for buffer in results), (), records=True)

    def _use(self, buffer: Buffer, loops: tuple[Lanes, ...], by_lane: bool) -> None:
        if buffer not in self.bits:
            self.bits[buffer] = 0 if is_variable(buffer) else 1 << len(self.bits)
            self.within[buffer], self.by_lane[buffer] = loops, by_lane
        elif (own := self.within[buffer]) != loops:
            self.within[buffer] = tuple(a for a, b in zip(own, loops, strict=False) if a is b)
        self.by_lane[buffer] &= by_lane

    def _survey(self, block: Block, loops: tuple[Lanes, ...], depth: int) -> None:
        for step in block:
            if isinstance(step, Load | Store):
                self._use(step.address.buffer, loops, step.address.lanes is not None)
            elif isinstance(step, Assign):
                self._use(step.target, loops, by_lane=True)
                self._use(step.source, loops, by_lane=True)
                self.copies.append(Copying(step, depth))
            elif isinstance(step, Lanes):
                self._survey(step.before, loops, depth)
                self._survey(step.body, (*loops, step), depth + 1)
            elif isinstance(step, For | Repeat):
                self._survey(step.body, loops, depth + 1)
            elif isinstance(step, Overwrite):
                self._survey(step.routine.body, loops, depth)
            elif isinstance(step, If):
                self._survey(step.then + step.otherwise, loops, depth)

    def _before(self, block: Block, live: int, loops: tuple[Lanes, ...], records: bool) -> int:
        """The buffers that are needed before `block`, given those that are `live` after it."""
        for step in reversed(block):
            if isinstance(step, Load):
                live |= self.bits[step.address.buffer]
            elif isinstance(step, Store):
                if records:
                    self.conflicts[step.address.buffer] |= live
                live |= self.bits[step.address.buffer]
            elif isinstance(step, Declare):
                live = self._declared(step.buffer, live, loops)
            elif isinstance(step, Assign):
                source = self.bits[step.source]
                is_whole = self.within[step.target] == self.within[step.source] == loops
                if records:
                    self.conflicts[step.target] |= live & ~source if is_whole else live | source
                live = self._declared(step.target, live | self.bits[step.target], loops) | source
            elif isinstance(step, Overwrite):
                local = (own for own in step.sources if self.within[own] == self.within[step.target] == loops)
                self.overwritten[step.target] = sum({self.bits[own] for own in local}) & ~live
                live = self._before(step.routine.body, live, loops, records)
            elif isinstance(step, If):
                live = self._before(step.then, live, loops, records) | self._before(
                    step.otherwise, live, loops, records
                )
            elif isinstance(step, For | Repeat | Lanes):
                live = self._before_loop(step, live, loops, records)
        return live

    def _declared(self, buffer: Buffer, live: int, loops: tuple[Lanes, ...]) -> int:
        """A buffer that outlasts a loop over lanes is filled block by block, so it begins with that loop."""
        if buffer not in self.bits:
            return live
        if len(own := self.within[buffer]) < len(loops):
            self._declared_by[loops[len(own)]] |= self.bits[buffer]
            return live
        return live & ~self.bits[buffer]

    def _before_loop(self, loop: For | Repeat | Lanes, live: int, loops: tuple[Lanes, ...], records: bool) -> int:
        inner = (*loops, loop) if isinstance(loop, Lanes) else loops
        if loop not in self._exposed:
            self._exposed[loop] = self._before(loop.body, 0, inner, records=False)
        live |= self._exposed[loop]
        if records:
            self._before(loop.body, live, inner, records)
        return (
            self._before(loop.before, live & ~self._declared_by[loop], loops, records)
            if isinstance(loop, Lanes)
            else live
        )
