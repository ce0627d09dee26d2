"""A bank's kernels in the form that both engines apply: the taps from 0 outwards, cut off at their
own radius, and never longer than their axis needs.

The kernels of every level form one *table*: `(levels, filters, axes, parts, capacity)`. Its last
axis holds a kernel's taps, then zeros. The portable engine's table has one part. In the native
engine's *wide* table each tap is the sum of two parts, its rounded value and the remainder, so that
float32 can carry the digits of a float64. Where levels may run in stages, two more parts hold the
step of the lattice, then the kernel on that lattice.

A coarse kernel passes no high frequencies, so it can run in three short *stages* on a lattice of
every h-th sample. With b the B-spline that is m boxes of h samples convolved,

    decimate      u[j] = Σ_n b[n - jh] x[n]
    filter        v[j] = Σ_i k[j - i] u[i]
    interpolate   y[n] = h Σ_j b[n - jh] v[j]

The spline's spectrum is B(ω) = (sin(hω/2) / (h sin(ω/2)))^m. The kernel on the lattice makes up for
both splines: if G is the whole kernel's spectrum, that of k is K(hω) = G(ω) / B(ω)² for |hω| ≤ π.
The error that is left is aliasing, and h and m are chosen to hold it to the tolerance.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, SameArray, held_fixed, is_traced, namespace
from jscsp._kernels.differences import half_width
from jscsp._kernels.kernel import (
    half_kernels,
    kernel_sum,
    sigma_derivative,
    tail_depth,
    transfer,
    wrapped_kernel,
)
from jscsp._runtime.bank import FLOAT32_SCALE, Bank, Factor, Filter, Gaussian, Levels, Recipe
from jscsp._runtime.devices import fenced, runs_natively

FINEST_NATIVE_STEP = 3  # on a finer lattice, the native engine gains nothing from stages
_WIDEST_MARGIN = 24  # how far past the signal's ends a result may be asked for
_SHORT_AXIS = 32  # a kernel that is folded onto so few samples is as quick as the stages
_LONG_STEP = 4096  # allowed on any longer axis; a higher one means longer splines
_RATIOS = (2, 3, 4, 6, 8, 12, 16)  # of σ to the step; the first that is exact enough is quickest
_REACH = 10  # how many σ the stages may read, and so spread a NaN; a whole float64 kernel reads 8


class Symmetry(enum.IntEnum):
    """How the taps w from 0 outwards stand for a whole kernel.

    A balanced kernel is even, and holds its whole sum in the first tap. It is applied as
    w[0] x[i] + Σ_(n≠0) w[|n|] (x[i + n] - x[i]), so that a pedestal leaves no rounding error.
    """

    EVEN = 0
    ODD = 1
    BALANCED = 2


class Kernel(NamedTuple):
    """One factor of a filter, along one axis of a signal."""

    gaussian: Gaussian
    factor: Factor
    overhang: int  # how much further than the Gaussian's radius it goes
    period: int | None
    longest: int  # past this radius it reads only repeated samples, so its tail is folded in

    @property
    def symmetry(self) -> Symmetry:
        """Odd or balanced for a derivative, and even for the smoothing kernel."""
        if self.factor.order % 2:
            return Symmetry.ODD
        return Symmetry.BALANCED if any(self.factor) else Symmetry.EVEN

    def radius(self, sigma: SameArray) -> SameArray:
        """The kernel's radius at this σ, before any folding."""
        return self.gaussian.radius(sigma) + self.overhang

    def capacity(self, bound: float) -> int:
        """The radius that holds the folded kernel at every σ up to this bound."""
        return self.longest if bound == math.inf else min(int(self.radius(bound)), self.longest)

    def taps(self, sigma: SameArray, bound: float) -> SameArray:
        """The taps from 0 to `capacity(bound)`, with zeros past the radius of this σ."""
        xp, method = namespace(sigma), self.gaussian.method
        radius, capacity = self.radius(held_fixed(sigma)), self.capacity(bound)
        wraps = self.period is not None and (bound == math.inf or self.radius(bound) > capacity)
        n = xp.arange(capacity + 1 if wraps else int(self.radius(bound)) + 1, dtype=sigma.dtype)

        def of_order(sigma: SameArray, order: int) -> SameArray:
            if self.period is not None and wraps:
                half = wrapped_kernel(method, sigma, order, self.period)[: capacity + 1]
                half = xp.where(2 * n == self.period, half / 2, half)  # n and -n are one sample
            else:
                half = half_kernels(method, sigma, [order], len(n) - 1)[0]
            half = self.with_exact_sum(xp.where(n > radius, 0, half), sigma, order)
            if len(n) > capacity + 1:  # the tail reads one value, so one tap can stand for it
                half = xp.concatenate([half[:capacity], xp.sum(half[capacity:], keepdims=True)])
            return half

        return self.of_sigma(of_order, sigma)

    def total(self, sigma: SameArray) -> SameArray:
        """The sum of the whole kernel: its response to a constant 1."""
        return self.of_sigma(functools.partial(kernel_sum, self.gaussian.method), sigma)

    def with_exact_sum(self, half: SameArray, sigma: SameArray, order: int) -> SameArray:
        """These taps, with the response to a constant that they had before they were cut."""
        xp, total = namespace(half), kernel_sum(self.gaussian.method, sigma, order)
        if order == 0:
            half = half * (total / (half[0] + 2 * xp.sum(half[1:])))
        if self.symmetry != Symmetry.EVEN:  # the first tap of an odd kernel is its sum too: 0
            half = xp.where(np.arange(len(half)) == 0, total, half)
        return half

    def of_sigma(self, function: Callable[..., SameArray], sigma: SameArray) -> SameArray:
        """A linear `function(sigma, order)` of a kernel, for this factor's two orders."""
        order, sigma_order = self.factor
        if self.gaussian.method.diffuses:
            return function(sigma, order + 2 * sigma_order)
        secant = self.gaussian.method.secant
        return sigma_derivative(lambda sigma: function(sigma, order), sigma_order, secant)(sigma)


class Staging(NamedTuple):
    """How coarse kernels are split into stages.

    Attributes:
        boxes: m, the number of boxes in the spline.
        ratio: The least σ / h.
        depth: The kernel on the lattice is cut at this many of its own standard deviations.
    """

    boxes: int
    ratio: int
    depth: float

    def radius(self, sigma: SameArray, step: SameArray) -> SameArray:
        """The radius of k in steps, as a whole float. Each spline takes m/12 off its variance."""
        xp = namespace(sigma, step)
        return xp.ceil(self.depth * xp.sqrt((sigma / step) ** 2 - self.boxes / 6) + 0.5)

    def taps(
        self, kernel: Kernel, sigma: SameArray, step: SameArray | int, capacity: int
    ) -> SameArray:
        """The kernel k on the lattice from 0 to `capacity`, with zeros past the radius of this σ.

        k[n] = ± 1/π ∫ K(θ) cos nθ dθ from 0 to π, with sin for an odd order, by the midpoint rule.
        """
        xp, method, dtype = namespace(sigma, step), kernel.gaussian.method, sigma.dtype
        angles = (np.arange(2 * capacity) + 0.5) * (math.pi / (2 * capacity))
        phases, n = np.outer(np.arange(capacity + 1), angles), np.arange(capacity + 1, dtype=dtype)
        omega = angles.astype(dtype) / step
        spline = (np.sin(angles / 2).astype(dtype) / (step * xp.sin(omega / 2))) ** self.boxes
        radius = self.radius(held_fixed(sigma), step)

        def of_order(sigma: SameArray, order: int) -> SameArray:
            waves = (np.sin if order % 2 else np.cos)(phases) * (-1) ** half_width(order)
            spectrum = transfer(method, omega, sigma, order) / spline**2
            half = xp.mean(waves.astype(dtype) * spectrum[None], axis=1)
            return kernel.with_exact_sum(xp.where(n > radius, 0, half), sigma, order)

        return kernel.of_sigma(of_order, sigma)

    @property
    def row_length(self) -> int:
        """Room for the step and the longest kernel, which is at the last σ of the finest step."""
        return 2 + int(self.radius(self.ratio * (FINEST_NATIVE_STEP + 1), FINEST_NATIVE_STEP))

    def row(self, kernel: Kernel, sigma: SameArray, coarsest: float) -> SameArray:
        """The step of the native engine's lattice, up to the `coarsest`, then the kernel on it.

        A step of 1 tells the engine to filter directly, and that kernel is then not read.
        """
        xp = namespace(sigma)
        step = xp.floor(sigma / self.ratio)
        step = xp.where((step >= FINEST_NATIVE_STEP) & (step <= coarsest), step, 1)
        sigma = xp.where(step > 1, sigma, self.ratio)
        return xp.concatenate([step[None], self.taps(kernel, sigma, step, self.row_length - 2)])


def make_levels(bank: Bank, sigma: AnyArray, dtype: np.dtype) -> Levels:
    """Levels at these scales. Concrete ones get their kernels from NumPy, and compile nothing."""
    if is_traced(sigma) or bank.gaussian.method.is_traced or 0 in bank.gaussian.lengths:
        return Levels(sigma.astype(dtype), no_taps(dtype))
    scales = tuple(map(tuple, np.reshape(sigma, (len(sigma), -1)).T.tolist()))
    return Levels(sigma.astype(dtype), _concrete_table(bank, scales, dtype, runs_natively()))


def no_taps(dtype: np.dtype) -> np.ndarray:
    """The empty table, for levels whose kernels the engine is to make."""
    return np.zeros(0, dtype)


def native_table(bank: Bank, levels: Levels) -> tuple[Recipe, AnyArray]:
    """The native engine's recipe and table. Taps that are made here have no remainders."""
    recipe = bank.recipe(levels.sigma.dtype, wide=levels.is_wide)
    if levels.is_wide:
        return recipe, levels.taps
    make = functools.partial(_traced_part, bank, recipe)
    # JAX 0.6 aborts on an unfused concatenation in a computation that ends in a native call, and
    # a user's kernel may hold one. Behind a fence it is in a computation of its own.
    is_fenced = bank.gaussian.method.is_own and jax.__version_info__ < (0, 10)
    table = fenced(make, levels.sigma) if is_fenced else make(levels.sigma)
    parts = [table, jnp.zeros_like(table)]
    if staging := staging_of(bank.gaussian, recipe, FINEST_NATIVE_STEP):
        staged = _traced_part(bank, recipe, levels.sigma, staging)
        parts += [staged, jnp.zeros_like(staged)]
    capacity = max(part.shape[-1] for part in parts)
    parts = [jnp.pad(y, [(0, 0)] * 4 + [(0, capacity - y.shape[-1])]) for y in parts]
    return recipe, jnp.concatenate(parts, axis=-2)


def portable_table(bank: Bank, levels: Levels) -> AnyArray:
    """The portable engine's table; empty if σ has no bound, and so filters run in frequency."""
    dtype = levels.sigma.dtype
    if not bank.gaussian.is_bounded:
        return no_taps(dtype)
    recipe = bank.portable_recipe(dtype)
    if levels.taps.size and (not levels.is_wide or recipe == bank.recipe(dtype, wide=True)):
        return levels.taps[..., :1, :]
    return _traced_part(bank, recipe, levels.sigma)


def taps_of_filter(bank: Bank, levels: Levels, factors: Filter) -> AnyArray:
    """The table for one filter on its own, cut from the bank's; empty if that does not hold it."""
    dtype = levels.sigma.dtype
    if bank.wanted == (factors,) or not levels.taps.size:
        return levels.taps
    recipe = bank.recipe(dtype, wide=True) if levels.is_wide else bank.portable_recipe(dtype)
    # The stages are left behind, since another recipe may have another spline.
    if factors not in recipe.filters or max(bank.gaussian.coarsest) > FLOAT32_SCALE:
        return no_taps(dtype)
    number = recipe.filters.index(factors)
    return levels.taps[:, number : number + 1, :, :2]


def kernels_of(gaussian: Gaussian, recipe: Recipe) -> list[list[Kernel]]:
    """For each of the recipe's filters, its kernel along each axis."""

    def kernel(factor: Factor, length: int, period: int | None) -> Kernel:
        # A difference for the heat equation reads one sample further, so the kernel reads one less.
        overhang = half_width(factor.order) * gaussian.method.differences - recipe.by_heat
        longest = length + _WIDEST_MARGIN if period is None else period // 2
        return Kernel(gaussian.shapeless, factor, overhang, period, longest)

    return [list(map(kernel, f, gaussian.lengths, gaussian.periods)) for f in recipe.filters]


# Traced once for all the axes, levels and programs that share a kernel.
traced_taps = jax.jit(Kernel.taps, static_argnums=(0, 2))
_traced_row = jax.jit(Staging.row, static_argnums=(0, 1, 3))


def staging_of(gaussian: Gaussian, recipe: Recipe, finest_step: int) -> Staging | None:
    """The stages for a recipe; None if none meet the tolerance, or no kernel is long enough."""
    afterwards = max(max(order) for _, order in recipe.sources)
    staging = _design(gaussian.tolerance, gaussian.order + 2 * gaussian.varies, afterwards)
    if staging is None or not gaussian.may_stage or gaussian.method.is_own:
        return None
    limits = (coarsest_step(length) * staging.ratio for length in gaussian.lengths)
    coarsest = max(map(min, gaussian.coarsest, limits))
    return staging if coarsest >= finest_step * staging.ratio else None


def coarsest_step(length: int) -> int:
    """The largest step along an axis. Past it the signal is nearly flat and the spline too long."""
    return 1 if length <= _SHORT_AXIS else max(2 * length, _LONG_STEP)


@functools.cache
def _design(tolerance: float, order: int, afterwards: int) -> Staging | None:
    """The coarsest lattice, and then the shortest spline, for derivatives up to this order.

    A frequency θ = hω leaks into its alias 2π - θ by the factor (θ / (2π - θ))^m. A difference that
    is taken `afterwards` favours the alias, by one power of that factor for each order.
    """
    depth, angles = tail_depth(order, tolerance), np.linspace(0.01, math.pi, 200)
    for ratio in _RATIOS:
        gains = (ratio * angles) ** order * np.exp(-((ratio * angles) ** 2) / 2)
        for boxes in range(4, 5 * ratio + 1, 2):
            leaks = (angles / (math.tau - angles)) ** (boxes - afterwards)
            # In σ: the most that `Staging.radius` gives, and half of each spline.
            reach = (depth * math.sqrt(ratio**2 - boxes / 6) + 1.5 + boxes) / ratio
            is_exact = 2 * np.max(gains * leaks) <= tolerance * np.max(gains)
            if is_exact and reach <= max(_REACH, depth + 2):
                return Staging(boxes, ratio, depth)
    return None


@functools.lru_cache(maxsize=32)
def _concrete_table(
    bank: Bank, scales: tuple[tuple[float, ...], ...], dtype: np.dtype, wide: bool
) -> np.ndarray:
    """The table from float64 in NumPy. `scales` holds each level's σ along each axis."""
    recipe = bank.recipe(dtype, wide=True) if wide else bank.portable_recipe(dtype)
    kernels = kernels_of(bank.gaussian, recipe)
    staging = staging_of(bank.gaussian, recipe, FINEST_NATIVE_STEP) if wide else None
    capacity = max(_capacity(bank, kernels), staging.row_length if staging else 0)
    shape = len(scales), len(kernels), len(scales[0]), 4 if staging else 2, capacity
    table = np.zeros(shape, dtype)
    for level, number, axis in np.ndindex(table.shape[:3]):
        kernel, sigma = kernels[number][axis], scales[level][axis]
        # A kernel that fits its axis is the same for every length, so it is cached without one.
        radius = int(kernel.radius(sigma))
        unfolded = kernel._replace(period=None, longest=radius)
        rows = [_cached(Kernel.taps, unfolded if radius < kernel.longest else kernel, sigma, sigma)]
        if staging and sigma >= FINEST_NATIVE_STEP * staging.ratio:
            coarsest = coarsest_step(bank.gaussian.lengths[axis])
            rows.append(_cached(staging.row, unfolded, sigma, coarsest))
        for k, taps in enumerate(rows):
            rounded, remainder = table[level, number, axis, 2 * k : 2 * k + 2, : len(taps)]
            rounded[:] = taps
            remainder[:] = taps - rounded
    return table if wide else table[..., :1, :]


@functools.lru_cache(maxsize=4096)
def _cached(make: Callable[..., AnyArray], kernel: Kernel, sigma: float, bound: float) -> AnyArray:
    """The result of `Kernel.taps` or `Staging.row` in NumPy, which many tables may share."""
    with np.errstate(all="ignore"):  # the branch that `where` drops may overflow
        return np.asarray(make(kernel, np.asarray(sigma), bound))


def _traced_part(
    bank: Bank, recipe: Recipe, sigma: AnyArray, staging: Staging | None = None
) -> jax.Array:
    """One part of the table in jax.numpy: the kernels, or with `staging` their stages."""
    kernels = kernels_of(bank.gaussian, recipe)
    capacity = _capacity(bank, kernels)
    bounds: Sequence[float] = bank.gaussian.coarsest
    make: Callable[..., jax.Array] = traced_taps
    if staging:  # the stages have a bound on their step, and not on σ
        capacity = staging.row_length
        bounds = [coarsest_step(length) for length in bank.gaussian.lengths]
        make = functools.partial(_traced_row, staging)
    sigma = jnp.reshape(sigma, (len(sigma), -1))
    if sigma.dtype == np.float64:
        # XLA moves the broadcast of a scalar σ past one operation in each round of its simplifier.
        # The formulas of float64 are so long that it would give up, and log an error.
        sigma = lax.optimization_barrier(sigma)

    @functools.cache  # axes and filters that share a kernel are worked out together
    def at_every_scale(kernel: Kernel, bound: float) -> jax.Array:
        taps = jax.vmap(lambda one: make(kernel, one, bound))(sigma.ravel())
        taps = jnp.pad(taps, [(0, 0), (0, capacity - taps.shape[1])])
        return taps.reshape(*sigma.shape, 1, capacity)

    tables = [list(map(at_every_scale, each, bounds)) for each in kernels]
    by_filter = [jnp.stack([taps[axis] for axis, taps in enumerate(each)], 1) for each in tables]
    return jnp.stack(by_filter, 1)


def _capacity(bank: Bank, kernels: list[list[Kernel]]) -> int:
    return 1 + max(max(map(Kernel.capacity, each, bank.gaussian.coarsest)) for each in kernels)
