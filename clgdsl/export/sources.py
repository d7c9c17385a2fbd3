"""Fills in the templates: the header, the source, and an example with its build file."""

from importlib.resources import files
from string import Template

import numpy as np

from clgdsl.backend.c.operations import Type, bare, literal, stored
from clgdsl.backend.c.printer import CFunction
from clgdsl.engine.job import Job
from clgdsl.export.functions import Printed
from clgdsl.export.spelling import comment_lines, string_literal
from clgdsl.export.statuses import MEANINGS
from clgdsl.export.structs import estimate_struct, params_struct, row_struct
from clgdsl.shipped import __version__

# For the public functions' own frames, and for the mathematics library.
OTHER_STACK_BYTES = 2048


def source_files(job: Job, printed: Printed, name: str, command: str, with_example: bool) -> dict[str, str]:
    """Returns each file's text, by its name."""
    parts = {"name": name, "NAME": name.upper()} | _interface(job, name, command) | _memory(printed)
    parts |= _definitions(printed) | {size: str(length) for size, length in printed.sizes.items()}
    templates = {f"{name}.h": "filter.h", f"{name}.c": "filter.c"}
    templates |= {own: own for own in ("main.c", "CMakeLists.txt") if with_example}
    folder = files("clgdsl.export") / "templates"
    return {file: Template((folder / own).read_text()).substitute(parts) for file, own in templates.items()}


def described(job: Job) -> str:
    method, particles = job.settings.method, job.settings.particles
    return f"{method} with {particles:,} particles" if particles else method


def _interface(job: Job, name: str, command: str) -> dict[str, str]:
    program, prefix = job.program, f"{name.upper()}_"
    structs = {"param": params_struct(program), "row": row_struct(program), "estimate": estimate_struct(job)}
    width = max(len(status.name) for status in MEANINGS) + len(" = 0,")
    statuses = (
        f"  {prefix}{f'{status.name} = {status.value}' + ('' if status == max(MEANINGS) else ','):{width}} /* {text} */"
        for status, text in MEANINGS.items()
    )
    return {
        **{f"{own}_fields": struct.declarations(prefix) for own, struct in structs.items()},
        "description": comment_lines(f"{program.name}: {described(job)}"),
        "command": comment_lines(command),
        "version": __version__,
        "statuses": "\n".join(statuses),
        "status_texts": "\n".join(f'    case {prefix}{own.name}: return "{text}";' for own, text in MEANINGS.items()),
        "defaults": ", ".join(bare(literal(x, "float64")) for x in job.parameters.tolist() or [0.0]),
        "key": hex(job.key("")),
        "row_titles": ", ".join(map(string_literal, structs["row"].columns)),
        "estimate_titles": ", ".join(map(string_literal, structs["estimate"].columns)),
        "time_title": string_literal(program.time_column or "t"),
        "has_time": str(int(bool(program.time_column))),
    }


def _memory(printed: Printed) -> dict[str, str]:
    functions, sizes = [*printed.common, printed.step, printed.wide_step], printed.sizes
    # The widest first, so that there is no padding between them.
    dtypes = sorted(
        {"float64", *(dtype for own in functions for dtype in own.work)}, key=lambda own: (-_bytes(own), own)
    )
    work = {dtype: max(1, *(own.work.get(dtype, 0) for own in functions)) for dtype in dtypes}
    kept = 8 * (3 + sizes["params"] + sizes["history"] + 2 * sizes["state"])
    vectors = 8 * (sizes["fields"] + sizes["packed"] + sizes["history"] + sizes["estimate"])
    stack, wide_stack = (
        _rounded_up(max(own.stack_bytes for own in called) + vectors + OTHER_STACK_BYTES, 1024)
        for called in ([*printed.common, printed.step], functions)
    )
    return {
        "work_fields": "\n".join(
            f"  {stored(dtype)} {Type(dtype).short_name}[{length}];" for dtype, length in work.items()
        ),
        "filter_bytes": str(_rounded_up(kept + sum(_bytes(dtype) * length for dtype, length in work.items()), 8)),
        "stack_bytes": str(stack),
        "wide_stack_bytes": str(wide_stack),
    }


def _definitions(printed: Printed) -> dict[str, str]:
    """Each definition stands once: before the two forms of the step, unless only one of them needs it."""
    plain, wide = printed.step.definitions, printed.wide_step.definitions
    shared = {name: text for own in printed.common for name, text in own.definitions.items()}
    shared |= {name: text for name, text in plain.items() if wide.get(name) == text}

    def rest(step: CFunction) -> str:
        return _joined([text for name, text in step.definitions.items() if name not in shared])

    return {"shared": _joined(list(shared.values())), "plain": rest(printed.step), "wide": rest(printed.wide_step)}


def _joined(definitions: list[str]) -> str:
    return "".join(f"\n{text}\n\n" if "\n" in text else f"{text}\n" for text in definitions).replace("\n\n\n", "\n\n")


def _bytes(dtype: str) -> int:
    return np.dtype(dtype).itemsize


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
