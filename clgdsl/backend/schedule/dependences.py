"""Finds what the results need, and what each part of it must wait for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from clgdsl.backend.graph import Buffer, Control, Nest, Node, Region

# What has a place of its own in a region's order.
Task: TypeAlias = Node | Nest | Control


def is_task(node: Node) -> bool:
    """The other nodes are computed wherever they are read: they cost no more than keeping them, or belong to a nest."""
    if node.depth or not node.args:
        return False
    return node.op != "load" or node.detail.is_gather


def reached(roots: Iterable[Node]) -> tuple[list[Node], list[Node]]:
    """The nodes that are computed along with whatever reads `roots`, and the tasks that those read."""
    own, tasks, pending = dict[Node, None](), dict[Node, None](), list(roots)
    while pending:
        node = pending.pop()
        if is_task(node):
            tasks[node] = None
        elif node not in own:
            own[node] = None
            pending += node.args
    return list(own), list(tasks)


class Dependences:
    """Of the tasks that the `results` need.

    Attributes:
        tasks: by region, in the order that they were made.
        waits: for each task, those of its region that come first. With each is the number of lanes if every lane needs
            only its own result, so that the two can share a loop, and otherwise 0. A control waits for all inside it.
        mixed: by control, the numbers of lanes for which one lane inside it needs another's result.
        nodes: by nest, those that it computes.
    """

    def __init__(self, results: Iterable[Buffer]) -> None:
        self.tasks: dict[Region, list[Task]] = defaultdict(list)
        self.waits: dict[Task, dict[Task, int]] = defaultdict(dict)
        self.mixed: dict[Control, set[int]] = defaultdict(set)
        self.nodes: dict[Nest, list[Node]] = {}
        self.needed: set[Task] = set()
        pending: list[Task] = [nest for buffer in results for nest in buffer.writers]
        while pending:
            if (task := pending.pop()) in self.needed:
                continue
            self.needed.add(task)
            if not (isinstance(task, Nest) and task.is_move):
                self.tasks[task.region].append(task)
            if task.region.control:
                pending.append(task.region.control)
            for first, lanes in self._inputs(task):
                pending.append(first)
                self._link(task, first, lanes)
        for tasks in self.tasks.values():
            tasks.sort(key=lambda task: task.serial)

    def _inputs(self, task: Task) -> Iterator[tuple[Task, int]]:
        if isinstance(task, Node):
            own, tasks = reached(task.args)
            own.append(task)
        elif isinstance(task, Control):
            own, tasks = reached([task.test, task.again or task.test])
        else:
            own, tasks = reached(task.operands)
            self.nodes[task] = own
            yield from ((nest, _shared(task.own_lanes, nest)) for nest in task.after if isinstance(nest, Nest))
            if task.across:
                self._mix(task.region, task.lanes)
        yield from ((node, node.lanes) for node in tasks)
        read: dict[Buffer, int] = {}
        for place in (node.detail for node in own if node.op == "load"):
            read[place.buffer] = place.own_lanes if read.get(place.buffer) != 0 else 0
        # A scatter reads its own buffer.
        yield from (
            (nest, _shared(read[buffer], nest)) for buffer in read for nest in buffer.writers if nest is not task
        )

    def _link(self, task: Task, first: Task, lanes: int) -> None:
        """Each of the two is stood for by the control that holds it, in the innermost region that holds both."""
        own, other = _path(task, first), first.region.path
        depth = min(len(own), len(other)) - 1
        while own[depth] is not other[depth]:
            depth -= 1
        if not lanes and isinstance(first, Nest) and first.lanes:
            self._mix(own[depth], first.lanes)
        later = own[depth + 1].control if depth + 1 < len(own) else task
        earlier = other[depth + 1].control if depth + 1 < len(other) else first
        assert later and earlier
        if (
            later.region is earlier.region
            and later is not earlier
            and not (isinstance(earlier, Nest) and earlier.is_move)
        ):
            waits = self.waits[later]
            waits[earlier] = lanes if waits.get(earlier, lanes) == lanes else 0

    def _mix(self, region: Region, lanes: int) -> None:
        for outer in region.path[1:]:
            assert outer.control
            self.mixed[outer.control].add(lanes)


def _path(task: Task, first: Task) -> tuple[Region, ...]:
    """A loop's test for going round again is made inside its body."""
    if isinstance(task, Control) and first.region.path[: len(task.bodies[0].path)] == task.bodies[0].path:
        return task.bodies[0].path
    return task.region.path


def _shared(lanes: int, writer: Nest) -> int:
    return lanes if lanes == writer.own_lanes else 0
