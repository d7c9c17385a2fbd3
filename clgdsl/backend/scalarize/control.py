"""Loops and branches. What passes into or out of one does so through a buffer of its own."""

from collections.abc import Callable, Sequence

from clgdsl.backend.graph import Control, Graph, Index, Node, Region
from clgdsl.backend.scalarize.arrays import Array, Indices, Shape, Stored, as_index, clamped, position, single

Body = Callable[[list[Array]], list[Array]]


def _loop(
    graph: Graph,
    initial: Sequence[Array],
    goes_on: Callable[[Sequence[Array]], Node],
    body: Body,
    trips: int | None = None,
    stacked: Sequence[Stored] = (),
) -> list[Array]:
    """The test is made before the loop and at the end of its body, where it can share the body's loops over lanes."""
    initial, region = [value.shared() for value in initial], Region(graph.region)
    control = Control(goes_on(initial), [region], trips=trips, stacked=[array.buffer for array in stacked])
    carries = [Stored.blank(graph, value.shape, value.dtype) for value in initial]
    for carry, value in zip(carries, initial, strict=True):
        control.entry += carry.moved(value, region)
        carry.buffer.region = region
    with graph.inside(region):
        following = [value.shared() for value in body(list(carries))]
        control.again = goes_on(following)
        for carry, value in zip(carries, following, strict=True):
            region.exit += [] if value is carry else carry.moved(value, region)
    graph.add_control(control)
    for carry in carries:
        carry.buffer.region = graph.region
    return list(carries)


def while_loop(graph: Graph, initial: Sequence[Array], test: Body, body: Body) -> list[Array]:
    return _loop(graph, initial, lambda carries: test(list(carries))[0].scalar, body)


def scan(
    graph: Graph,
    initial: Sequence[Array],
    inputs: Sequence[Array],
    outputs: Sequence[tuple[Shape, str]],
    length: Index,
    reverse: bool,
    body: Body,
) -> list[Array]:
    """`body` takes the carries and a row of each input, and gives the carries and a row of each output."""
    inputs, stacked = [x.shared() for x in inputs], [Stored.blank(graph, *output) for output in outputs]

    def step(carries: list[Array]) -> list[Array]:
        done = carries.pop().scalar
        row = length - 1 - done if reverse else done

        def with_row(index: Indices) -> Indices:
            return row, *index

        results = body([*carries, *(x.view(x.shape[1:], with_row) for x in inputs)])
        for whole, part in zip(stacked, results[len(carries) :], strict=True):
            nests = part.writes(whole.buffer, lambda index, shape=whole.shape: position(with_row(index), shape))  # type: ignore[misc]
            graph.add(nests, graph.region)
        return [*results[: len(carries)], single(done + 1)]

    if length == 0:
        return [*initial, *stacked]
    start, trips = [*initial, single(graph.const(0, "int64"))], None if isinstance(length, Node) else length
    return [*_loop(graph, start, lambda carries: carries[-1].scalar < length, step, trips, stacked)[:-1], *stacked]


def branch(graph: Graph, which: Node, operands: Sequence[Array], arms: Sequence[Body]) -> list[Array]:
    number = clamped(as_index(which), len(arms) - 1)
    if not isinstance(number, Node):
        return arms[number](list(operands))
    regions, results = [Region(graph.region, is_branch=True) for _ in arms], list[Stored]()
    for region, arm in zip(regions, arms, strict=True):
        with graph.inside(region):
            values = arm(list(operands))
            results = results or [Stored.blank(graph, value.shape, value.dtype) for value in values]
            for result, value in zip(results, values, strict=True):
                region.exit += result.moved(value, region)
    graph.add_control(Control(number, regions))
    for result in results:
        result.buffer.region = graph.region
    return list(results)
