"""A recipe as sums of shifted slices, one axis after another."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._engines.bank import Bank, Gaussian
from jscsp._engines.boundary import extend
from jscsp._engines.portable import spectral
from jscsp._engines.portable.fence import fence
from jscsp._engines.taps import Kernel, Symmetry, kernels_of, traced_taps
from jscsp._kernels.differences import differences, half_width, trim

# A kernel of up to this radius is written out. A longer one is a loop over groups of taps.
_UNROLLED, _GROUP = 32, 16


def run_recipe(
    x: jax.Array, sigma: jax.Array, bank: Bank, axes: tuple[int, ...], margins: tuple[int, ...]
) -> list[jax.Array]:
    """Each of the bank's filters, out to `margins` past the signal's ends."""
    recipe = bank.recipe(x.dtype)
    halo = [half_width(max(n)) for n in zip(*(order for _, order in recipe.sources), strict=True)]
    wider = np.add(margins, halo).tolist()
    split = recipe.takes_differences or bank.gaussian.cval != 0
    filtered = [
        _filtered(x, sigma, bank.gaussian, kernels, axes, wider, split=split)
        for kernels in kernels_of(bank.gaussian, recipe)
    ]
    return [
        functools.reduce(jnp.add, (differences(y, order, halo, axes) for y in filtered[number]))
        for number, order in recipe.sources
    ]


def _filtered(
    x: jax.Array,
    sigma: jax.Array,
    gaussian: Gaussian,
    kernels: Sequence[Kernel],
    axes: Sequence[int],
    margins: Sequence[int],
    *,
    split: bool,
) -> list[jax.Array]:
    """Arrays that add up to the result. If `split`, the signal and what filtering adds to it.

    Each sample is then its own pedestal: differences of the signal are exact, and the rest has
    the rounding errors of the local contrast alone.
    """
    signal, rest = (x, None) if split else (None, x)
    share: jax.Array | float = 1.0
    for k, kernel in enumerate(kernels):
        axis, margin, mode, bound = axes[k], margins[k], gaussian.modes[k], gaussian.coarsest[k]
        one_pass = functools.partial(_one_pass, kernel, sigma[k], bound, axis, margin, mode)
        rest = None if rest is None else one_pass(rest, 0, less_centre=False)
        if signal is not None:
            change = share * one_pass(signal, gaussian.cval, less_centre=True)
            rest = change if rest is None else rest + change
            signal = extend(signal, margin, axis, mode, gaussian.cval)
            if not gaussian.method.normalised:
                share *= kernel.total(sigma[k])
            elif kernel.symmetry != Symmetry.EVEN:
                signal = None
    assert rest is not None
    return [rest] if signal is None else [share * signal, rest]


def _one_pass(
    kernel: Kernel,
    sigma: jax.Array,
    bound: float,
    axis: int,
    margin: int,
    mode: str,
    x: jax.Array,
    cval: float,
    *,
    less_centre: bool,
) -> jax.Array:
    """Convolve along one axis; with `less_centre`, take off the kernel's sum times the signal."""
    if bound == math.inf and mode != "constant":
        return spectral.convolve(x, kernel, sigma, axis, margin, mode, less_centre=less_centre)
    taps, symmetry = traced_taps(kernel, sigma, bound), kernel.symmetry
    if less_centre and symmetry != Symmetry.ODD:
        taps, symmetry = taps.at[0].multiply(0), Symmetry.BALANCED
    if len(taps) > _UNROLLED + 1:
        taps = jnp.pad(taps, (0, -(len(taps) - 1) % _GROUP))
    extended = extend(x, len(taps) - 1 + margin, axis, mode, cval)
    return fence(functools.partial(_tap_sum, symmetry, axis % x.ndim), extended, taps)


def _tap_sum(symmetry: Symmetry, axis: int, x: jax.Array, taps: jax.Array) -> jax.Array:
    """The axis shrinks by the radius at each end."""
    radius = len(taps) - 1
    centre = trim(x, radius, axis)
    length = centre.shape[axis]

    def add(total: jax.Array, before: jax.Array, after: jax.Array, taps: jax.Array) -> jax.Array:
        for k in range(len(taps)):  # from the tail inwards, so that small terms are not lost
            early = lax.slice_in_dim(before, k, k + length, axis=axis)
            late = lax.slice_in_dim(after, len(taps) - 1 - k, len(taps) - 1 - k + length, axis=axis)
            if symmetry == Symmetry.BALANCED:
                early, late = lax.sub(early, centre), lax.sub(late, centre)
            pair = lax.sub(early, late) if symmetry == Symmetry.ODD else lax.add(early, late)
            tap = lax.index_in_dim(taps, len(taps) - 1 - k, keepdims=False)
            # Past the radius of this σ a NaN must not count, even times zero.
            total = lax.select(tap == 0, total, lax.add(total, lax.mul(tap, pair)))
        return total

    def add_group(done: jax.Array, total: jax.Array) -> jax.Array:
        last = (groups - done) * _GROUP
        before, after = (
            lax.dynamic_slice_in_dim(x, start, length + _GROUP - 1, axis)
            for start in (radius - last, radius + last - _GROUP + 1)
        )
        return add(total, before, after, lax.dynamic_slice(taps, [last - _GROUP + 1], [_GROUP]))

    total = jnp.zeros_like(centre)
    if radius > _UNROLLED:
        used = jnp.max(jnp.where(taps != 0, np.arange(radius + 1, dtype=np.int32), 0))
        groups = (used + _GROUP - 1) // _GROUP
        total = lax.fori_loop(np.int32(0), groups, add_group, total)
    else:
        total = add(total, x, lax.slice_in_dim(x, radius + 1, None, axis=axis), taps[1:])
    return total + taps[0] * centre
