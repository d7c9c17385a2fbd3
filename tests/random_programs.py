"""Random JAX programs of awkward sizes. Their numbers are multiples of 1/4, so no order of summing rounds them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SPECIAL = [np.nan, np.inf, -np.inf, -0.0]


def arguments_for(seed):
    generator = np.random.default_rng(seed)
    lanes, rows, columns = generator.choice([1, 2, 5, 8, 9, 16, 21, 67]), *generator.choice([1, 2, 3, 6, 8, 13, 19], 2)
    shapes = [(), (lanes,), (lanes,), (rows, lanes), (rows, columns, lanes), (rows, columns), (columns, columns, 1)]
    arrays = [np.array(generator.integers(-12, 12, shape) / 4) for shape in shapes]
    for array in arrays[1:] if seed % 3 == 0 else []:
        array.flat[generator.integers(array.size)] = generator.choice(SPECIAL)
    return arrays


def program_for(seed, steps=14):
    return lambda *arrays: Builder(np.random.default_rng(seed), list(arrays), 0).run(steps)[len(arrays) :]


def tamed(x):
    return jnp.where(jnp.isfinite(x), jnp.floor(4 * (x - 16 * jnp.round(x / 16))) / 4, x)


class Builder:
    def __init__(self, generator, pool, depth):
        self.generator, self.pool, self.depth = generator, pool, depth

    def run(self, steps):
        simple = [self.mapped] * 3 + [self.folded, self.product, self.moved, self.joined, self.indexed, self.updated]
        for _ in range(steps):
            step = self.pick(simple + [self.controlled] * (2 if self.depth < 2 else 0))
            self.pool += [x for x in jax.tree.leaves(step(self.pick(self.pool))) if 0 < x.size < 30_000 and x.ndim < 5]
        return self.pool

    def pick(self, items):
        return items[self.generator.integers(len(items))]

    def shaped(self, shape):
        def fits(x):
            return x.ndim <= len(shape) and all(a in (1, b) for a, b in zip(x.shape[::-1], shape[::-1], strict=False))

        fitting = [x for x in self.pool if fits(x)]
        exact = [x for x in fitting if x.shape == tuple(shape)]
        return jnp.broadcast_to(self.pick(fitting + exact[-3:] * 3), shape)

    def whole(self, shape=()):
        """Any index at all: negative, vast, or from a NaN."""
        return (self.shaped(shape) * self.pick([2, 2, 4, 1e30])).astype(self.pick([jnp.int32, jnp.int64]))

    def mapped(self, x):
        y, known = self.shaped(x.shape), self.generator.integers(-4, 4, x.shape) / 2
        return self.pick(
            [
                lambda: tamed(x * y + known),
                lambda: tamed(x - y),
                lambda: jnp.where(x < y, x, known),
                lambda: jnp.maximum(x, -y),
                lambda: tamed(x + lax.broadcasted_iota(float, x.shape, x.ndim - 1)) if x.ndim else -x,
            ]
        )()

    def folded(self, x):
        axes = tuple(axis for axis in range(x.ndim) if self.generator.random() < 0.5)
        if x.ndim and self.generator.random() < 0.2:
            return tamed(self.pick([jnp.cumsum, jnp.argmax])(x, self.pick(range(x.ndim))) * 1.0)
        fold = self.pick([jnp.sum, jnp.sum, jnp.max, jnp.min, lambda x, *a, **k: jnp.any(x > 2, *a, **k) * 1.0])
        return tamed(fold(x, axes, keepdims=self.pick([False, True])))

    def product(self, x):
        y = self.pick(self.pool)
        pairs = [(i, j) for i in range(x.ndim) for j in range(y.ndim) if x.shape[i] == y.shape[j]]
        if not pairs or x.size * y.size > 3e6:
            return ()
        summed = self.pick(pairs)
        others = [(i, j) for i, j in pairs if i != summed[0] and j != summed[1]]
        batch = [[axis] for axis in self.pick(others)] if others and self.generator.random() < 0.7 else [[], []]
        result = lax.dot_general(x, y, ([[axis] for axis in summed], batch))
        return tamed(jnp.moveaxis(result, 0, -1) if batch[0] else result)

    def moved(self, x):
        if not x.ndim:
            return jnp.full(self.pick(self.pool).shape, x)
        axis = self.pick(range(x.ndim))
        start, widths = self.pick(range(x.shape[axis])), [(0, 0, 0)] * x.ndim
        widths[axis] = self.pick([-1, 0, 2]), self.pick([1, 3]), self.pick([0, 0, 1])
        return self.pick(
            [
                lambda: x.transpose(self.generator.permutation(x.ndim)),
                lambda: x.reshape(-1, x.shape[-1]),
                lambda: x.reshape(x.shape[::-1]),
                lambda: x.ravel(),
                lambda: jnp.flip(x, axis),
                lambda: lax.slice_in_dim(x, start, None, self.pick([1, 2]), axis),
                lambda: lax.index_in_dim(x, start, axis, keepdims=False),
                lambda: lax.pad(x, self.shaped(()), widths),
                lambda: jnp.tile(x, 2),
            ]
        )()

    def joined(self, x):
        parts = [x, *(self.shaped(x.shape) for _ in range(self.pick([1, 2, 9])))]
        if x.ndim and self.generator.random() < 0.5:
            return jnp.concatenate(parts, self.pick(range(x.ndim)))
        return jnp.stack(parts, self.pick([0, 0, -1]))

    def indexed(self, x):
        if not x.ndim:
            return ()
        axis, along = self.pick(range(x.ndim)), self.pick([y.shape for y in self.pool if y.ndim < 2])
        sizes = [self.pick([1, size, max(1, size - 2)]) for size in x.shape]
        return self.pick(
            [
                lambda: lax.dynamic_slice(x, [self.whole().astype(int) for _ in sizes], sizes),
                lambda: jnp.take(x, self.whole(along), axis, mode=self.pick(["clip", "fill"])),
                lambda: jnp.take(x, self.generator.integers(x.shape[axis], size=self.pick([2, 11])), axis),
                lambda: jnp.take_along_axis(x, self.whole(x.shape), axis, mode="clip"),
            ]
        )()

    def updated(self, x):
        if not x.ndim:
            return ()
        sizes = [self.pick([1, size, size, max(1, size - 2)]) for size in x.shape]
        if self.generator.random() < 0.7:
            part = self.pick([self.shaped(sizes), x[tuple(map(slice, sizes))]])
            return lax.dynamic_update_slice(x, part, [self.whole().astype(int) for _ in sizes])
        places = self.whole(self.pick([y.shape for y in self.pool if y.ndim < 2]))
        return tamed(x.at[places].add(self.shaped(places.shape + x.shape[1:]), mode=self.pick(["clip", "drop"])))

    def controlled(self, x):
        carried = [x, self.pick(self.pool), self.shaped(x.shape)]

        def body(seed):
            def run(carries, *more):
                inner = Builder(np.random.default_rng(seed), [*self.pool, *carries, *more], self.depth + 1)
                for own in (*carries, *more):
                    inner.pool += jax.tree.leaves(inner.pick([inner.mapped, inner.updated])(own))
                inner.run(inner.pick([0, 2, 5]))
                return [inner.shaped(carry.shape) for carry in carries], inner.pool[-1]

            return run

        bodies = [body(seed) for seed in self.generator.integers(1 << 30, size=self.pick([2, 3]))]
        kind, limit, reverse = self.pick(["switch", "while", "scan"]), self.shaped(()), self.pick([False, True])
        if kind == "switch":
            return lax.switch(self.whole(), [lambda own=own: own(carried)[0] for own in bodies])
        if kind == "scan":
            return lax.scan(bodies[0], carried, self.pick([y for y in self.pool if y.ndim]), reverse=reverse)
        return lax.while_loop(
            lambda now: (now[0] < 4) & ~(now[0] > limit + (now[1][0].max() if reverse else 2)),
            lambda now: (now[0] + 1, bodies[0](now[1], now[0])[0]),
            (jnp.zeros(()), carried),
        )[1]
