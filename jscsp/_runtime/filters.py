"""A bank at one scale, with its rules of differentiation.

Each result is y = D K E x: E extends the signal, K convolves it and D takes differences. Both rules
run as filters again, since differentiating through sums of slices is a hundred times slower.

    tangent:    dy = D K E dx + Σ_a D (∂K/∂t_a) E x dt_a,  with t_a the scale along axis a
    transpose:  x̄ = Eᵀ Kᵀ Dᵀ ȳ

Transposing a convolution or a difference flips its taps, which multiplies them by (-1)^order.
Eᵀ adds each sample outside the signal to the one that it repeats. `Factor` defines t.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._kernels.differences import differences, half_width
from jscsp._runtime.bank import Bank, Filter, Levels, in_scale
from jscsp._runtime.boundary import fold
from jscsp._runtime.devices import Device
from jscsp._runtime.native import calls, library
from jscsp._runtime.operation import Arrays, Operation, Shaped, Shapes, Spec, Tangents
from jscsp._runtime.portable.passes import smoothed_fields, take_differences
from jscsp._runtime.taps import kernels_of, no_taps, portable_table, taps_of_filter


def derivatives(
    x: jax.Array,
    levels: Levels,
    bank: Bank,
    axes: tuple[int, ...],
    margins: tuple[int, ...] | None = None,
) -> list[jax.Array]:
    """Each filter of the bank along these axes, out to `margins` past the signal's ends."""
    from_end = tuple(axis % x.ndim - x.ndim for axis in axes)
    filters = _Filters(bank, from_end, margins or (0,) * len(axes))
    if bank.gaussian.method.is_traced and x.size:
        # Such kernels cannot wait until lowering. JAX differentiates the banded products, which a
        # TPU takes under `vmap`, in their taps too.
        banded = dataclasses.replace(filters, is_mapped=True)
        return list(banded.portable("tpu", x, *map(jnp.asarray, levels)))
    return filters(x, *levels)


@dataclasses.dataclass(frozen=True)
class _Filters(Operation):
    bank: Bank
    axes: tuple[int, ...]  # negative, so that a batch may lead
    margins: tuple[int, ...]
    is_mapped: bool = False  # whether a `vmap` runs over σ

    def shapes(self, x: Shaped, *_: Shaped) -> Shapes:
        growth = dict(zip(self.axes, self.margins, strict=True))
        shape = tuple(n + 2 * growth.get(axis, 0) for axis, n in enumerate(x.shape, -x.ndim))
        return [(shape, x.dtype)] * len(self.bank.wanted)

    def portable(self, device: Device, x: jax.Array, sigma: jax.Array, taps: jax.Array) -> Arrays:
        level = Levels(sigma, portable_table(self.bank, Levels(sigma, taps)))
        fields = smoothed_fields(
            x, level, self.bank, self.axes, self.margins, device, is_mapped=self.is_mapped
        )
        return take_differences(fields, self.bank, self.axes)

    def native(self, x: jax.Array, sigma: jax.Array, taps: jax.Array) -> Arrays:
        # The engine filters axes that are adjacent and in order, so any others are moved.
        last = max(self.axes)
        block = tuple(range(last + 1 - len(self.axes), last + 1))
        x = jnp.moveaxis(x, self.axes, block)
        shapes = dataclasses.replace(self, axes=block).shapes(x)
        table, options = calls.describe(self.bank, Levels(sigma, taps), x.shape, last)
        results = library.call("filter", shapes, (x, table), options | {"margins": self.margins})
        return [jnp.moveaxis(result, block, self.axes) for result in results]

    def sharded_axes(self, *specs: Spec) -> Spec:
        return specs[0]

    def mapped(self, axes: tuple[int | None, ...]) -> Operation:
        if axes == (0, None, None):
            return self
        return Operation.mapped(dataclasses.replace(self, is_mapped=True), axes)

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        (x, sigma, taps), (x_dot, sigma_dot, _) = operands, tangents
        terms = []
        if x_dot is not None:
            linear = self.bank._replace(gaussian=self.bank.gaussian._replace(cval=0.0))
            terms.append(dataclasses.replace(self, bank=linear)(x_dot, sigma, taps))
        if sigma_dot is not None:
            axes, count = range(len(self.axes)), len(self.bank.wanted)
            wanted = tuple(in_scale(f, axis) for axis in axes for f in self.bank.wanted)
            slopes = dataclasses.replace(self, bank=Bank(self.bank.gaussian, wanted))
            # A slope reads no further than its value, so it is NaN only where the value is.
            # Left in, that NaN would reach the gradient of a loss that leaves the sample out.
            finite = [jnp.where(jnp.isfinite(y), y, 0) for y in slopes(x, sigma, no_taps(x.dtype))]
            t_dot = sigma_dot * sigma if self.bank.gaussian.method.diffuses else sigma_dot
            terms += [[t_dot[a] * y for y in finite[a * count : (a + 1) * count]] for a in axes]
        return [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]

    def transposed(self, cotangents: Tangents, *operands: Any) -> Tangents:
        levels = Levels(*operands[1:])
        recipe = self.bank.recipe(levels.sigma.dtype)
        terms = []
        for number, factors in enumerate(recipe.filters):
            given = [
                (order, cotangent)
                for (source, order), cotangent in zip(recipe.sources, cotangents, strict=True)
                if source == number and cotangent is not None
            ]
            if given:
                y, margins = self._transposed_differences(given)
                terms.append(self._transposed_filter(factors, y, margins, levels))
        return [functools.reduce(jnp.add, terms), None, None]

    def _transposed_differences(
        self, given: list[tuple[tuple[int, ...], jax.Array]]
    ) -> tuple[jax.Array, list[int]]:
        """Σ Dᵀ ȳ over these orders and cotangents, and how far past the signal's ends it goes."""
        halo = [half_width(max(orders)) for orders in zip(*(o for o, _ in given), strict=True)]
        padding = [(0, 0)] * given[0][1].ndim
        for axis, width in zip(self.axes, halo, strict=True):
            padding[axis] = (2 * width, 2 * width)
        terms = (
            (-1) ** sum(order) * differences(jnp.pad(y, padding), order, halo, self.axes)
            for order, y in given
        )
        total = functools.reduce(jnp.add, terms) if any(halo) else sum(y for _, y in given)
        return jnp.asarray(total), np.add(halo, self.margins).tolist()

    def _transposed_filter(
        self, factors: Filter, y: jax.Array, margins: list[int], levels: Levels
    ) -> jax.Array:
        """Eᵀ Kᵀ y, for a `y` that goes `margins` past the signal's ends."""
        gaussian = self.bank.gaussian._replace(cval=0.0)
        (kernels,) = kernels_of(gaussian, Bank(gaussian, (factors,)).recipe(y.dtype))
        modes, radii, outside = [], [], []
        for axis, mode, kernel, margin, bound in zip(
            self.axes, gaussian.modes, kernels, margins, gaussian.coarsest, strict=True
        ):
            # Where filtering commutes with the extension, its border can be folded in first.
            commutes = mode == "wrap" or (mode == "reflect" and kernel.factor.order % 2 == 0)
            radius = 0 if commutes or mode == "constant" else kernel.capacity(bound)
            y = fold(y, margin * commutes, axis, mode)
            modes.append(mode if commutes else "constant")
            radii.append(radius)
            outside.append(0 if commutes else margin + radius)
        # Stages apply the whole kernel, for which a margin that holds the folded one is too narrow.
        is_folded = any(radius == k.longest for radius, k in zip(radii, kernels, strict=True))
        of_y = gaussian._replace(modes=tuple(modes), may_stage=not is_folded, has_pedestal=False)
        taps = taps_of_filter(self.bank, levels, factors)
        (y,) = _Filters(Bank(of_y, (factors,)), self.axes, tuple(radii))(y, levels.sigma, taps)
        for axis, mode, width in zip(self.axes, gaussian.modes, outside, strict=True):
            y = fold(y, width, axis, mode)
        return -y if sum(factor.order for factor in factors) % 2 else y
