"""The first and last of the stages in taps.py, for steps that are powers of two.

The spline of m boxes is then a cascade of the binomial filter b[n] = C(m, m/2 + n) / 2^m:

    halve    u[j] = Σ_n b[n - 2j] x[n]
    double   y[n] = 2 Σ_j b[n - 2j] v[j]

Both are summed as one value plus weighted differences from it, so a constant stays exact.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._runtime.bank import Gaussian
from jscsp._runtime.boundary import extend, period
from jscsp._runtime.devices import Device, fenced
from jscsp._runtime.portable import Lattice, Pass
from jscsp._runtime.taps import Staging, coarsest_step

# Products with banded matrices take fewer launches than a pyramid, and are quick up to this σ.
_BANDED_SCALES = 32
_BETWEEN_LATTICES = 4  # the ratio of their steps; a smaller one would compile more of them

Arrays = TypeVar("Arrays", jax.Array, list[jax.Array])


def lattices(gaussian: Gaussian, staging: Staging, device: Device) -> list[Lattice]:
    """The lattices to filter on, coarsest first. Several, if σ may be far under its bound."""
    is_banded = device != "cpu" and max(gaussian.coarsest) <= _BANDED_SCALES
    if is_banded or not gaussian.is_bounded:
        return []

    def steps(share: float) -> Lattice:
        """Along each axis, the largest step for a σ of this share of its bound."""
        return tuple(
            2 ** int(math.log2(max(min(share * bound / staging.ratio, coarsest_step(length)), 1)))
            for bound, length in zip(gaussian.coarsest, gaussian.lengths, strict=True)
        )

    if gaussian.is_within_octave:
        return [steps(0.5)] if max(steps(0.5)) > 1 else []
    found: list[Lattice] = []
    while max(finer := steps(_BETWEEN_LATTICES ** -(len(found) + 1))) >= _BETWEEN_LATTICES:
        found.append(finer)
    return found


def nodes_under(samples: range, step: int, boxes: int) -> range:
    """The nodes of the lattice from which these samples are interpolated."""
    if step == 1:
        return samples
    half = range(samples[0] // 2 - boxes // 4, samples[-1] // 2 + (boxes + 2) // 4 + 1)
    return nodes_under(half, step // 2, boxes)


def decimate(
    terms: list[jax.Array],
    along: Pass,
    cval: float,
    nodes: range,
    step: int,
    boxes: int,
    device: Device,
    split: bool,
) -> list[jax.Array]:
    """The spline's means of the extended signal, around these nodes.

    Signal and result are sums of terms. If `split` there are two: samples of the signal as they
    are, and what the means add to those. Their sum would be rounded to the digits of a pedestal.
    """
    axis, mode, reach = along.axis, along.mode, boxes // 2
    first = 0  # the position at which the terms start, on the lattice that they are on

    def read(places: range) -> list[jax.Array]:
        width = max(first - places.start, places.stop - first - terms[0].shape[axis], 0)
        start = places.start - first + width
        outside = zip(terms, (cval, 0.0), strict=False)
        extended = (extend(term, width, axis, mode, value) for term, value in outside)
        return [lax.slice_in_dim(y, start, start + len(places), axis=axis) for y in extended]

    while step > 1:
        step //= 2
        spread = reach * (step - 1)
        kept = range(nodes[0] * step - spread, nodes[-1] * step + spread + 1)
        # Far past a short axis the means only repeat, so they are made once.
        length = terms[0].shape[axis]
        repeat, continued = period(length, mode), "nearest"
        if repeat is None:
            varying = (first - reach) // 2 - 1, (first + length + reach) // 2 + 2
            kept = range(max(kept.start, varying[0]), min(kept.stop, varying[1]))
        elif len(kept) > repeat // math.gcd(repeat, 2):
            kept, continued = range(repeat // math.gcd(repeat, 2)), "wrap"
        padded = read(range(2 * kept[0] - reach, 2 * kept[-1] + reach + 1))
        terms = _unfused(device, functools.partial(_halved_terms, axis, boxes, split), padded)
        first, mode = kept.start, continued
    return read(nodes)


def interpolate(
    y: jax.Array, axis: int, samples: range, step: int, boxes: int, device: Device
) -> jax.Array:
    """The values at these samples, given those at `nodes_under` them."""
    if step == 1:
        return y
    y = interpolate(y, axis, nodes_under(samples, 2, boxes), step // 2, boxes, device)
    y = _unfused(device, functools.partial(_doubled, axis, boxes), y)
    return lax.slice_in_dim(y, samples[0] % 2, samples[0] % 2 + len(samples), axis=axis)


def _unfused(device: Device, function: Callable[[Arrays], Arrays], x: Arrays) -> Arrays:
    return fenced(function, x) if device == "cpu" else function(lax.optimization_barrier(x))


def _halved_terms(axis: int, boxes: int, split: bool, terms: list[jax.Array]) -> list[jax.Array]:
    samples, *changes = (y for term in terms for y in _halved(axis, boxes, term))
    change = functools.reduce(jnp.add, changes)
    return [samples, change] if split else [samples + change]


def _halved(axis: int, boxes: int, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Every other sample, and what the binomial filter adds to it."""

    def every_other(start: int) -> jax.Array:
        return lax.slice_in_dim(x, start, x.shape[axis] - boxes + start, 2, axis)

    centre, changes = every_other(boxes // 2), []
    for n in range(boxes // 2):
        pair = (every_other(n) - centre) + (every_other(boxes - n) - centre)
        changes.append(math.comb(boxes, n) / 2**boxes * pair)
    return centre, functools.reduce(jnp.add, changes)


def _doubled(axis: int, boxes: int, y: jax.Array) -> jax.Array:
    """The even and the odd samples between the nodes, interleaved."""
    lead, terms = boxes // 4, boxes // 2 + 1
    nodes = [lax.slice_in_dim(y, k, y.shape[axis] - terms + 1 + k, axis=axis) for k in range(terms)]

    def phase(odd: int) -> jax.Array:
        taps = {k: boxes // 2 + odd - 2 * (k - lead) for k in range(terms) if k != lead}
        changes = (
            math.comb(boxes, n) / 2 ** (boxes - 1) * (nodes[k] - nodes[lead])
            for k, n in taps.items()
            if 0 <= n <= boxes
        )
        return nodes[lead] + functools.reduce(jnp.add, changes)

    return lax.collapse(jnp.stack([phase(0), phase(1)], axis + 1), axis, axis + 2)
