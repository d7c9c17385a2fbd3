"""Orders each region's tasks, so that all the work on lanes between two barriers is one loop.

A barrier is where a lane needs another's result: a sum over particles, or a gather by ancestors. Between barriers, a
block of lanes goes through everything by itself, and what it makes on the way stays in registers or in the cache.
"""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from clgdsl.backend.graph import Control, Nest, Node, Region
from clgdsl.backend.schedule.dependences import Dependences, Task

# What a loop of unknown length is taken to run, when work is estimated.
USUAL_TRIPS = 4


class LaneLoop(NamedTuple):
    """Tasks for one block of `lanes` at a time. With 0 lanes they need no loop, or are in one already."""

    lanes: int
    tasks: list[Task]


class Ordering:
    """`kept` has the nodes that vary by lane and are read outside their own loop. It grows as regions are ordered."""

    def __init__(self, dependences: Dependences) -> None:
        self.dependences = dependences
        self.kept: set[Node] = set()
        self._work: dict[Control, Counter[int]] = {}

    def of(self, region: Region, open_lanes: set[int]) -> list[LaneLoop]:
        """`open_lanes` are those of the loops that the region is inside."""
        tasks, waits = self.dependences.tasks[region], self.dependences.waits
        lanes = {task: self._lanes(task, open_lanes) for task in tasks}

        def gap(task: Task, first: Task) -> int:
            """1 if a barrier lies between them. Within a phase, what has no lanes comes first."""
            return 0 if not lanes[first] or lanes[first] == lanes[task] == waits[task][first] else 1

        # A task is put off for as long as it can be, unless it makes less than it reads.
        earliest: dict[Task, int] = {}
        for task in tasks:
            earliest[task] = max((earliest[first] + gap(task, first) for first in waits[task]), default=0)
        latest: dict[Task, int] = {}
        for task in reversed(tasks):
            if task not in latest or not lanes[task] or (isinstance(task, Nest) and task.across):
                latest[task] = earliest[task]
            for first in waits[task]:
                limit = latest[task] - gap(task, first)
                latest[first] = min(latest.get(first, limit), limit)
        phases: dict[Task, int] = {}
        for task in tasks:
            phase = max((phases[first] + gap(task, first) for first in waits[task]), default=0)
            if phase < latest[task]:
                fresh = (first for first in waits[task] if lanes[first] and phases[first] == phase)
                phase = phase if sum(map(_rows, fresh)) >= _rows(task) else latest[task]
            phases[task] = phase

        loops: dict[tuple[int, int], list[Task]] = defaultdict(list)
        for task in tasks:
            loops[phases[task], lanes[task]].append(task)
            for first in waits[task]:
                if (
                    isinstance(first, Node)
                    and lanes[first]
                    and (phases[first], lanes[first]) != (phases[task], lanes[task])
                ):
                    self.kept.add(first)
        return [LaneLoop(own, loops[phase, own]) for phase, own in sorted(loops)]

    def _lanes(self, task: Task, open_lanes: set[int]) -> int:
        if isinstance(task, Control):
            return self._lanes_around(task, open_lanes)
        # A copy stands alone, where sharing memory can save it.
        return 0 if task.lanes in open_lanes or (isinstance(task, Nest) and task.source) else task.lanes

    def _lanes_around(self, control: Control, open_lanes: set[int]) -> int:
        """A loop or branch with no barrier inside is run whole for each block, if it has little else to repeat."""
        work = self._work_of(control)
        lanes = max(work, default=0)
        if not lanes or open_lanes or lanes in self.dependences.mixed[control]:
            return 0
        others = sum(amount * math.ceil(max(own, 1) / 8) for own, amount in work.items() if own != lanes)
        return lanes if others <= work[lanes] else 0

    def _work_of(self, control: Control) -> Counter[int]:
        """By number of lanes, about how many operations one block takes."""
        if control not in self._work:
            work = self._work[control] = Counter[int]()
            for task in (task for body in control.bodies for task in self.dependences.tasks[body]):
                if isinstance(task, Control):
                    trips = task.trips or (USUAL_TRIPS if task.again else 1)
                    work.update({lanes: amount * trips for lanes, amount in self._work_of(task).items()})
                elif isinstance(task, Node):
                    work[task.lanes] += 1
                elif not task.source:
                    trips = math.prod(USUAL_TRIPS if isinstance(count, Node) else count for count in task.counts)
                    work[task.lanes] += trips * len(self.dependences.nodes[task])
        return self._work[control]


def _rows(task: Task) -> int:
    """How many numbers it makes for each lane."""
    return task.buffer.size // task.lanes if isinstance(task, Nest) and task.lanes else 1
