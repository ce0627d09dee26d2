"""The spectral pass, for coarse or unbounded scales."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering.boundary import period, source_index, take
from jscsp._filtering.plan import Spectral, spectral_period

# A coarse kernel passes few waves, and two small matrix products are then quicker than an FFT.
_MOST_WAVES = 256
_MOST_MATRIX_ENTRIES = 1 << 22


class Basis(NamedTuple):
    """The waves in which one axis is filtered."""

    axis: int  # negative
    length: int
    margin: int
    mode: str
    period: int
    waves: int

    @property
    def omega(self) -> np.ndarray:
        """The angular frequency of each wave."""
        return 2 * np.pi / self.period * np.arange(self.waves)

    @property
    def start(self) -> int:
        """Where the one period that is transformed begins."""
        return -((self.period - self.length) // 2)

    @property
    def is_band_limited(self) -> bool:
        """Whether it leaves out the waves that the kernel stops."""
        return self.waves < self.period // 2 + 1


def make_basis(engine: Spectral, axis: int, length: int, margin: int, mode: str) -> Basis:
    """The cheapest basis that is exact to the engine's tolerance."""
    repeat = spectral_period(engine, length, mode, margin)
    every = repeat // 2 + 1
    waves = min(every, math.ceil(engine.bandwidth * repeat / (2 * math.pi)) + 1)
    few = waves <= _MOST_WAVES and waves * length <= _MOST_MATRIX_ENTRIES
    return Basis(axis, length, margin, mode, repeat, waves if few else every)


def multiply(x: jax.Array, bases: Sequence[Basis], gains: Sequence[jax.Array]) -> jax.Array:
    """Multiply the spectrum along each basis' axis by its complex gains."""
    if not bases:
        return x
    basis, gain = bases[0], _along(gains[0], bases[0].axis, x.ndim)
    if not basis.is_band_limited:
        one_period = take(x, basis.start + np.arange(basis.period), basis.axis, basis.mode)
        spectrum = jnp.fft.rfft(one_period, axis=basis.axis) * gain
        x = jnp.fft.irfft(spectrum, basis.period, axis=basis.axis)
        wanted = np.arange(-basis.margin, basis.length + basis.margin) - basis.start
        if wanted[0] >= 0 and wanted[-1] < basis.period:
            x = lax.slice_in_dim(x, wanted[0], wanted[-1] + 1, axis=basis.axis)
        else:
            x = take(x, wanted, basis.axis, "wrap")
        return multiply(x, bases[1:], gains[1:])
    analysis, synthesis = _matrices(basis)
    # The other axes are filtered while this one is short.
    x = multiply(_contract(analysis, x, basis.axis), bases[1:], gains[1:])
    cosines, sines = jnp.split(x, 2, basis.axis)
    turned = [gain.real * cosines + gain.imag * sines, gain.real * sines - gain.imag * cosines]
    return _contract(synthesis, jnp.concatenate(turned, basis.axis), basis.axis)


def within_reach(marked: jax.Array, basis: Basis, radius: jax.Array) -> jax.Array:
    """The samples no further than `radius` from a marked one, along the basis' axis."""
    axis = basis.axis % marked.ndim
    length = marked.shape[axis]
    far = 1 << 29
    position = lax.broadcasted_iota(np.int32, marked.shape, axis)
    before = lax.cummax(jnp.where(marked, position, -far), axis)
    after = lax.cummin(jnp.where(marked, position, far), axis, reverse=True)
    if period(length, basis.mode) == length:
        before = jnp.maximum(before, jnp.max(before, axis, keepdims=True) - length)
        after = jnp.minimum(after, jnp.min(after, axis, keepdims=True) + length)
    return jnp.minimum(position - before, after - position).astype(radius.dtype) <= radius


def _matrices(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """From samples to cosine and sine amplitudes, with the boundary folded in, and back."""

    def waves(position: np.ndarray) -> np.ndarray:
        phase = np.outer(position, basis.omega)
        return np.hstack([np.cos(phase), np.sin(phase)])

    position = basis.start + np.arange(basis.period)
    if basis.mode == "constant":
        position = np.arange(basis.length)
    analysis = np.zeros((basis.length, 2 * basis.waves))
    np.add.at(analysis, source_index(position, basis.length, basis.mode), waves(position))
    weights = np.tile(np.where(basis.omega, 2, 1), 2) / basis.period
    return (analysis * weights).T, waves(np.arange(-basis.margin, basis.length + basis.margin))


def _contract(matrix: np.ndarray, x: jax.Array, axis: int) -> jax.Array:
    matrix = matrix.astype(x.dtype)
    if axis == -1:
        return jnp.tensordot(x, matrix.T, 1, precision=lax.Precision.HIGHEST)
    product = jnp.tensordot(matrix, x, (1, x.ndim + axis), precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(product, 0, axis)


def _along(values: jax.Array, axis: int, ndim: int) -> jax.Array:
    return values.reshape([-1 if other == axis else 1 for other in range(-ndim, 0)])
