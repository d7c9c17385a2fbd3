"""Prints code as LLVM IR: one function for the whole, and one for each different routine in it.

LLVM's time grows faster than a function's size, and many routines are alike.
"""

from collections.abc import Sequence

from clgdsl.backend.code import (
    Block,
    Code,
    Constant,
    Copy,
    For,
    If,
    Let,
    Load,
    Memory,
    Register,
    Repeat,
    Routine,
    Store,
)
from clgdsl.backend.machine.entry import entry_point
from clgdsl.backend.machine.instructions import Instructions, type_of

# About this many instructions pass between two looks for Ctrl-C: some hundredths of a second.
BETWEEN_POLLS = 200_000_000


def print_ir(code: Code, triple: str) -> str:
    printer = Printer(set(), {}, code.stack, polls=True)
    printer.block(code.body)
    pointers = range(code.pointers + 1 + len(code.scratch))
    return "\n".join(
        [
            f'target triple = "{triple}"',
            *sorted(printer.declarations),
            entry_point(triple),
            *(f"define internal void @routine{number}{text}" for text, number in printer.routines.items()),
            "define internal void @body(ptr %pointers, ptr %call) #0 {\nb0:",
            *(f"%q{n} = getelementptr ptr, ptr %pointers, i64 {n}\n%p{n} = load ptr, ptr %q{n}" for n in pointers),
            f"%budget = alloca i64\nstore i64 {BETWEEN_POLLS}, ptr %budget",
            printer.text(),
            'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }',
            '!0 = !{!"branch_weights", i32 1, i32 100000}',
        ]
    )


class Printer(Instructions):
    """Of one function, which has these `variables` on its stack. Only the outermost one `polls`."""

    def __init__(
        self, declarations: set[str], routines: dict[str, int], variables: Sequence[Memory], polls: bool
    ) -> None:
        super().__init__(declarations)
        self.routines, self.polls, self.label = routines, polls, "b0"
        self.variables = {memory: f"%s{number}" for number, memory in enumerate(variables)}
        self.parameters: dict[Register | Memory, str] = {}

    def outer_register(self, register: Register) -> str:
        return self.parameters.setdefault(register, f"%a{len(self.parameters)}")

    def base(self, memory: Memory) -> tuple[str, int]:
        if memory in self.variables:
            return self.variables[memory], 0
        if self.polls:
            return f"%p{memory.number}", memory.offset
        return self.parameters.setdefault(memory, f"%a{len(self.parameters)}"), 0

    def text(self) -> str:
        allocations = (f"{name} = alloca [{memory.size} x i8], align 16" for memory, name in self.variables.items())
        return "\n".join([*allocations, *self.lines, "br label %end\nend:\nret void\n}"])

    def block(self, steps: Block) -> int:
        """Gives about how many instructions it runs without looking for Ctrl-C."""
        work, known = len(steps), len(self.visible)
        for step in steps:
            if isinstance(step, Let):
                self.let(step)
            elif isinstance(step, Load):
                self.load(step)
            elif isinstance(step, Store):
                self.store(step)
            elif isinstance(step, Copy):
                self.copy(step)
                work += step.size // 16
            elif isinstance(step, If):
                work += self.branch(step)
            elif isinstance(step, Routine):
                work += self.routine(step)
            else:
                work += self.loop(step)
        while len(self.visible) > known:
            self.visible.popitem()
        return work

    def routine(self, step: Routine) -> int:
        inner = Printer(self.declarations, self.routines, step.variables, polls=False)
        work, parameters, arguments = inner.block(step.body), [], []
        for source, name in inner.parameters.items():
            kind = "ptr" if isinstance(source, Memory) else type_of(source.dtype, source.width)
            parameters.append(f"{kind} {name}")
            arguments.append(
                f"{kind} {self.past(*self.base(source)) if isinstance(source, Memory) else self.name(source)}"
            )
        number = self.routines.setdefault(f"({', '.join(parameters)}) #0 {{\nb0:\n{inner.text()}", len(self.routines))
        self.lines.append(f"call void @routine{number}({', '.join(arguments)})")
        return work

    def new_label(self) -> str:
        return f"b{next(self.numbers)}"

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def branch(self, step: If) -> int:
        labels, end, work = (self.new_label(), self.new_label()), self.new_label(), 0
        self.lines.append(f"br {self.typed(step.test)}, label %{labels[0]}, label %{labels[1]}")
        for label, arm in zip(labels, (step.then, step.otherwise), strict=True):
            self.start(label)
            work = max(work, self.block(arm))
            self.lines.append(f"br label %{end}")
        self.start(end)
        return work

    def loop(self, step: For | Repeat) -> int:
        before, top, end = self.label, self.new_label(), self.new_label()
        self.lines.append(f"br label %{top}")
        self.start(top)
        if isinstance(step, For):
            index = self.names[step.index.number] = f"%i{top}"
            trips = int(step.count.value) if isinstance(step.count, Constant) else None
        else:
            trips = step.trips
        head, work = len(self.lines), self.block(step.body)
        if polls := self.polls and (trips is None or trips * work > BETWEEN_POLLS):
            self.poll(work)
        if isinstance(step, For):
            following = self.say(f"add nuw nsw i64 {index}, 1")
            self.lines.insert(head, f"{index} = phi i64 [0, %{before}], [{following}, %{self.label}]")
            again = self.say(f"icmp slt i64 {following}, {self.name(step.count)}")
        else:
            again = self.name(step.again)
        self.lines.append(f"br i1 {again}, label %{top}, label %{end}")
        self.start(end)
        return 0 if polls else work * (trips or 1)

    def poll(self, work: int) -> None:
        look, on = self.new_label(), self.new_label()
        left = self.say(f"sub i64 {self.say('load i64, ptr %budget')}, {work}")
        self.lines.append(f"store i64 {left}, ptr %budget")
        self.lines.append(f"br i1 {self.say(f'icmp slt i64 {left}, 0')}, label %{look}, label %{on}, !prof !0")
        self.start(look)
        self.lines.append(f"store i64 {BETWEEN_POLLS}, ptr %budget")
        self.lines.append(f"br i1 {self.say('call i1 @must_stop(ptr %call)')}, label %end, label %{on}")
        self.start(on)
