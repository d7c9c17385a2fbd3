"""Single steps of code as LLVM instructions. Every name is a number, so no text of a user's can reach the IR."""

import struct
from abc import ABC, abstractmethod
from itertools import count

from clgdsl.backend.code import Address, Constant, Copy, Let, Load, Memory, Register, Store, Value

TYPES = {"bool": "i1", "float32": "float", "float64": "double"} | {
    f"{kind}{bits}": f"i{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)
}
BITS = {"i1": 1, "float": 32, "double": 64, "i8": 8, "i16": 16, "i32": 32, "i64": 64}
INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}


def type_of(dtype: str, width: int = 1) -> str:
    return TYPES[dtype] if width == 1 else f"<{width} x {TYPES[dtype]}>"


def _kind(dtype: str) -> str:
    """As LLVM's instructions spell it: float, signed or unsigned."""
    return "f" if dtype[0] == "f" else "s" if dtype[0] == "i" else "u"


def _in_memory(dtype: str) -> str:
    return "uint8" if dtype == "bool" else dtype


def _conversion(source: str, target: str) -> str:
    old, new, growth = _kind(source), _kind(target), BITS[TYPES[target]] - BITS[TYPES[source]]
    if "f" in (old, new):
        return ("fpext" if growth > 0 else "fptrunc") if old == new else f"fpto{new}i" if old == "f" else f"{old}itofp"
    return "trunc" if growth < 0 else "bitcast" if not growth else "sext" if old == "s" else "zext"


class Instructions(ABC):
    """Writes the `lines` of one function, and adds what they call to `declarations`."""

    def __init__(self, declarations: set[str]) -> None:
        self.lines: list[str] = []
        self.declarations, self.numbers = declarations, count(1)
        self.names: dict[int, str] = {}
        # The parts of addresses that are visible here, by their instructions.
        self.visible: dict[str, str] = {}

    @abstractmethod
    def outer_register(self, register: Register) -> str:
        """The name of one that this function does not set."""

    @abstractmethod
    def base(self, memory: Memory) -> tuple[str, int]:
        """A pointer, and how many bytes past it the memory begins."""

    def name(self, value: Value) -> str:
        if isinstance(value, Register):
            return self.names.get(value.number) or self.outer_register(value)
        text = f"0x{struct.pack('>d', value.value).hex()}" if value.dtype[0] == "f" else str(int(value.value))
        return text if value.width == 1 else f"splat ({TYPES[value.dtype]} {text})"

    def typed(self, value: Value) -> str:
        return f"{type_of(value.dtype, value.width)} {self.name(value)}"

    def say(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def say_once(self, instruction: str) -> str:
        if instruction not in self.visible:
            self.visible[instruction] = self.say(instruction)
        return self.visible[instruction]

    def call(self, result: str, function: str, *arguments: tuple[str, str], flags: str = "") -> str:
        """The instruction, from the type and the name of each argument."""
        self.declarations.add(f"declare {result} @{function}({', '.join(kind for kind, _ in arguments)})")
        return f"call {flags} {result} @{function}({', '.join(map(' '.join, arguments))})"

    def intrinsic(self, name: str, result: str, *operands: Value, start: str = "") -> str:
        """With a `start`, it is a sum or a product of floats, in any order."""
        dtype, width, _ = operands[0]
        element = f"{'f' if dtype[0] == 'f' else 'i'}{BITS[TYPES[dtype]]}"
        function = f"llvm.{name}.{element if width == 1 else f'v{width}{element}'}"
        arguments = [(type_of(dtype, width), self.name(operand)) for operand in operands]
        if start:
            return self.call(result, function, (result, start), *arguments, flags="reassoc")
        return self.call(result, function, *arguments)

    def let(self, step: Let) -> None:
        self.names[step.target.number] = self.say(self._operation(step))

    def _operation(self, step: Let) -> str:
        (dtype, width, _), op, operands, detail = step
        result = type_of(dtype, width)
        if op == "iota":
            return f"add {result} zeroinitializer, <{', '.join(f'i64 {lane}' for lane in range(width))}>"
        first, names = operands[0], ", ".join(map(self.name, operands))
        kind, own = _kind(first.dtype), type_of(first.dtype, first.width)
        match op:
            case "add" | "sub" | "mul":
                return f"f{op} contract {own} {names}" if kind == "f" else f"{op} {own} {names}"
            case "div" | "rem":
                return f"{kind}{op} {own} {names}"
            case "and" | "or" | "xor":
                return f"{op} {own} {names}"
            case "shift_left" | "shift_right":
                return f"{'shl' if op == 'shift_left' else 'ashr' if kind == 's' else 'lshr'} {own} {names}"
            case "neg":
                return f"fneg {own} {names}" if kind == "f" else f"sub {own} zeroinitializer, {names}"
            case "lt" | "le" | "eq" | "ne" if kind == "f":
                return f"fcmp {'u' if op == 'ne' else 'o'}{op} {own} {names}"
            case "lt" | "le" | "eq" | "ne":
                return f"icmp {kind if op[0] == 'l' else ''}{op} {own} {names}"
            case "select":
                return f"select {', '.join(map(self.typed, operands))}"
            case "min" | "max":
                return self._extreme(op, *operands) if kind == "f" else self.intrinsic(kind + op, own, *operands)
            case "bitcast" | "convert":
                return f"{_conversion(first.dtype, dtype) if op == 'convert' else op} {own} {names} to {result}"
            case "splat":
                one = self.say(f"insertelement {result} poison, {own} {names}, i64 0")
                return f"shufflevector {result} {one}, {result} poison, <{width} x i32> zeroinitializer"
            case "fold":
                return self._fold(str(detail), first)
            case "call":
                return self._from_library(str(detail), operands)
        return self.intrinsic(INTRINSICS[op], own, *operands)

    def _extreme(self, op: str, a: Value, b: Value) -> str:
        """NaN if either is. The intrinsic for that also orders the two zeros, which takes longer."""
        a, b = (b, a) if isinstance(a, Constant) else (a, b)
        tests, own = type_of("bool", a.width), type_of(a.dtype, a.width)
        wins = self.say(f"fcmp {'olt' if op == 'min' else 'ogt'} {self.typed(b)}, {self.name(a)}")
        chosen = f"select {tests} {wins}, {self.typed(b)}, {self.typed(a)}"
        if isinstance(b, Constant) and b.value == b.value:
            return chosen
        is_nan = self.say(f"fcmp uno {self.typed(b)}, {self.name(b)}")
        return f"select {tests} {is_nan}, {self.typed(b)}, {own} {self.say(chosen)}"

    def _fold(self, op: str, vector: Value) -> str:
        kind, element = _kind(vector.dtype), TYPES[vector.dtype]
        if op in ("min", "max"):
            return self.intrinsic(f"vector.reduce.{kind}{op}{'imum' if kind == 'f' else ''}", element, vector)
        if kind == "f":
            return self.intrinsic(f"vector.reduce.f{op}", element, vector, start="1.0" if op == "mul" else "-0.0")
        return self.intrinsic(f"vector.reduce.{op}", element, vector)

    def _from_library(self, function: str, operands: tuple[Value, ...]) -> str:
        dtype, width, _ = operands[0]
        kind = TYPES[dtype]
        if width == 1:
            return self.call(kind, function, *((kind, self.name(operand)) for operand in operands))
        values = (
            self.call(kind, function, *((kind, self._lane(self.typed(own), lane)) for own in operands))
            for lane in range(width)
        )
        return self._vector(dtype, list(map(self.say, values)))

    def _lane(self, vector: str, lane: int) -> str:
        return self.say_once(f"extractelement {vector}, i64 {lane}")

    def _vector(self, dtype: str, elements: list[str]) -> str:
        own, instruction = type_of(dtype, len(elements)), ""
        for lane, element in enumerate(elements):
            so_far = self.say(instruction) if lane else "poison"
            instruction = f"insertelement {own} {so_far}, {TYPES[dtype]} {element}, i64 {lane}"
        return instruction

    def _pointers(self, address: Address, dtype: str, width: int) -> list[str]:
        """One, or one for each lane if they are not contiguous. Buffers with the same strides share the arithmetic."""
        element, (pointer, start), spread = TYPES[dtype], self.base(address.memory), ""
        for value, stride in address.terms:
            own, scaled = type_of("int64", value.width), self.name(value)
            if stride != 1:
                scaled = self.say_once(f"mul {own} {scaled}, {self.name(Constant('int64', value.width, stride))}")
            if value.width == 1:
                pointer = self.say_once(f"getelementptr {element}, ptr {pointer}, i64 {scaled}")
            else:
                spread = f"{own} {self.say_once(f'add {spread}, {scaled}') if spread else scaled}"
        steps = (f"getelementptr {element}, ptr {pointer}, i64 {self._lane(spread, lane)}" for lane in range(width))
        start += address.offset * BITS[element] // 8
        if spread:
            return [self.past(self.say_once(own), start) for own in steps]
        apart = address.step * BITS[element] // 8
        return [self.past(pointer, start + lane * apart) for lane in range(width if address.step != 1 else 1)]

    def past(self, pointer: str, offset: int) -> str:
        return self.say(f"getelementptr i8, ptr {pointer}, i64 {offset}") if offset else pointer

    def load(self, step: Load) -> None:
        (dtype, width, number), held = step.target, _in_memory(step.target.dtype)
        pointers, own = self._pointers(step.address, held, width), type_of(held, width)
        if len(pointers) == 1:
            value = self.say(f"load {own}, ptr {pointers[0]}, align 1")
        else:
            value = self.say(self._vector(held, [self.say(f"load {TYPES[held]}, ptr {p}, align 1") for p in pointers]))
        self.names[number] = value if held == dtype else self.say(f"trunc {own} {value} to {type_of(dtype, width)}")

    def store(self, step: Store) -> None:
        held, value = _in_memory(step.value.dtype), self.typed(step.value)
        pointers, own = self._pointers(step.address, held, step.value.width), type_of(held, step.value.width)
        if held != step.value.dtype:
            value = f"{own} {self.say(f'zext {value} to {own}')}"
        for lane, pointer in enumerate(pointers):
            part = value if len(pointers) == 1 else f"{TYPES[held]} {self._lane(value, lane)}"
            self.lines.append(f"store {part}, ptr {pointer}, align 1")

    def copy(self, step: Copy) -> None:
        size = str(step.size)
        for length in step.lengths:
            size = self.say(f"mul i64 {size}, {self.name(length)}")
        ends = (("ptr", self.past(*self.base(memory))) for memory in (step.target, step.source))
        self.lines.append(self.call("void", "llvm.memmove.p0.p0.i64", *ends, ("i64", size), ("i1", "false")))
