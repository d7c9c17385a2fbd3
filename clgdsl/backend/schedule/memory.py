"""Gives each buffer its place: buffers share memory where they can, and copies between such buffers go.

A buffer of which each lane only reaches its own column is laid out block by block, so a block's part is contiguous.
If it also lives within one loop over lanes, every block uses the same part, which then stays in the cache.
"""

from dataclasses import dataclass

import numpy as np

from clgdsl.backend.code import (
    Address,
    Block,
    Code,
    Constant,
    Copy,
    For,
    If,
    Load,
    Memory,
    Register,
    Repeat,
    Scratch,
    Store,
)
from clgdsl.backend.graph import Buffer
from clgdsl.backend.scalarize.interpreter import Scalarized
from clgdsl.backend.schedule.dependences import Dependences
from clgdsl.backend.schedule.emission import Access, Assign, Declare, Emission, Lanes, Overwrite, block_width
from clgdsl.backend.schedule.liveness import VARIABLE_BYTES, Liveness, is_variable

CACHE_LINE = 64


def schedule(program: Scalarized, widest: int) -> Code:
    """`widest` is the most lanes that a register holds."""
    emission = Emission(Dependences(program.results), widest)
    emission.region(program.graph.top)
    plan = MemoryPlan(program, Liveness(emission.block, program.results), widest)
    return Code(plan.placed(emission.block), program.pointers, plan.stack, bytes(plan.tables), plan.scratch)


@dataclass(eq=False)
class Storage:
    """Memory for the `members`. Another buffer can join them if none of them conflicts with it."""

    members: list[Buffer]
    bits: int
    conflicts: int
    memory: Memory | None = None

    def clashes(self, other: "Storage") -> bool:
        return bool(self.conflicts & other.bits or other.conflicts & self.bits)

    def take_in(self, other: "Storage") -> None:
        self.members += other.members
        self.bits, self.conflicts = self.bits | other.bits, self.conflicts | other.conflicts


class MemoryPlan:
    def __init__(self, program: Scalarized, liveness: Liveness, widest: int) -> None:
        self.program, self.liveness, self.widest = program, liveness, widest
        self.storages = {
            buffer: Storage([buffer], bit, liveness.conflicts[buffer] & ~liveness.overwritten[buffer])
            for buffer, bit in liveness.bits.items()
        }
        self.stack: list[Memory] = []
        self.tables, self.scratch = bytearray(), [Scratch(0)]
        self._join_copies()
        # Buffers that only share a slot may be laid out differently, so neither can replace the other.
        for buffer, storage in self.storages.items():
            storage.conflicts |= liveness.conflicts[buffer]
        self.blocked = self._blocked()
        self.local = {buffer for buffer in self.blocked if self._is_local(buffer)}
        self._allocate()

    def _is_given(self, buffer: Buffer) -> bool:
        return buffer in self.program.graph.tables or (buffer.pointer is not None and not buffer.writers)

    def _join_copies(self) -> None:
        for assign, _ in sorted(self.liveness.copies, key=lambda copy: -copy.depth):
            a, b = self.storages[assign.target], self.storages[assign.source]
            if a is b or is_variable(assign.target) or self._is_given(assign.source) or a.clashes(b):
                continue
            if sum(buffer.pointer is not None for buffer in a.members + b.members) < 2:
                a.take_in(b)
                self.storages.update(dict.fromkeys(b.members, a))

    def _blocked(self) -> set[Buffer]:
        """The two sides of a whole copy must be laid out alike."""
        blocked = {
            buffer
            for buffer, by_lane in self.liveness.by_lane.items()
            if by_lane and buffer.lanes and buffer.pointer is None and not (buffer.lengths or self._is_given(buffer))
        }
        pairs = [
            {assign.target, assign.source}
            for assign, _ in self.liveness.copies
            if not assign.body or self.storages[assign.target] is self.storages[assign.source]
        ]
        while mixed := [pair for pair in pairs if len(pair & blocked) == 1]:
            blocked.difference_update(*mixed)
        return blocked

    def _is_local(self, buffer: Buffer) -> bool:
        members = self.storages[buffer].members
        return all(any(loop.count == buffer.lanes for loop in self.liveness.within[member]) for member in members)

    def _bytes(self, buffer: Buffer) -> int:
        size = buffer.size
        if buffer in self.blocked:
            width = block_width(buffer.lanes, self.widest)
            size = size // buffer.lanes * width * (1 if buffer in self.local else -(-buffer.lanes // width))
        return size * np.dtype(buffer.dtype).itemsize

    def _allocate(self) -> None:
        tables, arena, slots = self.program.pointers, 0, list[Storage]()
        for storage in sorted(dict.fromkeys(self.storages.values()), key=lambda own: -self._bytes(own.members[0])):
            buffer, pointers = storage.members[0], [own.pointer for own in storage.members if own.pointer is not None]
            dtype, size = buffer.dtype, self._bytes(buffer)
            # A slot holds one type, as C requires.
            free = (slot for slot in reversed(slots) if not slot.clashes(storage) and slot.members[0].dtype == dtype)
            if pointers:
                storage.memory = Memory(False, pointers[0], dtype, size)
            elif buffer in self.program.graph.tables:
                storage.memory = Memory(False, tables, dtype, size, len(self.tables))
                self.tables += self.program.graph.tables[buffer].tobytes().ljust(_in_lines(size), b"\0")
            elif buffer.lengths:
                storage.memory = Memory(False, tables + 1 + len(self.scratch), dtype, size)
                self.scratch.append(Scratch(size, tuple(length.detail.offset for length in buffer.lengths)))
            elif size <= VARIABLE_BYTES or is_variable(buffer):
                storage.memory = Memory(True, len(self.stack), dtype, size)
                self.stack.append(storage.memory)
            elif slot := next(free, None):
                storage.memory = slot.memory
                slot.take_in(storage)
            else:
                storage.memory = Memory(False, tables + 1, dtype, size, arena)
                slots.append(Storage([buffer], storage.bits, storage.conflicts, storage.memory))
                # An odd number of lines, so that equal buffers do not all compete for the same sets of the cache.
                arena += _in_lines(size) | CACHE_LINE
        self.scratch[0] = Scratch(arena)

    def _memory(self, buffer: Buffer) -> Memory:
        memory = self.storages[buffer].memory
        assert memory
        return memory

    def _address(self, access: Access) -> Address:
        buffer, offset, terms, lanes, step = access
        if lanes and buffer in self.blocked:
            offset = offset // lanes.count * lanes.width
            terms = tuple((value, stride // lanes.count * lanes.width) for value, stride in terms)
            if buffer not in self.local:
                terms = ((lanes.block, buffer.size // lanes.count * lanes.width), *terms)
        elif lanes:
            terms = ((lanes.first, 1), *terms)
        offset += sum(int(value.value) * stride for value, stride in terms if isinstance(value, Constant))
        return Address(
            self._memory(buffer), offset, tuple(term for term in terms if isinstance(term[0], Register)), step
        )

    def placed(self, block: Block) -> Block:
        """The block with addresses, and with only the steps that `code` has."""
        steps: Block = []
        for step in block:
            if isinstance(step, Load | Store):
                step.address = self._address(step.address)
            elif isinstance(step, For | Repeat):
                step.body = self.placed(step.body)
            elif isinstance(step, Overwrite):
                step = step.routine
                step.body, step.variables = self.placed(step.body), list(map(self._memory, step.variables))
            elif isinstance(step, If):
                step.then, step.otherwise = self.placed(step.then), self.placed(step.otherwise)
            elif isinstance(step, Lanes):
                steps += self.placed(step.before)
                body = self.placed(step.body)
                is_loop = isinstance(step.block, Register)
                steps += [For(step.block, Constant("int64", 1, step.blocks), body)] if is_loop else body  # type: ignore[arg-type]
            elif isinstance(step, Assign) and self.storages[step.target] is not self.storages[step.source]:
                whole = Copy(
                    self._memory(step.target), self._memory(step.source), self._bytes(step.target), step.lengths
                )
                steps += self.placed(step.body) if step.body else [whole]
            if not isinstance(step, Lanes | Assign | Declare):
                steps.append(step)
        return steps


def _in_lines(size: int) -> int:
    return -(-size // CACHE_LINE) * CACHE_LINE
