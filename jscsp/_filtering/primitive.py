"""A filter bank as one JAX primitive, so that no transformation looks inside the engines.

Differentiating through sums of slices is a hundred times slower than the filter itself. But the
transpose of a filter is a filter, and so is its derivative in σ: these are the rules.

σ has shape (*stack, D). The signal starts with the same stack axes, or with ones in their place.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jscsp._filtering.bank import Bank, Factor, evaluate, stack_results
from jscsp._kernels.differences import differences

_filter = Primitive("gaussian_filter_bank")


def apply_bank(x: jax.Array, sigma: jax.Array, bank: Bank) -> jax.Array:
    """Apply the bank at one σ per axis, in samples."""
    return _filter.bind(x, sigma, bank=bank)


def _evaluate_stack(x: jax.Array, sigma: jax.Array, *, bank: Bank, on_cpu: bool) -> jax.Array:
    if sigma.ndim == 1:
        return evaluate(x, sigma, bank, on_cpu=on_cpu)
    inner = functools.partial(_evaluate_stack, bank=bank, on_cpu=on_cpu)
    if len(x) == len(sigma):
        return stack_results(inner, (x, sigma), on_cpu=on_cpu)
    return stack_results(functools.partial(inner, x[0]), (sigma,), on_cpu=on_cpu)


def _evaluate(x: jax.Array, sigma: jax.Array, *, bank: Bank) -> jax.Array:
    if x.size == 0 or sigma.size == 0:
        return jnp.zeros(_result_shape(x, sigma, bank), x.dtype)
    return lax.platform_dependent(
        x,
        sigma,
        cpu=functools.partial(_evaluate_stack, bank=bank, on_cpu=True),
        default=functools.partial(_evaluate_stack, bank=bank, on_cpu=False),
    )


def _result_shape(x: Any, sigma: Any, bank: Bank) -> tuple[int, ...]:
    return sigma.shape[:-1] + bank.result_shape(x.shape[sigma.ndim - 1 :])


def _jvp(primals: Any, tangents: Any, *, bank: Bank) -> tuple[jax.Array, jax.Array]:
    (x, sigma), (x_dot, sigma_dot) = primals, tangents
    terms = [] if isinstance(x_dot, ad.Zero) else [apply_bank(x_dot, sigma, bank)]
    if isinstance(sigma_dot, ad.Zero):
        return apply_bank(x, sigma, bank), terms[0]
    by_heat = bank.plan.heat_steps and not bank.adjoint
    result, slopes = (_heat_slopes if by_heat else _kernel_slopes)(x, sigma, bank)
    terms += [_component(sigma_dot, axis, slope) * slope for axis, slope in enumerate(slopes)]
    return result, functools.reduce(jnp.add, terms)


def _heat_slopes(x: jax.Array, sigma: jax.Array, bank: Bank) -> tuple[jax.Array, list[jax.Array]]:
    """The result, and its derivative in each axis' σ from ∂L/∂σ = σ δxx L."""
    ndim = len(bank.margins)
    plan = dataclasses.replace(bank.plan, heat_steps=bank.plan.heat_steps - 1)
    wider = apply_bank(x, sigma, Bank(plan, bank.filters, tuple(m + 1 for m in bank.margins)))

    def slope(axis: int) -> jax.Array:
        along = [int(other == axis) for other in range(ndim)]
        bend = differences(wider, [2 * k for k in along], along)
        # Trimmed last: a sum over the result would otherwise make XLA copy out each slice.
        return differences(
            _component(sigma, axis, wider) * bend, [0] * ndim, [1 - k for k in along]
        )

    return differences(wider, [0] * ndim, [1] * ndim), list(map(slope, range(ndim)))


def _kernel_slopes(x: jax.Array, sigma: jax.Array, bank: Bank) -> tuple[jax.Array, list[jax.Array]]:
    """The result, and its derivative in each axis' σ from the derivative of that axis' kernel."""
    variants = [bank.filters] + [
        tuple(
            (*f[:axis], Factor(f[axis].order, f[axis].sigma_order + 1), *f[axis + 1 :])
            for f in bank.filters
        )
        for axis in range(len(bank.margins))
    ]
    if bank.adjoint:
        results = [apply_bank(x, sigma, dataclasses.replace(bank, filters=v)) for v in variants]
    else:
        together = apply_bank(x, sigma, dataclasses.replace(bank, filters=sum(variants, ())))
        results = jnp.split(together, len(variants), axis=sigma.ndim - 1)
    return results[0], results[1:]


def _component(sigma: jax.Array, axis: int, like: jax.Array) -> jax.Array:
    return jnp.expand_dims(sigma[..., axis], range(sigma.ndim - 1, like.ndim))


def _transpose(cotangent: Any, x: Any, sigma: jax.Array, *, bank: Bank) -> tuple[Any, None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    result = apply_bank(cotangent, sigma, dataclasses.replace(bank, adjoint=not bank.adjoint))
    shared = [axis for axis in range(sigma.ndim - 1) if x.aval.shape[axis] != sigma.shape[axis]]
    return jnp.sum(result, shared, keepdims=True), None


def _batch(operands: Any, axes: Any, *, bank: Bank) -> tuple[jax.Array, int]:
    (x, sigma), (x_axis, sigma_axis) = operands, axes
    if sigma_axis is None:
        stack = sigma.ndim - 1
        result = apply_bank(jnp.moveaxis(x, x_axis, stack + bank.adjoint), sigma, bank)
        return result, stack + (not bank.adjoint)
    x = x[None] if x_axis is None else jnp.moveaxis(x, x_axis, 0)
    return apply_bank(x, jnp.moveaxis(sigma, sigma_axis, 0), bank), 0


_filter.def_impl(_evaluate)
_filter.def_abstract_eval(
    lambda x, sigma, bank: jax.core.ShapedArray(_result_shape(x, sigma, bank), x.dtype)
)
mlir.register_lowering(_filter, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_filter] = _jvp
ad.primitive_transposes[_filter] = _transpose
batching.primitive_batchers[_filter] = _batch
