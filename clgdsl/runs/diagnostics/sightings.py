"""Tells which landmark each reading is of: by the index that its sensor reads, or by the row of a table with keys."""

from typing import NamedTuple

import numpy as np

from clgdsl.compiler.graph.nodes import Node, reachable
from clgdsl.compiler.program import Program
from clgdsl.engine.job import Job
from clgdsl.tables.batch import Batch


class Sightings(NamedTuple):
    """The input in this `slot` is an index into the `names`, or comes from the `table` whose keys they are."""

    slot: int
    names: list[str]
    table: str = ""

    def on(self, batch: Batch) -> np.ndarray:
        """Returns each row's place among the names, or -1."""
        places = batch.given.get(("place", self.slot), np.nan) if self.table else batch.inputs[:, self.slot]
        return np.broadcast_to(np.where((places >= 0) & (places < len(self.names)), places, -1), len(batch)).astype(int)


def sightings_of(job: Job) -> dict[int, Sightings]:
    """Finds them for each measurement that has any."""
    found, keys = job.model.kept("sightings", lambda: _in_the_model(job.program)), getattr(job.tables, "keys_of", {})
    return {sensor: own._replace(names=keys.get(own.table, own.names)) for sensor, own in found.items()}


def _in_the_model(program: Program) -> dict[int, Sightings]:
    """An index comes before a table, whose names only a run knows."""
    columns, found = program.columns, {}
    formulas = {slot: columns.formulas[name].value for name, slot in columns.slots.items()}
    for sensor in range(len(program.sensors)) if program.inputs else ():
        values = program.sensor_expressions(sensor)
        for slot in map(columns.slots.__getitem__, reversed(columns.read_by(values))):
            if search := columns.keyed.get(("place", slot)):
                found[sensor] = Sightings(slot, [], search.detail.table)
        for node in reversed(reachable(values)):
            if node.op == "index" and isinstance(x := node.args[0], Node) and x.detail and x.detail[0] == "input":
                codes = getattr(getattr(formulas.get(x.detail[1]), "detail", None), "codes", None) or range(
                    node.detail.size
                )
                found[sensor] = Sightings(x.detail[1], [columns.labels.get(code, f"{code:.15g}") for code in codes])
    return found
