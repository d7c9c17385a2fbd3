"""Exported filters on an emulated Cortex-M4, beside filters written by hand; their stacks; and floats on long records.

It needs gcc, clang, and Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi.
"""

import sys
import tempfile
from collections import Counter
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

import clgdsl
from benchmarks.common import EXAMPLES, ROOT, example, process, publish
from benchmarks.exporting import PEERS, drive, navigator

sys.path.append(str(ROOT / "tests"))
from c_programs import Library, deepest_stack, stack_bound, struct_type
from random_models.routes import FAMILIES

M4 = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
M4_CLANG = "clang --target=thumbv7em-none-eabihf -mcpu=cortex-m4 --sysroot=/usr/lib/arm-none-eabi"
LINKED = "-O2 -ffunction-sections -fdata-sections --specs=nosys.specs -nostartfiles -Wl,--gc-sections,-e,run"
TABLES = {"battery": {"ocv": EXAMPLES / "battery.ocv.csv"}, "terrain": {"height": EXAMPLES / "terrain.map.csv"}}
# A filter by hand has variables of its own, and no use for the struct.
RUN = """#include "demo.h"
#ifdef BY_HAND
#define FILTER 0
#else
static demo_filter filter;
#define FILTER &filter
#endif
int run(const demo_row *rows, int count, demo_estimate *estimate) {
  const demo_params params = demo_default_params();
  int status = demo_init(FILTER, &params, 0);
  for (int i = 0; i < count; i++) status |= demo_update(FILTER, &rows[i], estimate);
  return status;
}"""
# Addresses in the emulator's memory.
RETURN, ESTIMATE, ROWS, STACK, TOP = 0x100, 0x200000, 0x210000, 0x300000, 0x400000


class Costs(NamedTuple):
    instructions: float
    flash: int
    ram: int
    stack: int
    estimate: np.void


def emulated(folder: Path, source: Path, data: pd.DataFrame) -> Costs:
    """The instructions are those of the second half of the rows. The stack is all that was written, libraries too."""
    header = (folder / "demo.h").read_text()
    (folder / "run.c").write_text("#define BY_HAND\n" * (source.parent == PEERS) + RUN)
    process(*M4.split(), *LINKED.split(), f"-I{folder}", folder / "run.c", source, "-lm", "-o", folder / "run.elf")
    rows, estimate, counts = np.zeros(len(data), struct_type(header, "row")), struct_type(header, "estimate"), []
    for name in rows.dtype.names:
        rows[name] = data.filter(regex=rf"^{name}(\[|$)").to_numpy().reshape(rows[name].shape)
    with (folder / "run.elf").open("rb") as file:
        elf = ELFFile(file)
        entry, image = elf["e_entry"], [(own["p_vaddr"], own.data()) for own in elf.iter_segments("PT_LOAD")]
        sections = [own for own in elf.iter_sections() if own["sh_flags"] & 2]
    flash = sum(own["sh_size"] for own in sections if own["sh_type"] != "SHT_NOBITS")
    ram = sum(own["sh_size"] for own in sections if own["sh_type"] == "SHT_NOBITS")
    for count in (len(rows) // 2, len(rows)):
        core, steps = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS), Counter[int]()
        core.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        core.mem_map(0, TOP)
        for address, content in (*image, (ROWS, rows.tobytes()), (STACK, b"\xa5" * (TOP - STACK))):
            core.mem_write(address, content)
        core.hook_add(unicorn.UC_HOOK_CODE, lambda core, address, size, steps: steps.update((size,)), steps)
        for name, value in {"SP": TOP, "LR": RETURN + 1, "R0": ROWS, "R1": count, "R2": ESTIMATE}.items():
            core.reg_write(getattr(arm, f"UC_ARM_REG_{name}"), value)
        core.emu_start(entry | 1, RETURN)
        assert core.reg_read(arm.UC_ARM_REG_R0) == 0
        counts.append(steps.total())
    stack = len(core.mem_read(STACK, TOP - STACK).lstrip(b"\xa5"))
    last = np.frombuffer(core.mem_read(ESTIMATE, estimate.itemsize), estimate)[0]
    return Costs((counts[1] - counts[0]) / (len(rows) - len(rows) // 2), flash, ram, stack, last)


def cortex() -> None:
    curve, table = TABLES["battery"]["ocv"], []
    cell, log = pd.read_csv(EXAMPLES / "battery.csv")[:200], drive(200)
    for title, model, data, state, peer in (
        ("`battery`", example("battery"), cell, "charge", "battery.c"),
        ("`inertial`, no report", navigator(), log, "p", "navigator.c"),
        ("`inertial`", example("inertial"), log[:20], "p", None),
    ):
        tables = {"ocv": curve} if state == "charge" else None
        expected = model.infer(data, "ekf", tables=tables).to_frame().iloc[-1]
        mean, sd = (expected.filter(regex=rf"^{state}(\[\d\])?{ending}$").to_numpy(float) for ending in ("", "_sd"))
        for kind in ("by hand", "single", "double") if peer else ("single",):
            with tempfile.TemporaryDirectory() as folder:
                precision = "double" if kind == "double" else "single"
                _, source = model.export(folder, "ekf", name="demo", precision=precision, tables=tables)
                Path(folder, "ocv.h").write_text(", ".join(f"{x}f" for x in pd.read_csv(curve).ocv))
                own = emulated(Path(folder), PEERS / str(peer) if kind == "by hand" else source, data)
                bound = stack_bound(Path(folder), M4.split())
            stack = f"{own.stack:,}" + f" of {bound:,}" * (kind != "by hand")
            gap = np.abs((own.estimate[state] - mean) / sd).max()
            table.append(
                [title, kind, f"{own.instructions:,.0f}", f"{own.flash:,}", f"{own.ram:,}", stack, f"{gap:.1g} sd"]
            )
    publish("cortex", ["Model", "Filter", "Instructions a row", "Flash", "RAM", "Stack", "From `infer`"], table)


def stacks() -> None:
    compilers = {
        "Cortex-M4, GCC": [f"{M4} -O{level}" for level in "12s3"],
        "Cortex-M4, Clang": [f"{M4_CLANG} -O{level}" for level in "12s"],
        "x86-64, GCC": [f"gcc -O{level}" for level in "12"],
        "x86-64, Clang": [f"clang -O{level}" for level in "12"],
    }
    names = sorted(path.stem for path in EXAMPLES.glob("*.clg") if path.stem != "mapping")
    filters = [*product(names, ("ekf", "imm"), ("single", "double")), *product(names, ["ukf"], ["single"])]
    # Particles on larger models take minutes to compile in so many ways.
    filters += product(("influenza", "manoeuvre", "pendulum", "radar", "system_a", "volatility"), ["auto"], ["double"])
    shares = {title: [] for title in compilers}
    for name, method, precision in filters:
        with tempfile.TemporaryDirectory() as folder:
            try:
                example(name).export(folder, method, name="demo", precision=precision, tables=TABLES.get(name))
            except clgdsl.ClgError:
                continue
            for title, commands in compilers.items():
                deepest = max(deepest_stack(Path(folder), own.split()) for own in commands)
                shares[title].append(deepest / stack_bound(Path(folder), commands[0].split()))
        print(name, method, precision, *(f"{own[-1]:.0%}" for own in shares.values()), flush=True)
    table = [[title, len(own), *(f"{x:.0%}" for x in np.quantile(own, [0, 0.5, 1]))] for title, own in shares.items()]
    publish("stacks", ["Compiler", "Filters", "Least", "Median", "Most"], table)


def floats(rows: int = 100_000, problems: int = 12) -> None:
    table = []
    for family, method, fixed in (
        ("linear", "kf", {"widest prior": 0}),
        ("linear", "kf", {"widest prior": 0, "form": "navigator", "coasts": True}),
        ("curved", "ekf", {}),
        ("curved", "ukf", {}),
        ("attitude", "ekf", {}),
        ("chain", "hmm", {}),
    ):
        outcomes, gaps = Counter[str](), []
        for seed in range(problems):
            sizes = (
                {"states": (2, 3, 6, 10)[seed % 4], "marks": seed % 3 // 2 * 2}
                if family in ("linear", "curved")
                else {}
            )
            problem = FAMILIES[family](seed, family, rows=rows, **fixed, **sizes)
            outcome, gap = _in_floats(problem, method)
            outcomes[outcome] += 1
            gaps += [gap] * (outcome == "near")
            print(family, method, seed, outcome, gap, problem.traits, flush=True)
        title = f"{family}{', undamped' * ('coasts' in fixed)}"
        counts = (outcomes[own] for own in ("near", "refused", "stopped", "far", "silent"))
        table.append([title, f"`{method}`", f"{np.median(gaps):.1g}" if gaps else "", *counts])
    heads = ["Within 0.1 sd", "Refused", "Stopped by a status", "Further, and `--check` says so", "Wrong in silence"]
    publish("floats", ["Models", "Method", "Median gap within 0.1", *heads], table)


def _in_floats(problem, method: str) -> tuple[str, float]:
    model, options = problem.model, {"params": problem.params, "precision": "single"}
    states = model.states if method != "hmm" and not problem.quaternion else None
    with tempfile.TemporaryDirectory() as folder:
        try:
            found, statuses = Library(Path(folder), model, method, cov=states, **options).run(problem.computed)
        except clgdsl.ModelError:
            return "refused", np.nan
        if statuses.any():
            return "stopped", np.nan
        gap = problem.gap(found, model.infer(problem.data, method, params=problem.params).to_frame())
        if states:
            cov = found.filter(regex=r"^cov\(").to_numpy().reshape(len(found), len(states), -1)
            # A state that a sensor reads exactly has only rounding for a variance.
            sds = np.sqrt(cov.diagonal(0, 1, 2)) + [problem.floors.get(name, 0) for name in states]
            if np.linalg.eigvalsh(cov / sds[:, None] / sds[..., None]).min() < -0.01:
                return "silent", gap
        if gap <= 0.1:
            return "near", gap
        try:
            model.export(folder, method, check=problem.data, **options)
        except clgdsl.InferenceError:
            return "far", gap
        return "silent", gap


PARTS = [cortex, stacks, floats]
