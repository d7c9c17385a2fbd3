"""The scheduled form of a program: loops, branches, loads, stores and typed operations, in the order that they run.

It is all that a printer needs. Each register is set once, and is visible in the rest of its block and the blocks inside
that. A `width` above 1 is a SIMD vector. Operations have the names of the graph's nodes, and these besides:

    splat   a vector of equal elements        iota      the vector 0, 1, 2, ...
    fold    a vector's elements combined by the operation `detail`
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias


class Register(NamedTuple):
    dtype: str
    width: int
    number: int


class Constant(NamedTuple):
    dtype: str
    width: int
    value: float


Value: TypeAlias = Register | Constant


class Memory(NamedTuple):
    """`size` bytes from `offset` in one of the call's pointers, by its `number`, or in a variable on the stack."""

    on_stack: bool
    number: int
    dtype: str
    size: int
    offset: int = 0


class Address(NamedTuple):
    """The element at `offset` plus each of `terms` times its stride, for the first lane.

    The other lanes follow it `step` apart, unless a vector among the terms gives each its own.
    """

    memory: Memory
    offset: int
    terms: tuple[tuple[Value, int], ...]
    step: int


class Let(NamedTuple):
    target: Register
    op: str
    operands: tuple[Value, ...]
    detail: str | None = None


@dataclass(eq=False, slots=True)
class Load:
    """Until memory is planned, this and `Store` have an `Access` in place of their `Address`."""

    target: Register
    address: Any


@dataclass(eq=False, slots=True)
class Store:
    value: Value
    address: Any


class Copy(NamedTuple):
    """Of `size` bytes, times each of the `lengths`."""

    target: Memory
    source: Memory
    size: int
    lengths: tuple[Value, ...]


@dataclass(eq=False)
class For:
    """`count` is at least 1."""

    index: Register
    count: Value
    body: Block = field(default_factory=list)


@dataclass(eq=False)
class Repeat:
    """Runs `body`, and does so again for as long as it leaves `again` true."""

    body: Block
    again: Value
    trips: int | None


@dataclass(eq=False)
class If:
    test: Value
    then: Block
    otherwise: Block


@dataclass(eq=False)
class Routine:
    """Loops that a printer may make a function of, and share with others like them. Only they use the `variables`."""

    body: Block = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)


Block: TypeAlias = list[Any]


class Scratch(NamedTuple):
    """Memory that the caller provides, aligned to 64: `size` bytes, times the call's lengths with these numbers."""

    size: int
    lengths: tuple[int, ...] = ()


class Code(NamedTuple):
    """After the pointers to the lengths, the arguments and the results come those to `tables` and each `scratch`."""

    body: Block
    pointers: int
    stack: list[Memory]
    tables: bytes
    scratch: list[Scratch]


def parts_of(step: object) -> tuple[list[Block], list[Value]]:
    """Gives the blocks inside a step, and the values that it reads itself."""
    match step:
        case Let():
            return [], list(step.operands)
        case Load():
            return [], [value for value, _ in step.address.terms]
        case Store():
            return [], [step.value, *(value for value, _ in step.address.terms)]
        case If():
            return [step.then, step.otherwise], [step.test]
        case For():
            return [step.body], [step.count]
        case Repeat():
            return [step.body], [step.again]
        case Routine():
            return [step.body], []
    return [], []
