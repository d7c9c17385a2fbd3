"""The generator of jax.random, which BlackJAX uses: Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).

A key is held as one uint64, with its first word in the upper half.
"""

from collections.abc import Callable

from clgdsl.backend.graph import Index, Node
from clgdsl.backend.scalarize.arrays import Array, Indices, Shape, computed, position

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = 0x1BD11BDA


def joined(upper: Node, lower: Node) -> Node:
    return upper.convert("uint64") << 32 | lower.convert("uint64")


def words(key: Node) -> tuple[Node, Node]:
    return (key >> 32).convert("uint32"), key.convert("uint32")


def hashed(key: Node, counter: Node) -> Node:
    first, second = words(key)
    schedule = first, second, first ^ second ^ PARITY
    a, b = (word + part for word, part in zip(words(counter.convert("uint64")), schedule, strict=False))
    for number in range(1, 6):
        for rotation in ROTATIONS[(number - 1) % 2]:
            a = a + b
            b = (b << rotation | b >> 32 - rotation) ^ a
        a, b = a + schedule[number % 3], b + schedule[(number + 1) % 3] + number
    return joined(a, b)


def _counted(keys: Array, shape: Shape, dtype: str, finish: Callable[[Node], Node]) -> Array:
    """Each key hashes the numbers from 0, along the axes that `shape` has beyond its own."""
    keys, rank = keys.shared(), len(keys.shape)

    def element(index: Indices) -> Node:
        number: Index = position(index[rank:], shape[rank:])
        return finish(hashed(keys.at(index[:rank]), keys.graph.alike([number])[0]))

    return computed(shape, dtype, element, [keys])


def split(keys: Array, shape: Shape) -> Array:
    return _counted(keys, shape, "uint64", lambda key: key)


def bits(keys: Array, shape: Shape, dtype: str) -> Array:
    return _counted(keys, shape, dtype, lambda x: x if dtype == "uint64" else (x >> 32 ^ x).convert(dtype))


def wrapped(data: Array, shape: Shape) -> Array:
    return computed(shape, "uint64", lambda index: joined(data.at((*index, 0)), data.at((*index, 1))), [data])


def unwrapped(keys: Array, shape: Shape) -> Array:
    def element(index: Indices) -> Node:
        return keys.graph.apply("eq", index[-1], 0).select(*words(keys.at(index[:-1])))

    return computed(shape, "uint32", element, [keys])
