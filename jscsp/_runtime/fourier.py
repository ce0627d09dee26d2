"""Convolution of the last axes with kernels that are not separable.

It runs by FFT, which spreads the rounding errors of the largest value everywhere. So a transform
settles only the outputs whose kernel covers a value of about that size. Such values are then taken
out, and the transform is repeated for the other outputs. Most images are settled by the first.

The portable engine transforms the whole signal. The native one transforms overlapping tiles.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.installation import full_like, varying_alike
from jscsp._kernels.differences import trim
from jscsp._runtime.devices import Device
from jscsp._runtime.native import library
from jscsp._runtime.operation import Arrays, Operation, Shaped, Shapes, Spec, Tangents

_ODD_FACTORS = (1, 3, 5, 9, 15, 25, 27, 33, 35, 45, 75)  # the FFT is quick at these times 2ⁿ
_LOST_DIGITS = 1 / 3  # the share of its digits that an output may lose; less takes more transforms
_TILE_SAMPLES = 2**16  # with its spare copy, a tile of so many stays in a core's cache
_BLOCK = 4  # samples along each axis, whose largest value tells whether one transform will do


class Spectrum(NamedTuple):
    """A kernel that is centred on 0: an impulse of the weight `bypass`, and the rest.

    Attributes:
        gain: The Fourier transform of the rest, at the `frequencies` that were asked for.
        bypass: This share of the signal skips the FFT, so a narrow kernel keeps its digits.
        total: The exact sum of the whole kernel.
    """

    gain: jax.Array
    bypass: jax.Array
    total: jax.Array


class Periods(NamedTuple):
    """The lengths of an FFT over the last axes. One that `is_real` keeps half of the last axis."""

    sizes: tuple[int, ...]
    is_real: bool = True

    def frequencies(self, dtype: np.dtype) -> list[jax.Array]:
        """The ω along each axis, as an open grid."""
        last = np.fft.rfftfreq if self.is_real else np.fft.fftfreq
        cycles = *map(np.fft.fftfreq, self.sizes[:-1]), last(self.sizes[-1])
        return [jnp.asarray(2 * np.pi * each, dtype) for each in np.ix_(*cycles)]

    def forward(self, x: jax.Array) -> jax.Array:
        """The transform of a real `x`, padded with zeros. JAX takes three axes at a time."""
        last = self.sizes[-3:]
        x = (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(x, last, range(-len(last), 0))
        for axis in range(-len(self.sizes), -3):
            x = jnp.fft.fft(x, self.sizes[axis], axis)
        return x

    def inverse(self, spectrum: jax.Array) -> jax.Array:
        """The inverse of `forward`, for a transform that `is_real`."""
        for axis in range(-len(self.sizes), -3):
            spectrum = jnp.fft.ifft(spectrum, axis=axis)
        return jnp.fft.irfftn(spectrum, self.sizes[-3:], range(-len(self.sizes[-3:]), 0))


SpectrumOf: TypeAlias = Callable[[Periods, jax.Array], Spectrum]  # of parameters; hashable


def fft_length(least: int) -> int:
    """The shortest length from `least` up that the FFT is quick at."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in _ODD_FACTORS)


def convolve_by_fft(
    x: jax.Array,
    kernels: Sequence[SpectrumOf],
    parameters: jax.Array,
    reach: jax.Array,
    radii: tuple[int, ...],
) -> list[jax.Array]:
    """Convolve a real `x` with each kernel. Its last axes shrink by `radii` at each end.

    `reach` is the radius along each axis past which the kernels count as zero.
    """
    return _Convolution(tuple(kernels), radii)(x, parameters, reach)


@dataclasses.dataclass(frozen=True)
class _Convolution(Operation):
    kernels: tuple[SpectrumOf, ...]
    radii: tuple[int, ...]
    flipped: bool = False

    in_turn = ("portable", "native")

    def shapes(self, x: Shaped, *_: Shaped) -> Shapes:
        radii = (0,) * (x.ndim - len(self.radii)) + self.radii
        shape = tuple(n - 2 * radius for n, radius in zip(x.shape, radii, strict=True))
        return [(shape, x.dtype)] * len(self.kernels)

    def portable(self, _: Device, x: jax.Array, *others: jax.Array) -> Arrays:
        periods = Periods(tuple(map(fft_length, x.shape[-len(self.radii) :])))
        return self._convolve(_whole, periods, x, *others)

    def native(self, x: jax.Array, *others: jax.Array) -> Arrays:
        lengths, count = x.shape[-len(self.radii) :], len(self.radii)
        sizes = (
            _tile_size(n, radius, count) for n, radius in zip(lengths, self.radii, strict=True)
        )
        return self._convolve(_in_tiles, Periods(tuple(sizes), is_real=False), x, *others)

    def _convolve(
        self,
        run: Callable[..., list[jax.Array]],
        periods: Periods,
        x: jax.Array,
        parameters: jax.Array,
        reach: jax.Array,
    ) -> Arrays:
        def transform(values: jax.Array) -> list[jax.Array]:
            spectra = [kernel(periods, parameters) for kernel in self.kernels]
            if self.flipped:
                spectra = [each._replace(gain=jnp.conj(each.gain)) for each in spectra]
            return varying_alike(run(values, spectra, periods, self.radii), values)

        reach = jnp.clip(reach, 0, np.array(self.radii, reach.dtype)).astype(np.int32)
        of_zeros = [0 * jnp.sum(parameters)] * len(self.kernels)  # NaN if the kernels are
        rounds = functools.partial(_in_rounds, transform, of_zeros, self.radii, reach)
        return lax.cond(_one_round_settles(x, self.radii, reach), transform, rounds, x)

    def sharded_axes(self, *specs: Spec) -> Spec:
        return specs[0]

    def mapped(self, axes: tuple[int | None, ...]) -> Operation:
        return self if axes == (0, None, None) else super().mapped(axes)

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        """d(K * x) = K * dx + Σ_k (∂K/∂p_k * x) dp_k."""
        (x_dot, parameters_dot, _), count = tangents, len(self.kernels)
        terms = [] if x_dot is None else [self(x_dot, *operands[1:])]
        if parameters_dot is not None:
            each = (_Slope(f, k) for k in range(len(parameters_dot)) for f in self.kernels)
            slopes = dataclasses.replace(self, kernels=tuple(each))(*operands)
            finite = [jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes]
            for k, change in enumerate(parameters_dot):
                terms.append([change * slope for slope in finite[k * count : (k + 1) * count]])
        return [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]

    def transposed(self, cotangents: Tangents, *operands: Any) -> Tangents:
        """The sum of the full convolutions with the flipped kernels."""
        terms = []
        for kernel, y in zip(self.kernels, cotangents, strict=True):
            if y is not None:
                padding = [(0, 0)] * (y.ndim - len(self.radii))
                y = jnp.pad(y, padding + [(2 * radius, 2 * radius) for radius in self.radii])
                terms += _Convolution((kernel,), self.radii, not self.flipped)(y, *operands[1:])
        return [functools.reduce(jnp.add, terms), None, None]


@dataclasses.dataclass(frozen=True)
class _Slope:
    """A kernel's derivative in one of its parameters."""

    kernel: SpectrumOf
    parameter: int

    def __call__(self, periods: Periods, parameters: jax.Array) -> Spectrum:
        change = jnp.zeros_like(parameters).at[self.parameter].set(1)
        return jax.jvp(functools.partial(self.kernel, periods), (parameters,), (change,))[1]


def _whole(
    x: jax.Array, spectra: list[Spectrum], periods: Periods, radii: tuple[int, ...]
) -> list[jax.Array]:
    """The convolutions, from one transform of the whole signal."""
    axes = tuple(range(x.ndim - len(radii), x.ndim))
    # A mean bypasses the FFT. That of a few samples will do, and is exact for a constant.
    few = x[..., *[slice(None, None, _BLOCK)] * len(axes)]
    mean = jnp.mean(few, axes, keepdims=True)
    mean += jnp.mean(few - mean, axes, keepdims=True)
    spectrum, results = periods.forward(x - mean), []
    for gain, bypass, total in spectra:
        product = spectrum * jnp.expand_dims(gain.astype(spectrum.dtype), range(axes[0]))
        rest = periods.inverse(product)[tuple(map(slice, x.shape))]
        results.append(_inner(rest + bypass * x, radii) + mean * (total - bypass))
    return results


def _in_tiles(
    x: jax.Array, spectra: list[Spectrum], periods: Periods, radii: tuple[int, ...]
) -> list[jax.Array]:
    """The same from fourier.h."""
    batch, lengths = x.shape[: -len(radii)], x.shape[-len(radii) :]
    options = {"batch": math.prod(batch), "lengths": lengths, "channels": 1, "cval": 0.0, "wide": 0}
    options |= {"modes": (0,) * len(radii), "radii": radii, "sizes": periods.sizes}
    shapes = [(_inner(x, radii).shape, x.dtype)]
    return [
        library.call("fourier", shapes, (x, gain.real, gain.imag, jnp.stack(rest)), options)[0]
        for gain, *rest in spectra
    ]


def _tile_size(length: int, radius: int, ndim: int) -> int:
    """The product of twos and threes whose tiles cover an axis most cheaply."""
    cached = max(_TILE_SAMPLES ** (1 / ndim), 4 * radius, 2)

    def cost(size: int) -> float:
        """The samples in all the tiles, each a little dearer in a tile that outgrows the cache."""
        tiles = -(-(length - 2 * radius) // (size - 2 * radius))
        return tiles * size * max(size / cached, 1) ** 0.25

    # A multiple of 16 fills whole vectors.
    sizes = sorted(2**a * 3**b for a in range(20) for b in range(4 if a > 3 else 2))
    return min((size for size in sizes if 2 * radius < size <= 2 * cached), key=cost)


def _inner(x: jax.Array, radii: tuple[int, ...]) -> jax.Array:
    for axis, radius in enumerate(radii, -len(radii)):
        x = trim(x, radius, axis)
    return x


def _large_share(dtype: np.dtype) -> float:
    """A value is large if it is at least this share of the largest."""
    return float(np.finfo(dtype).eps) ** _LOST_DIGITS


def _in_rounds(
    transform: Callable[[jax.Array], list[jax.Array]],
    of_zeros: list[jax.Array],
    radii: tuple[int, ...],
    reach: jax.Array,
    x: jax.Array,
) -> list[jax.Array]:
    """The results of `transform`, each settled by the round in which a large value is near.

    An output that reads nothing but zeros needs no round, and gets its value from `of_zeros`.
    """
    near, limits = functools.partial(_near, margins=radii, reach=reach), np.finfo(x.dtype)

    def settle(state: tuple) -> tuple:
        results, settled, left = state  # `left` marks the samples that are still in the transform
        values = jnp.where(left, x, 0)
        top = jnp.max(jnp.abs(values), range(-len(radii), 0), keepdims=True)
        unit = jnp.clip(top, limits.tiny, 0.5 / limits.tiny)
        unit /= jnp.frexp(unit)[0]  # a power of two, by which a division is exact
        pairs = zip(results, transform(values / unit), strict=True)
        large = left & (jnp.abs(x) >= _large_share(x.dtype) * top)
        is_due = near(large) & ~settled
        results = [jnp.where(is_due, new * unit, old) for old, new in pairs]
        return results, settled | is_due, left & ~large

    zeros, finite = full_like(_inner(x, radii), 0), jnp.isfinite(x)
    spoilt = lax.cond(jnp.all(finite), lambda: zeros != 0, lambda: near(~finite))
    start = [jnp.where(spoilt, np.nan, zeros + y) for y in of_zeros], spoilt, finite & (x != 0)
    return lax.while_loop(lambda state: ~jnp.all(state[1]) & jnp.any(state[2]), settle, start)[0]


def _one_round_settles(x: jax.Array, radii: tuple[int, ...], reach: jax.Array) -> jax.Array:
    """Whether every sample is within `reach` of a large one, and none is extreme or missing."""
    blocks, axes = x, tuple(range(x.ndim - len(radii), x.ndim))
    for axis in axes:  # a last block that is too short is filled up with zeros
        padding = [(0, 0)] * x.ndim
        padding[axis] = 0, -x.shape[axis] % _BLOCK
        blocks = jnp.pad(blocks, padding)
        parts = (lax.slice_in_dim(blocks, k, None, _BLOCK, axis) for k in range(_BLOCK))
        blocks = functools.reduce(jnp.maximum, map(jnp.abs, parts))
    top = jnp.max(blocks, axes, keepdims=True)
    whole = (reach + 1) // _BLOCK - 1  # blocks on each side that all of a block's samples reach
    is_near = _near(
        blocks >= _large_share(x.dtype) * top,
        tuple(r // _BLOCK for r in radii),
        jnp.maximum(whole, 0),
    )
    safe = float(np.finfo(x.dtype).max) ** 0.5  # within this range, no sum overflows or vanishes
    return jnp.all(whole >= 0) & jnp.all(is_near) & jnp.all((blocks < safe) & (top > 1 / safe))


def _near(marked: jax.Array, margins: tuple[int, ...], reach: jax.Array) -> jax.Array:
    """The samples within `reach` of a marked one. The last axes lose `margins` at each end."""
    for axis, margin, distance in zip(range(-len(margins), 0), margins, reach, strict=True):
        widen = functools.partial(_widened, axis, margin, 2 * distance + 1)
        marked = lax.fori_loop(0, (2 * margin).bit_length(), widen, marked)
        length = marked.shape[axis] - 2 * margin
        marked = lax.dynamic_slice_in_dim(marked, margin - distance, length, axis)
    return marked


def _widened(
    axis: int, margin: int, width: jax.Array, k: jax.Array, marked: jax.Array
) -> jax.Array:
    """From whether any of the next 2ᵏ samples is marked to twice as many, but at most `width`."""
    covered, padding = 1 << k.astype(np.int32), [(0, 0)] * marked.ndim
    padding[axis] = 0, margin + 1
    step = jnp.clip(width - covered, 0, covered)
    return marked | lax.dynamic_slice_in_dim(
        jnp.pad(marked, padding), step, marked.shape[axis], axis
    )
