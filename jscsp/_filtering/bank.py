"""A bank of separable Gaussian filters, evaluated by the engines that its plan names."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering import spectral
from jscsp._filtering.boundary import extend, fold
from jscsp._filtering.plan import Plan, Separable, Spectral, coarsest_within, needed_radius
from jscsp._filtering.separable import slices, strips
from jscsp._kernels.differences import trim
from jscsp._kernels.taps import filter_taps, sigma_derivative, transfer

# On fewer samples, a shorter kernel would never win back the time that it takes to compile.
_WORTH_A_CHOICE = 1 << 15


class Factor(NamedTuple):
    """One axis' kernel: how often it is differentiated in space and in σ."""

    order: int
    sigma_order: int = 0


@dataclasses.dataclass(frozen=True)
class Bank:
    """Filters over the last axes of a signal, each a product of one factor per axis.

    Attributes:
        plan: The engines and the boundary.
        filters: The results are stacked along a new first axis, in this order.
        margins: How far past the signal's ends the results go.
        adjoint: Map such a stack back to a signal, by the transpose.
    """

    plan: Plan
    filters: tuple[tuple[Factor, ...], ...]
    margins: tuple[int, ...]
    adjoint: bool = False

    def result_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape that the bank makes of this one."""
        growth = np.multiply(self.margins, -2 if self.adjoint else 2)
        lengths = (shape[-len(growth) :] + growth).tolist()
        batch = shape[: -len(growth)]
        return (*batch[1:], *lengths) if self.adjoint else (len(self.filters), *batch, *lengths)


def evaluate(x: jax.Array, sigma: jax.Array, bank: Bank, *, on_cpu: bool) -> jax.Array:
    """Apply the bank at one σ per axis, in samples."""
    engines = bank.plan.engines
    lengths = bank.result_shape(x.shape)[-len(engines) :] if bank.adjoint else x.shape
    bases = [
        spectral.make_basis(engine, axis, lengths[axis], bank.margins[axis], bank.plan.grid.mode)
        for axis, engine in enumerate(engines, -len(engines))
        if isinstance(engine, Spectral)
    ]
    kernels = [_kernels(bank, axis, sigma[axis]) for axis in range(len(engines))]
    gains = [_gains(bank, basis, sigma[basis.axis]) for basis in bases]

    def one_filter(x: jax.Array, kernels: list[slices.Kernel], gains: list[jax.Array]) -> jax.Array:
        if bases:
            x = _spectral_pass(x, sigma, bank, bases, gains)
        if len(bases) < len(engines):
            x = _separable_pass(x, sigma, bank, kernels, on_cpu=on_cpu)
        return x

    if bank.adjoint:
        return jnp.sum(stack_results(one_filter, (x, kernels, gains), on_cpu=on_cpu), axis=0)
    return stack_results(functools.partial(one_filter, x), (kernels, gains), on_cpu=on_cpu)


def stack_results(function: Callable[..., jax.Array], stacks: tuple, *, on_cpu: bool) -> jax.Array:
    """Map over a first axis: in turn on the CPU, where that keeps to the cache, else at once."""
    if len(jax.tree.leaves(stacks)[0]) == 1:
        return function(*jax.tree.map(lambda stack: stack[0], stacks))[None]
    if on_cpu:
        return lax.map(lambda arguments: function(*arguments), stacks)
    return jax.vmap(function)(*stacks)


def _kernels(bank: Bank, axis: int, sigma: jax.Array) -> slices.Kernel:
    """The kernel of each filter along this axis, stacked."""
    engine = bank.plan.engines[axis]
    radius = engine.radii[-1] if isinstance(engine, Separable) else 0
    factors = [factors[axis] for factors in bank.filters]
    signs = jnp.array([(-1) ** factor.order for factor in factors], sigma.dtype)
    if radius == 0:
        return slices.Kernel(jnp.ones((len(factors), 1), sigma.dtype), signs)
    halves: dict[Factor, jax.Array] = {}
    for sigma_order in sorted({factor.sigma_order for factor in factors}):
        orders = sorted({factor.order for factor in factors if factor.sigma_order == sigma_order})
        rows = filter_taps(bank.plan.grid.method, sigma, tuple(orders), radius, sigma_order)
        halves |= {Factor(order, sigma_order): rows[row] for row, order in enumerate(orders)}
    return slices.Kernel(jnp.stack([halves[factor] for factor in factors]), signs)


def _gains(bank: Bank, basis: spectral.Basis, sigma: jax.Array) -> jax.Array:
    """The complex gain of each filter for each wave."""
    omega = jnp.asarray(basis.omega, sigma.dtype)

    @functools.cache
    def gain(factor: Factor) -> jax.Array:
        amplitude = sigma_derivative(
            lambda s: transfer(bank.plan.grid.method, omega, s, factor.order), factor.sigma_order
        )(sigma)
        phase = 1j**factor.order
        return lax.complex(phase.real * amplitude, phase.imag * amplitude)

    return jnp.stack([gain(factors[basis.axis]) for factors in bank.filters])


def _spectral_pass(
    x: jax.Array,
    sigma: jax.Array,
    bank: Bank,
    bases: Sequence[spectral.Basis],
    gains: Sequence[jax.Array],
) -> jax.Array:
    """A transform would spread one NaN everywhere, so NaNs are taken out and put back."""
    clean = jnp.where(jnp.isfinite(x), x, 0)
    forward = functools.partial(spectral.multiply, bases=bases, gains=gains)
    if bank.adjoint:
        signal = functools.reduce(lambda y, basis: trim(y, basis.margin, basis.axis), bases, x)
        (result,) = jax.linear_transpose(forward, signal)(clean)
    else:
        result = forward(clean)

    def spoil(result: jax.Array) -> jax.Array:
        spoilt = ~jnp.isfinite(x)
        for basis in bases:
            radius = needed_radius(bank.plan, sigma[basis.axis], jnp)
            spoilt = spectral.within_reach(spoilt, basis, jnp.asarray(radius))
            if bank.adjoint:
                spoilt = trim(spoilt, basis.margin, basis.axis)
            else:
                spoilt = extend(spoilt, basis.margin, basis.axis, basis.mode)
        return jnp.where(spoilt, math.nan, result)

    return lax.cond(jnp.isfinite(jnp.sum(x)), lambda result: result, spoil, result)


def _separable_pass(
    x: jax.Array, sigma: jax.Array, bank: Bank, kernels: Sequence[slices.Kernel], *, on_cpu: bool
) -> jax.Array:
    mode = bank.plan.grid.mode
    separable = [isinstance(engine, Separable) for engine in bank.plan.engines]
    margins = np.multiply(bank.margins, separable).tolist()
    if not bank.adjoint:
        return _convolve(x, sigma, bank.plan, kernels, margins, mode, on_cpu=on_cpu)
    even = all(factor.order % 2 == 0 for factors in bank.filters for factor in factors)
    if even and mode in ("reflect", "wrap"):  # such a filter is its own adjoint
        x = fold(x, margins, mode)
        return _convolve(x, sigma, bank.plan, kernels, [0] * len(margins), mode, on_cpu=on_cpu)
    flipped = [slices.Kernel(kernel.half * kernel.sign, kernel.sign) for kernel in kernels]
    radii = [kernel.radius for kernel in kernels]
    spread = _convolve(x, sigma, bank.plan, flipped, radii, "constant", on_cpu=on_cpu)
    return fold(spread, np.add(radii, margins).tolist(), mode)


def _convolve(
    x: jax.Array,
    sigma: jax.Array,
    plan: Plan,
    kernels: Sequence[slices.Kernel],
    margins: Sequence[int],
    mode: str,
    *,
    on_cpu: bool,
) -> jax.Array:
    """On the CPU, with the shortest of the plan's radii that is enough for this σ."""
    if not on_cpu:
        return slices.convolve(x, kernels, margins, mode)
    radii = []
    for axis, engine in enumerate(plan.engines):
        choices = engine.radii if isinstance(engine, Separable) else (0,)
        choices = choices if x.size > _WORTH_A_CHOICE else choices[-1:]
        too_short = [sigma[axis] > coarsest_within(plan, radius) for radius in choices[:-1]]
        radii.append(strips.Radii(choices, sum(short.astype(np.int32) for short in too_short)))
    return strips.convolve(x, kernels, radii, margins, mode)
