"""A recipe as one pass along each axis after another, and the differences that follow.

A difference of a smoothed signal would be lost in the rounding errors of a pedestal. So such a
field is *split* in two terms: K x = s x + K (x - x[i]) at each sample i, with s the kernel's sum.
Differences of the first are exact, and the second has the errors of the local contrast alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._kernels.differences import differences
from jscsp._runtime.bank import Bank, Levels
from jscsp._runtime.devices import Device
from jscsp._runtime.portable import Lattice, Pass, Weighing, banded, missing, pyramid, slices
from jscsp._runtime.taps import Kernel, Staging, Symmetry, kernels_of, staging_of, traced_taps

Fields: TypeAlias = list[list[jax.Array]]  # for each of a recipe's filters, the terms of its result
Convolver: TypeAlias = slices.Slices | banded.Blocks
_Passes: TypeAlias = list[list[Pass]]  # for each filter, its pass along each axis


def smoothed_fields(
    x: jax.Array,
    level: Levels,
    bank: Bank,
    axes: Sequence[int],
    margins: Sequence[int],
    device: Device,
    *,
    is_mapped: bool,
) -> Fields:
    """The recipe's filters at one level, out to `margins` and its halo past the signal's ends.

    `is_mapped` says that a `vmap` runs over the level.
    """
    gaussian, recipe = bank.gaussian, bank.portable_recipe(x.dtype)
    margins = np.add(margins, recipe.halo).tolist()

    def one_pass(number: int, k: int, kernel: Kernel) -> Pass:
        taps, mode, bound = level.taps, gaussian.modes[k], gaussian.coarsest[k]
        if taps.size:
            taps = taps[0, number, k, 0, : kernel.capacity(gaussian.band * bound) + 1]
        elif bound < math.inf or mode == "constant":
            taps = traced_taps(kernel, level.sigma[k], gaussian.band * bound)
        return Pass(kernel, level.sigma[k], jnp.asarray(taps), axes[k] % x.ndim, margins[k], mode)

    filters = [
        [one_pass(number, k, kernel) for k, kernel in enumerate(kernels)]
        for number, kernels in enumerate(kernels_of(gaussian, recipe))
    ]
    staging = None if recipe.takes_differences else staging_of(gaussian, recipe, finest_step=2)
    lattices = pyramid.lattices(gaussian, staging, device) if staging else []
    direct = functools.partial(_direct, x, filters, bank, device, is_mapped)
    # Mapped over σ, a choice between lattices would run them all.
    if not (staging and lattices) or (is_mapped and not gaussian.is_within_octave):
        return direct()
    staged = functools.partial(_staged, x, filters, bank, staging, device)
    if gaussian.is_within_octave:
        return staged(lattices[0])
    # Take the coarsest lattice whose steps this σ allows, or none.
    least = np.where(np.equal(lattices, 1), 0, np.multiply(lattices, staging.ratio))
    too_fine = jnp.any(level.sigma[None] < least.astype(x.dtype), axis=1)
    branches = [functools.partial(staged, steps) for steps in lattices]
    return lax.switch(jnp.sum(too_fine), [*branches, direct])


def take_differences(fields: Fields, bank: Bank, axes: Sequence[int]) -> list[jax.Array]:
    """Each of the bank's results. The fields lose their halo."""
    recipe = bank.portable_recipe(fields[0][0].dtype)
    if recipe.step_axes:
        pairs = zip(fields, recipe.step_axes, strict=True)
        readers = [_from_steps(y, own, axes, recipe.halo) for (y,), own in pairs]
        return [readers[number](order, (0,) * len(axes)) for number, order in recipe.sources]
    return [
        functools.reduce(jnp.add, (differences(y, order, recipe.halo, axes) for y in fields[k]))
        for k, order in recipe.sources
    ]


def is_split(bank: Bank, dtype: np.dtype) -> bool:
    """Whether the bank's fields are split for the sake of their differences."""
    recipe = bank.portable_recipe(dtype)
    return recipe.takes_differences and bank.gaussian.has_pedestal and not recipe.step_axes


def _direct(x: jax.Array, filters: _Passes, bank: Bank, device: Device, is_mapped: bool) -> Fields:
    """Without stages. An accelerator takes banded matrices, unless there is one short filter."""
    gaussian, recipe = bank.gaussian, bank.portable_recipe(x.dtype)
    usable, widest = missing.is_usable(x, gaussian.order + 2), _widest(filters)
    is_short = all(slices.is_written_out(along.radius, device) for along in widest)
    is_single = len(filters) == 1 and not is_mapped and is_short
    is_banded = device != "cpu" and not is_single and all(p.taps.size for p in widest)
    convolver: Convolver
    if is_banded:
        clean = jnp.where(usable, x, 0)
        if is_mapped and len(filters) > 1:
            clean, filters = _apart(clean, filters)
        convolver = banded.Blocks(clean, widest, gaussian.cval, device)
    else:
        convolver = slices.Slices(x, widest, gaussian.cval, device)

    def field(passes: list[Pass], step_axis: int | None) -> list[jax.Array]:
        order = passes
        if is_banded:
            order = sorted(passes, key=lambda p: (p.axis == convolver.summed_axis, -p.axis))
        order = _derivatives_first(order)
        if step_axis is not None:
            order.sort(key=lambda along: along is not passes[step_axis])
        axes = tuple(along.axis for along in order)
        order = [along._replace(after=axes[:k][::-1]) for k, along in enumerate(order)]
        if step_axis is None:
            # A matrix product rounds differently at each place, so unless it is split, the
            # derivative of a constant would not be zero.
            is_derivative = is_banded and any(any(along.kernel.factor) for along in passes)
            cancels = gaussian.has_pedestal and (recipe.takes_differences or is_derivative)
            terms = _filtered(convolver, order, gaussian.cval, split=cancels or gaussian.cval != 0)
        else:
            terms = [_filtered_steps(convolver, order, gaussian.cval)]
        if not recipe.takes_differences:
            terms = [functools.reduce(jnp.add, terms)]
        if not isinstance(convolver, banded.Blocks):
            return terms
        *signal, rest = (convolver.joined(order[-1], term) for term in terms)
        spoilt = missing.within_reach(~usable, passes, None if step_axis is None else axes[0])
        return [*signal, jnp.where(spoilt, np.nan, rest)]

    return list(map(field, filters, recipe.step_axes or [None] * len(filters)))


def _staged(
    x: jax.Array, filters: _Passes, bank: Bank, staging: Staging, device: Device, steps: Lattice
) -> Fields:
    """In the stages of taps.py: decimate once, then filter and interpolate for each filter."""
    gaussian, boxes = bank.gaussian, staging.boxes
    filters = [list(passes) for passes in filters]
    terms, split = [x], bank.portable_recipe(x.dtype).cancels_pedestal(gaussian)
    wanted = {}  # for each axis that has a lattice, the samples to interpolate and the step
    for k, step in enumerate(steps):
        if step == 1:
            continue
        along = filters[0][k]
        wanted[along.axis] = range(-along.margin, x.shape[along.axis] + along.margin), step
        nodes = pyramid.nodes_under(*wanted[along.axis], boxes)
        radius = int(staging.radius(gaussian.coarsest[k], step))
        nodes = range(nodes.start - radius, nodes.stop + radius)
        terms = pyramid.decimate(terms, along, gaussian.cval, nodes, step, boxes, device, split)
        for passes in filters:
            taps = staging.taps(passes[k].kernel, jnp.asarray(along.sigma), step, radius)
            passes[k] = passes[k]._replace(taps=taps, margin=-radius)
    # Outside the signal, the first term is `cval` and the second is zero.
    pairs = zip(terms, (gaussian.cval, 0.0), strict=False)
    convolvers = [(slices.Slices(y, _widest(filters), cval, device), cval) for y, cval in pairs]
    fields = []
    for passes in map(_derivatives_first, filters):
        filtered = (_filtered(each, passes, cval, split=cval != 0) for each, cval in convolvers)
        y = functools.reduce(jnp.add, (term for terms in filtered for term in terms))
        for axis in sorted(wanted, reverse=True):
            y = pyramid.interpolate(y, axis, *wanted[axis], boxes, device)
        fields.append([y])
    return fields


def _filtered(
    convolver: Convolver, passes: list[Pass], cval: float, *, split: bool
) -> list[jax.Array]:
    """The terms of a filter's result. If `split`, they are the signal and what filtering adds."""
    signal, rest = (convolver.signal, None) if split else (None, convolver.signal)
    gain: Any = 1.0  # the product of the kernels' sums so far
    for along in passes:
        rest = None if rest is None else convolver.convolve(along, rest, 0, Weighing.SIGNAL)
        if signal is not None:
            change = gain * convolver.convolve(along, signal, cval, Weighing.CONTRAST)
            rest = change if rest is None else rest + change
            signal = convolver.unfiltered(along, signal, cval)
            if not along.kernel.gaussian.method.has_ideal_sum(along.kernel.factor.order):
                gain *= along.kernel.total(along.sigma)
            elif along.kernel.symmetry != Symmetry.EVEN:  # a derivative kernel sums to zero
                signal = None
    assert rest is not None
    return [rest] if signal is None else [gain * signal, rest]


def _filtered_steps(convolver: Convolver, passes: list[Pass], cval: float) -> jax.Array:
    """The signal's steps along the axis of the first pass, smoothed."""
    y, (first, *others) = convolver.signal, passes
    if first.axis == convolver.summed_axis:
        # Only the steps must come first. The sum waits until the blocks have lost their overlap.
        y, others = jnp.diff(y, append=y[..., -1:]), [*others, first]
    else:
        y = convolver.convolve(first, y, cval, Weighing.STEPS)
    for along in others:
        y = convolver.convolve(along, y, 0, Weighing.SIGNAL)
    return y


def _widest(filters: _Passes) -> list[Pass]:
    """Along each axis, the pass with the largest radius."""
    return [max(along, key=lambda p: p.radius) for along in zip(*filters, strict=True)]


def _derivatives_first(passes: list[Pass]) -> list[Pass]:
    """A derivative takes a pedestal off exactly, so it runs before any smoothing can round it."""
    return sorted(passes, key=lambda along: not any(along.kernel.factor))


def _apart(x: jax.Array, filters: _Passes) -> tuple[jax.Array, _Passes]:
    """The arguments behind a barrier, or XLA would copy to join products that share an operand."""
    taps = [[along.taps for along in passes] for passes in filters]
    x, taps = lax.optimization_barrier((x, taps))
    pairs = (zip(*both, strict=True) for both in zip(filters, taps, strict=True))
    return x, [[along._replace(taps=own) for along, own in each] for each in pairs]


def _from_steps(
    steps: jax.Array, own: int, axes: Sequence[int], halo: Sequence[int]
) -> Callable[[tuple[int, ...], tuple[int, ...]], jax.Array]:
    """A function for a difference of any order at an offset, given the steps d along axis `own`.

    Along that axis, δx = (d[i - 1] + d[i]) / 2 and δxx = d[i] - d[i - 1]. All other differences
    are taken of those. Slices come before subtractions, since XLA would store what is sliced.
    """

    @functools.cache
    def at(order: tuple[int, ...], offset: tuple[int, ...]) -> jax.Array:
        if not any(order):
            y = steps
            for axis, width, shift in zip(axes, halo, offset, strict=True):
                y = lax.slice_in_dim(y, width + shift, y.shape[axis] - width + shift, axis=axis)
            return y
        k = next((k for k, n in enumerate(order) if n > 2 * (k == own)), own)
        taken = order[k] % 2 or 2
        lower = (*order[:k], order[k] - taken, *order[k + 1 :])

        def beside(shift: int) -> jax.Array:
            return at(lower, (*offset[:k], offset[k] + shift, *offset[k + 1 :]))

        if not any(lower):
            return (beside(-1) + beside(0)) * 0.5 if taken == 1 else beside(0) - beside(-1)
        if taken == 1:
            return (beside(1) - beside(-1)) * 0.5
        return (beside(-1) - beside(0)) + (beside(1) - beside(0))

    return at
