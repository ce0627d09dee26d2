"""A bank's results at many points of one signal, from levels that the points share.

    y[p] = Σ_k shares[p, k] Σ_n Π_a weights[p, a, n_a] L[first[p] + k, corner[p] + n]

Here L is a result of the bank, on each level and at each sample of the extended signal.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree
from jscsp._runtime.bank import Bank, Levels
from jscsp._runtime.native import calls, library
from jscsp._runtime.operation import Arrays, Shaped, Shapes
from jscsp._runtime.sweeps import MOST_MAPS, OnLevels, Reader, over_groups

_SAMPLES_ON_A_CPU, _SAMPLES_ELSEWHERE = 2**19, 2**25  # of one map's windows, at a time
# Every group of levels visits every point, so the groups of a small signal may hold this much more.
_SPARE_SAMPLES = 2**26


class Blend(NamedTuple):
    """The levels and samples that each point reads. Its window of samples has an even side, and
    the middle of that window lies at most half a sample outside the signal."""

    first: jax.Array
    shares: jax.Array
    corner: jax.Array
    weights: jax.Array


def read_points(x: AnyArray, levels: Levels, bank: Bank, blend: Blend) -> jax.Array:
    """Each of the bank's results at each point: `(points, results)`."""
    return _Points(bank)(x, *levels, *blend)[0]


@dataclasses.dataclass(frozen=True)
class _Points(OnLevels):
    def shapes(self, x: Shaped, _: Shaped, __: Shaped, first: Shaped, *___: Shaped) -> Shapes:
        return [((*first.shape, len(self.bank.wanted)), x.dtype)]

    def native(self, x: jax.Array, sigma: jax.Array, taps: jax.Array, *blend: jax.Array) -> Arrays:
        table, options = calls.describe(self.bank, Levels(sigma, taps), x.shape, last_axis=-1)
        shapes = self.shapes(x, sigma, taps, *blend)
        return library.call("points", shapes, (x, table, *blend), options)

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        x, levels, blend = operands[0], Levels(*operands[1:3]), Blend(*operands[3:])
        span, margin = blend.shares.shape[1], blend.weights.shape[2] // 2
        sides = [2 * (margin + halo) for halo in reader.halo(x.dtype)]
        samples = _SAMPLES_ON_A_CPU if reader.device == "cpu" else _SAMPLES_ELSEWHERE
        at_once = max(samples // (span * math.prod(sides)), 1)

        def of_point(maps: PyTree, numbers: AnyArray, point: Blend) -> jax.Array:
            """What the levels of one group add to a point's results."""
            count = min(span, len(numbers))
            start = jnp.clip(point.first - numbers[0], 0, len(numbers) - count)
            own = numbers[0] + start + np.arange(count, dtype=np.int32) - point.first
            is_own = own[:, None] == np.arange(span, dtype=np.int32)[None]
            shares = jnp.sum(jnp.where(is_own, point.shares[None], 0), axis=1)
            shares = jnp.expand_dims(shares, range(1, 1 + x.ndim))

            def window(stack: jax.Array) -> jax.Array:
                return lax.dynamic_slice(stack, (start, *(point.corner + margin)), (count, *sides))

            # Differences come first: the sum over levels would round a pedestal.
            levels = reader.read(jax.tree.map(window, maps), ()).values
            windows = jnp.stack([jnp.sum(shares * y, axis=0) for y in levels])
            for weights in reversed(list(point.weights)):
                windows = jnp.sum(windows * lax.broadcast_to_rank(weights, windows.ndim), axis=-1)
            return windows

        def step(total: jax.Array, maps: PyTree, numbers: AnyArray) -> jax.Array:
            read = jax.checkpoint(functools.partial(of_point, maps, numbers), prevent_cse=False)
            return total + lax.map(read, blend, batch_size=at_once)

        def zeros(_: PyTree) -> jax.Array:
            return jnp.zeros(*self.shapes(*operands)[0])

        size = reader.group_size(
            levels.sigma.shape[1], x.dtype, MOST_MAPS + _SPARE_SAMPLES // x.size
        )
        return [over_groups(step, zeros, reader, x, levels, size, margin)]
