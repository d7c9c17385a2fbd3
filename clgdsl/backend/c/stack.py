"""Bounds the stack that a C compiler gives to a function's values, from how many are in use at once."""

from itertools import accumulate

import numpy as np

from clgdsl.backend import code
from clgdsl.backend.code import Block, Register

# A compiler moves values as it sees fit, so it may need this many times the room: see `microcontroller.stacks`.
SLACK = 1.5
# The least room that a value takes. A processor with vector registers may save a whole register for one number.
SCALAR_SLOT, VECTOR_SLOT = SLOTS = 4, 16


def spilled_bytes(body: Block, slot: int) -> int:
    """Routines have frames of their own, and are left out."""
    first, last, clock = dict[Register, int](), dict[Register, int](), 0

    def visit(block: Block) -> set[Register]:
        nonlocal clock
        read = set[Register]()
        for step in block:
            began, (inner, values) = clock, code.parts_of(step)
            own = {value for value in values if isinstance(value, Register)}
            for nested in inner if not isinstance(step, code.Routine) else ():
                own |= visit(nested)
            clock += 1
            # What a loop reads from before it stays in use until its end.
            last.update({register: clock for register in own if not inner or first.get(register, 0) <= began})
            read |= own
            if isinstance(step, code.Let | code.Load):
                first[step.target] = clock
        return read

    visit(body)
    changes = [0] * (clock + 1)
    for register, end in last.items():
        size = max(slot, np.dtype(register.dtype).itemsize) if register.width == 1 else 8 * register.width
        changes[first.get(register, 0)] += size
        changes[end] -= size
    return round(SLACK * max(accumulate(changes)))
