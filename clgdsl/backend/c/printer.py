"""Prints code as C functions. Every name is made of numbers, so no text of a user's can reach them.

The file around them must define the macros `INLINE`, `NOINLINE` and `WORK`.
"""

import hashlib
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clgdsl.backend import code
from clgdsl.backend.c.operations import Operations, Term, Type, bare, literal, stored
from clgdsl.backend.c.stack import SLOTS, spilled_bytes
from clgdsl.backend.code import Address, Block, Code, Constant, Memory, Register, Value

# A value that is used once is written into its user, up to this length.
LONGEST_INLINED = 48
# What a call takes on the stack besides its variables: saved registers, padding, and the small functions that it calls.
FRAME_BYTES = 192


class CFunction(NamedTuple):
    """A function in C.

    Attributes:
        definitions: all that it needs and then itself, by name. Equal names have equal texts in any function.
        work: by type, the length of the array that it needs in a struct `WORK`, which it takes last.
        stack_bytes: a bound on what a call takes of the stack, by the least room that a value takes there.
    """

    definitions: dict[str, str]
    work: dict[str, int]
    stack_bytes: dict[int, int]


class Part(NamedTuple):
    """An argument or a result: the C parameter that holds it, declared as in `const double *x`, and where it starts."""

    parameter: str
    start: int = 0

    @property
    def name(self) -> str:
        return self.parameter.rpartition("*")[2]


def print_c(program: Code, name: str, parts: Sequence[Part]) -> CFunction:
    """`parts` are the arguments and then the results. The code takes no lengths."""
    shared, parameters = Shared(program, parts), {part.name: part.parameter for part in parts}
    printer = Printer(shared, program.body, program.stack, is_outermost=True)
    unused = [f"(void){own};" for own in parameters if own not in shared.used_arguments]
    declared = [parameter.replace("*", "*RESTRICT ") for parameter in parameters.values()] + ["WORK *RESTRICT work"]
    text = printer.text(name, declared, [*unused, *([] if shared.work else ["(void)work;"])])
    stack_bytes = {slot: printer.stack_bytes(slot) for slot in SLOTS}
    return CFunction(shared.operations.definitions | {name: text}, dict(shared.work), stack_bytes)


class Shared:
    """What the functions of one program have in common."""

    def __init__(self, program: Code, parts: Sequence[Part]) -> None:
        self.program, self.parts, self.used_arguments = program, parts, set[str]()
        self.read_only = [number for number, part in enumerate(parts, 1) if part.parameter.startswith("const ")]
        self.operations, self.work, self.places = Operations(), Counter[str](), dict[Memory, tuple[str, int]]()
        # By register: how often it is read, and the identity of a block that does so.
        self.reads, self.reader = Counter[int](), dict[int, int]()
        self._count_reads(program.body)

    def _count_reads(self, block: Block) -> None:
        """Goes backwards, so that a step whose result is never read counts for nothing."""
        for step in reversed(block):
            if isinstance(step, code.Let | code.Load) and not self.reads[step.target.number]:
                continue
            inner, values = code.parts_of(step)
            for value in values:
                if isinstance(value, Register):
                    self.reads[value.number] += 1
                    self.reader[value.number] = id(step.body if isinstance(step, code.Repeat) else block)
            for own in inner:
                self._count_reads(own)

    def define(self, kind: str, text: str) -> str:
        """Names a definition after its text, in which `NAME` stands for that name."""
        name = f"{kind}_{hashlib.blake2b(text.encode(), digest_size=6).hexdigest()}"
        self.operations.definitions[name] = text.replace("NAME", name, 1)
        return name

    def base(self, memory: Memory) -> tuple[str, int]:
        """Gives an array that is not on the stack, and the element at which the memory begins."""
        if memory not in self.places:
            self.places[memory] = self._placed(memory)
        return self.places[memory]

    def is_read_only(self, memory: Memory) -> bool:
        return not memory.on_stack and memory.number in (self.program.pointers, *self.read_only)

    def _placed(self, memory: Memory) -> tuple[str, int]:
        if memory.number < self.program.pointers:
            self.used_arguments.add((part := self.parts[memory.number - 1]).name)
            return part.name, part.start
        if memory.number > self.program.pointers:
            self.work[memory.dtype] += _length(memory)
            return f"work->{Type(memory.dtype).short_name}", self.work[memory.dtype] - _length(memory)
        values = np.frombuffer(self.program.tables, memory.dtype, _length(memory), memory.offset).tolist()
        listed = textwrap.fill(", ".join(bare(literal(value, memory.dtype)) for value in values), 116)
        text = f"static const {stored(memory.dtype)} NAME[{len(values)}] = {{\n{textwrap.indent(listed, '  ')}\n}};"
        return self.define("table", text), 0


class Printer:
    """Of one function, which has these `variables` on its stack. A routine takes all else as parameters."""

    def __init__(self, shared: Shared, body: Block, variables: Sequence[Memory], is_outermost: bool) -> None:
        self.shared, self.operations, self.is_outermost = shared, shared.operations, is_outermost
        self.own, self.variables = set(variables), dict[Memory, str]()
        self.parameters: dict[Register | Memory, str] = {}
        self.terms: dict[int, Term] = {}
        self.lines: list[str] = []
        self.depth, self.body, self.called = 1, body, list[Printer]()
        self.block(body)

    def stack_bytes(self, slot: int) -> int:
        variables = sum(-(-memory.size // 16) * 16 if memory.size > 8 else 8 for memory in self.variables)
        own = FRAME_BYTES + spilled_bytes(self.body, slot) + variables + 16 * len(self.parameters)
        return own + max((inner.stack_bytes(slot) for inner in self.called), default=0)

    def text(self, name: str, parameters: list[str], first_lines: Sequence[str] = ()) -> str:
        variables = (f"{stored(own.dtype)} {text}[{_length(own)}] = {{0}};" for own, text in self.variables.items())
        head = f"static NOINLINE void {name}({', '.join(parameters)}) {{"
        return "\n".join([head, *(f"  {line}" for line in (*variables, *first_lines)), *self.lines, "}"])

    def say(self, line: str) -> None:
        self.lines.append("  " * self.depth + line)

    def term(self, value: Value) -> Term:
        own = Type(value.dtype, value.width)
        if isinstance(value, Constant):
            return self.operations.constant(value.value, own)
        if value.number in self.terms:
            return self.terms[value.number]
        return Term(self.parameters.setdefault(value, f"a{len(self.parameters)}"), own)

    def named(self, term: Term) -> Term:
        if term.text.isidentifier():
            return term
        self.say(f"const {self.operations.spelled(term.type)} v{len(self.lines)} = {bare(term.text)};")
        return Term(f"v{len(self.lines) - 1}", term.type)

    def base(self, memory: Memory) -> tuple[str, int]:
        if memory in self.own:
            return self.variables.setdefault(memory, f"s{len(self.variables)}"), 0
        if self.is_outermost:
            return self.shared.base(memory)
        return self.parameters.setdefault(memory, f"a{len(self.parameters)}"), 0

    def pointer(self, memory: Memory) -> str:
        array, start = self.base(memory)
        return f"{array} + {start}" if start else array

    def block(self, steps: Block, within: str = "") -> None:
        """With `within`, it follows that text, in braces."""
        if within:
            self.say(f"{within} {{")
            self.depth += 1
        for step in steps:
            if not isinstance(step, code.Let | code.Load):
                self.statement(step)
            elif reads := self.shared.reads[number := step.target.number]:
                term = self.let(step) if isinstance(step, code.Let) else self.load(step)
                is_inlined = isinstance(step, code.Let) and reads == 1 and self.shared.reader[number] == id(steps)
                # Clang warns of an `&` between truths that have calls in them.
                is_inlined &= len(term.text) <= LONGEST_INLINED and term.type != Type("bool")
                self.terms[number] = term if is_inlined else self.named(term)
        if within:
            self.depth -= 1
            self.say("}")

    def statement(self, step: object) -> None:
        match step:
            case code.Store():
                self.store(step)
            case code.Copy(target, source, size):
                self.say(f"memmove({self.pointer(target)}, {self.pointer(source)}, {size});")
            case code.If(test, then, otherwise):
                self.block(then, f"if ({bare(self.term(test).text)})")
                if otherwise:
                    self.block(otherwise, "else")
            case code.For(index, count, body):
                end, name = self.named(self.term(count)) if isinstance(count, Register) else None, f"i{self.depth}"
                self.terms[index.number] = Term(name, Type("int64"))
                last = end.text if end else int(count.value)  # type: ignore[union-attr]
                self.block(body, f"for (int64_t {name} = 0; {name} < {last}; {name}++)")
            case code.Repeat(body, again):
                self.block(body, "for (;;)")
                self.lines.insert(-1, f"{'  ' * self.depth}  if (!{self.term(again).text}) break;")
            case code.Routine(body, variables):
                self.routine(body, variables)

    def routine(self, body: Block, variables: Sequence[Memory]) -> None:
        inner, declared, arguments = Printer(self.shared, body, variables, is_outermost=False), [], []
        for source, name in inner.parameters.items():
            if isinstance(source, Memory):
                declared.append(f"{'const ' if self.shared.is_read_only(source) else ''}{stored(source.dtype)} *{name}")
                arguments.append(self.pointer(source))
            else:
                declared.append(f"{self.operations.spelled(self.term(source).type)} {name}")
                arguments.append(bare(self.term(source).text))
        self.say(f"{self.shared.define('routine', inner.text('NAME', declared))}({', '.join(arguments)});")
        self.called.append(inner)

    def let(self, step: code.Let) -> Term:
        result = Type(step.target.dtype, step.target.width)
        return self.operations.apply(step.op, result, *map(self.term, step.operands), detail=step.detail)

    def elements(self, address: Address, own: Type) -> list[str]:
        """Gives each lane's element, or just the first if the others follow it as they do in a vector."""
        array, start = self.base(address.memory)
        terms = [(self.term(value), stride) for value, stride in address.terms]
        is_spread = any(term.type.width > 1 for term, _ in terms)
        count = 1 if address.step == 1 and not is_spread and own.dtype != "bool" else own.width
        terms = [(self.named(term) if count > 1 else term, stride) for term, stride in terms]

        def element(lane: int) -> str:
            parts = [
                (self.operations.lane(term, lane) if term.type.width > 1 else term).text
                + (f" * {stride}" if stride != 1 else "")
                for term, stride in terms
            ]
            offset = start + address.offset + (0 if is_spread else lane * address.step)
            return f"{array}[{' + '.join([*parts, str(offset)] if offset or not parts else parts)}]"

        return list(map(element, range(count)))

    def load(self, step: code.Load) -> Term:
        elements = self.elements(step.address, own := Type(step.target.dtype, step.target.width))
        if len(elements) > 1:
            return self.operations.lanes(own, elements)
        vector = f"(*(const {self.operations.spelled(own)} *)&{elements[0]})"
        return Term(vector if own.width > 1 else elements[0], own)

    def store(self, step: code.Store) -> None:
        elements = self.elements(step.address, (value := self.term(step.value)).type)
        if len(elements) > 1:
            value = self.named(value)
            for lane, element in enumerate(elements):
                self.say(f"{element} = {bare(self.operations.lane(value, lane).text)};")
        else:
            vector = f"*({self.operations.spelled(value.type)} *)&" if value.type.width > 1 else ""
            self.say(f"{vector}{elements[0]} = {bare(value.text)};")


def _length(memory: Memory) -> int:
    return max(1, memory.size // np.dtype(memory.dtype).itemsize)
