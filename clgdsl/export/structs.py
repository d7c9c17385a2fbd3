"""The structs through which a C program meets the filter. Past any time, each is also a flat vector."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from clgdsl.compiler.graph.arrays import element_names
from clgdsl.compiler.graph.nodes import array_of, reachable
from clgdsl.compiler.program import Element, Program, names
from clgdsl.engine.job import Job
from clgdsl.engine.step import admit
from clgdsl.export.spelling import c_name, in_comment
from clgdsl.runs.estimates import number_columns

# No name in a model has a space.
GATED = "readings gated"


class Field(NamedTuple):
    """`columns` names each element as a table would."""

    written: str
    shape: tuple[int, ...]
    columns: list[str]
    meaning: str


@dataclass
class Struct:
    fields: list[Field] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [column for own in self.fields for column in own.columns]

    def add_scalar(self, column: str, meaning: str) -> None:
        if column not in self.columns:
            self.fields.append(Field(column, (), [column], meaning))

    def add(self, elements: Sequence[str], meaning: str) -> None:
        """Adds an array for each variable among the elements, or a scalar for each element if some are lacking."""
        variables, taken = dict[str, dict[tuple[int, ...], str]](), set(self.columns)
        for element in (element for element in elements if element not in taken):
            index = tuple(map(int, re.findall(r"\d+(?=[\d,]*\])", element)))
            variables.setdefault(re.sub(r"\[.*\]", "", element), {})[index] = element
        for variable, own in variables.items():
            shape = tuple(max(along) + 1 for along in zip(*own, strict=True))
            if len(own) == math.prod(shape):
                self.fields.append(Field(variable, shape, [own[index] for index in sorted(own)], meaning))
            else:
                self.fields += [Field(element, (), [element], meaning) for element in own.values()]

    def c_names(self, prefix: str) -> list[str]:
        """Names that C can spell as they are get them first. The header's macros start with `prefix`."""
        spelled: dict[int, str] = {}
        for place, own in sorted(enumerate(self.fields), key=lambda pair: c_name(pair[1].written) != pair[1].written):
            name = c_name(own.written)
            while name in spelled.values() or (name.startswith(prefix) and name[-1] != "_"):
                name += "_"
            spelled[place] = name
        return [spelled[place] for place in range(len(self.fields))]

    def declarations(self, prefix: str, real: str, has_time: bool = False) -> str:
        """`real` is the type of all but the time."""
        if not self.fields:
            return f"  {real} unused; /* C allows no empty struct. */"
        spelled = self.c_names(prefix)
        lines = [
            f"{'double' if has_time and own is self.fields[0] else real} {name}{''.join(f'[{n}]' for n in own.shape)};"
            for name, own in zip(spelled, self.fields, strict=True)
        ]
        meanings = [
            own.meaning if name == own.written else f"'{own.written}': {own.meaning}"
            for name, own in zip(spelled, self.fields, strict=True)
        ]
        width = max(map(len, lines))
        return "\n".join(
            f"  {line:{width}} /* {in_comment(text)} */" for line, text in zip(lines, meanings, strict=True)
        )


def params_struct(program: Program) -> Struct:
    struct = Struct()
    for param in program.params:
        low, high = param.low.min(), param.high.max()
        bounds = [f"at {end} {x:.15g}" for end, x in (("least", low), ("most", high)) if math.isfinite(x)]
        struct.add(element_names(param.name, param.default.shape), " and ".join(bounds) or "any number")
    return struct


def source_column(program: Program, title: str) -> str:
    """Names a column that the model reads by its title, apart from any computed column of the same name."""
    return f"column {title}" if title in program.columns.slots else title


def _sources_of_conditions(program: Program) -> list[str]:
    nodes = reachable(array_of([condition.value for condition in program.columns.conditions.values()]))
    indices = {node.detail[1] for node in nodes if node.op == "symbol" and node.detail[0] == "column"}
    return [program.columns.sources[index] for index in sorted(indices)]


def row_struct(program: Program) -> Struct:
    struct, columns = Struct(), program.columns
    if program.time_column:
        unit = f" in {program.time_unit}" if program.time_unit else ""
        struct.add_scalar(program.time_column, f"the time{unit}, which must not fall")
    read = {name.partition("[")[0] for name in (*program.given_inputs, *columns.in_conditions)}
    sensors = names(program.sensors)
    inputs = [name for name in program.inputs if name.partition("[")[0] in read and name not in sensors]
    struct.add([name for name in inputs if name not in columns.slots], "input")
    struct.add([name for name in inputs if name in columns.slots], "computed column, which the caller computes")
    for sensors_alike, meaning in _by_kind(program.sensors, "reading"):
        struct.add(sensors_alike, meaning)
    for title in _sources_of_conditions(program):
        struct.add_scalar(source_column(program, title), "column that a condition reads")
    return struct


def row_fields(program: Program) -> list[admit.Field]:
    """Tells what each number of the row's struct is to the model."""
    meanings = {program.time_column: ("time", 0)}
    meanings |= {own.name: ("measured", at) for at, own in enumerate(program.sensors)}
    meanings |= {source_column(program, title): ("column", at) for at, title in enumerate(program.columns.sources)}
    meanings |= {name: ("input", slot) for slot, name in enumerate(program.inputs)}
    return [meanings[column] for column in row_struct(program).columns]


def estimate_struct(job: Job) -> Struct:
    program, struct, shown = job.program, Struct(), number_columns(job)
    groups = [*_by_kind(program.declared_states, "mean of a state"), *_by_kind(program.reports, "mean of a report")]
    predicted = [([f"{name}_pred" for name in own], "predicted reading") for own, _ in _by_kind(program.sensors, "")]
    for elements, meaning in groups + predicted:
        struct.add([name for name in elements if name in shown], meaning)
        struct.add([f"{name}_sd" for name in elements if f"{name}_sd" in shown], "its sd")
    struct.add_scalar("loglik", "log-likelihood of this row's readings; sum it over the rows")
    if "ess" in shown:
        struct.add_scalar("ess", f"effective sample size, of {job.settings.particles} particles")
    if job.cov:
        quantities, size = names(program.states + program.reports), len(job.cov)
        pairs = (sorted((a, b)) for a in range(size) for b in range(size))
        columns = [f"cov({quantities[job.cov[a]]},{quantities[job.cov[b]]})" for a, b in pairs]
        variables = dict.fromkeys(quantities[place] for place in job.cov)
        struct.fields.append(Field("cov", (size, size), columns, f"covariance of {', '.join(variables)}"))
    if job.gate:
        struct.fields.append(Field("gated", (), [GATED], "how many of this row's numbers the gate shut out"))
    trouble = "trouble"
    while trouble in struct.columns or trouble == program.time_column:
        trouble += "_"
    struct.add_scalar(trouble, "0, or the sum of the signs of trouble so far, which are listed above")
    return struct


def _by_kind(elements: Iterable[Element], meaning: str) -> list[tuple[list[str], str]]:
    """Gives each variable's elements, and what it is."""
    variables: dict[str, list[Element]] = {}
    for element in elements:
        variables.setdefault(element.variable, []).append(element)
    return [(names(own), _described(own[0], meaning)) for own in variables.values()]


def _described(element: Element, meaning: str) -> str:
    if element.probability_of:
        return f"probability of that value of {element.probability_of}"
    if element.modes:
        return "mean of a categorical state"
    return meaning + (": a unit quaternion w, x, y, z" if element.rotation else ", in radians" if element.angle else "")
