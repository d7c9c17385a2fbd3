"""Fills in the templates: the header, the source, and an example with its build file."""

from collections.abc import Mapping
from importlib.resources import files
from string import Template

import numpy as np

from clgdsl.backend.c.operations import Type, bare, literal, stored
from clgdsl.backend.c.stack import SCALAR_SLOT, VECTOR_SLOT
from clgdsl.engine.job import Job
from clgdsl.export.functions import Printed
from clgdsl.export.spelling import comment_lines, string_literal
from clgdsl.export.statuses import MEANINGS, SIGNS
from clgdsl.export.structs import estimate_struct, params_struct, row_struct
from clgdsl.kernels.precision import DOUBLE, Precision
from clgdsl.shipped import __version__

# For the public functions' own frames, and for the mathematics library.
OTHER_STACK_BYTES = 768
# The key, the count of rows, two times and the mark of having started.
FIXED_BYTES = 40


def source_files(job: Job, printed: Printed, name: str, command: str, with_example: bool) -> dict[str, str]:
    """Returns each file's text, by its name."""
    parts = {"name": name, "NAME": name.upper()} | _interface(job, name, command, printed.precision)
    parts |= _memory(printed)
    parts |= _definitions(printed) | {size: str(length) for size, length in printed.sizes.items()}
    templates = {f"{name}.h": "filter.h", f"{name}.c": "filter.c"}
    templates |= {own: own for own in ("main.c", "CMakeLists.txt") if with_example}
    parts["wide_step_choice"] = _filled(f"{parts['real']}.h", parts)
    return {file: _filled(own, parts) for file, own in templates.items()}


def _filled(template: str, parts: dict[str, str]) -> str:
    return Template((files("clgdsl.export") / "templates" / template).read_text()).substitute(parts)


def described(job: Job) -> str:
    method, particles = job.settings.method, job.settings.particles
    return f"{method} with {particles:,} particles" if particles else method


def _interface(job: Job, name: str, command: str, precision: Precision) -> dict[str, str]:
    program, prefix = job.program, f"{name.upper()}_"
    structs = {"param": params_struct(program), "row": row_struct(program), "estimate": estimate_struct(job)}
    real, has_time = stored(precision.dtype), bool(program.time_column)
    return {
        **{f"{own}_fields": its.declarations(prefix, real, has_time and own == "row") for own, its in structs.items()},
        "description": comment_lines(f"{program.name}: {described(job)}"),
        "command": comment_lines(command),
        "version": __version__,
        "real": real,
        "digits": "17" if precision == DOUBLE else "9",
        "statuses": _commented(
            {
                f"  {prefix}{own.name} = {own.value}{',' * (own != max(MEANINGS))}": text
                for own, text in MEANINGS.items()
            }
        ),
        "signs": _commented({f"#define {prefix}{own.name} {own.value}": text for own, text in SIGNS.items()}),
        "status_texts": "\n".join(f'    case {prefix}{own.name}: return "{text}";' for own, text in MEANINGS.items()),
        "defaults": ", ".join(bare(literal(x, precision.dtype)) for x in job.parameters.tolist() or [0.0]),
        "key": hex(job.key("")),
        "row_titles": ", ".join(map(string_literal, structs["row"].columns)),
        "estimate_titles": ", ".join(map(string_literal, structs["estimate"].columns)),
        "time_title": string_literal(program.time_column or "t"),
        "has_time": str(int(has_time)),
        "has_origin": str(int(bool(program.time_unit))),
        "row_size": str(len(structs["row"].columns)),
    }


def _commented(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{line:{width}} /* {text} */" for line, text in lines.items())


def _memory(printed: Printed) -> dict[str, str]:
    plain, sizes, real = [*printed.common, printed.step], printed.sizes, printed.precision.dtype
    functions = [*plain, printed.wide_step or printed.step]
    # The widest first, so that there is no padding between them.
    dtypes = sorted({real, *(dtype for own in functions for dtype in own.work)}, key=lambda own: (-_bytes(own), own))
    work = {dtype: max(1, *(own.work.get(dtype, 0) for own in functions)) for dtype in dtypes}
    kept = _rounded_up(
        FIXED_BYTES + _bytes(real) * (sizes["params"] + sizes["history"] + 2 * sizes["state"]), _bytes(dtypes[0])
    )
    vectors = _bytes(real) * (
        sizes["fields"] + sizes["packed"] + sizes["history"] + sizes["estimate"] + sizes["params"]
    )
    scalar_stack, vector_stack = (
        _rounded_up(max(own.stack_bytes[slot] for own in called) + vectors + OTHER_STACK_BYTES, 64)
        for called, slot in ((plain, SCALAR_SLOT), (functions, VECTOR_SLOT))
    )
    return {
        "work_fields": "\n".join(
            f"  {stored(dtype)} {Type(dtype).short_name}[{length}];" for dtype, length in work.items()
        ),
        "filter_bytes": str(_rounded_up(kept + sum(_bytes(dtype) * length for dtype, length in work.items()), 8)),
        "scalar_stack_bytes": str(scalar_stack),
        "vector_stack_bytes": str(vector_stack),
    }


def _definitions(printed: Printed) -> dict[str, str]:
    """Each definition stands once: before the two forms of the step, unless only one of them needs it."""
    plain, wide = printed.step.definitions, printed.wide_step.definitions if printed.wide_step else {}
    shared = {name: text for own in printed.common for name, text in own.definitions.items()}
    shared |= {name: text for name, text in plain.items() if wide.get(name) == text}

    def rest(definitions: dict[str, str]) -> str:
        return _joined([text for name, text in definitions.items() if name not in shared])

    return {"shared": _joined(list(shared.values())), "plain": rest(plain), "wide": rest(wide)}


def _joined(definitions: list[str]) -> str:
    return "".join(f"\n{text}\n\n" if "\n" in text else f"{text}\n" for text in definitions).replace("\n\n\n", "\n\n")


def _bytes(dtype: str) -> int:
    return np.dtype(dtype).itemsize


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
