"""Tells which landmark each reading is of: by the index that its sensor reads, or by the row of a table with keys."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.nodes import Node, reachable
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job


class Sightings(NamedTuple):
    """The inputs in these `slots` have the values that `places` lists for each of the `names`."""

    slots: list[int]
    places: dict[tuple[float, ...], int]
    names: list[str]
    # The table that lists them, if any.
    table: str = ""

    def on(self, inputs: np.ndarray) -> np.ndarray:
        """Returns each row's place among the names, or -1."""
        return np.fromiter(map(self.places.get, zip(*inputs.T[self.slots].tolist(), strict=True), repeat(-1)), int)


def sightings_of(job: Job) -> dict[int, Sightings]:
    """Finds them for each measurement that has any."""
    readers = job.model.kept("landmark readers", lambda: _readers(job.program))
    columns, found = job.program.columns, {}
    formulas = {slot: columns.formulas[name].value for name, slot in columns.slots.items()}
    for sensor, by_slot in readers.items():
        slot, node = next(iter(by_slot.items()))
        if node.op == "index":
            codes = getattr(getattr(formulas.get(slot), "detail", None), "codes", None) or range(node.detail.size)
            names = [columns.labels.get(code, f"{code:.15g}") for code in codes]
            found[sensor] = Sightings([slot], {(place,): place for place in range(len(names))}, names)
        elif keys := getattr(job.tables, "keys_of", {}).get(table := node.detail[0]):
            own = {slot: other.detail[1] for slot, other in by_slot.items() if other.args == node.args}
            rows = job.tables[table].values[:, list(own.values())].tolist()
            found[sensor] = Sightings(list(own), {tuple(row): place for place, row in enumerate(rows)}, keys, table)
    return found


def _readers(program: Program) -> dict[int, dict[int, Node]]:
    """For each measurement, and by the slot of the input: the indices that it reads, and then the listed values."""
    columns, found = program.columns, {}
    for sensor in range(len(program.sensors)) if program.inputs else ():
        values = program.sensor_expressions(sensor)
        picking = [(node.args[0], node) for node in reachable(values) if node.op == "index"]
        own = {x.detail[1]: node for x, node in picking if isinstance(x, Node) and x.detail and x.detail[0] == "input"}
        for name in columns.read_by(values):
            if isinstance(formula := columns.formulas[name].value, Node) and formula.op == "listed":
                own[columns.slots[name]] = formula
        if own:
            found[sensor] = own
    return found
