"""Levenberg-Marquardt for many small problems at once, and the implicit derivative of a minimum."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree, namespace, nan_unless
from jscsp._runtime import Shape, Static, by_row, until_done, with_derivative

Loss: TypeAlias = Callable[[jax.Array, PyTree], jax.Array]  # of the parameters and the data
_Tree = TypeVar("_Tree")


class DampingRule(NamedTuple):
    """How the damping λ of Levenberg-Marquardt follows the success of its steps.

    A small λ gives the Gauss-Newton step, which is fast near a minimum. A large λ gives a short
    step downhill, which is safe anywhere.
    """

    first: float
    divisor: float  # after a good step
    factor: float  # after a bad step

    def adjusted(self, damping: AnyArray, was_good: AnyArray) -> Any:
        """The damping for the next step."""
        return namespace(damping).where(was_good, damping / self.divisor, damping * self.factor)


# λ rises faster than it falls, since a rejected step is wasted and a cautious one is only short.
_DAMPING = DampingRule(first=1e-3, divisor=3, factor=8)
_HOPELESS_DAMPING = 1e6  # steps are then too short to lead anywhere
_GOOD_GAIN = 0.25  # of -δ·JᵀWr; a step that lowers the misfit by less has overshot
_MISFIT_ROUNDING = 16  # in eps: a relative rise of the misfit that rounding alone can cause
_UNROLLED = 3  # a matrix up to this size is inverted without a loop


class Linearisation(NamedTuple):
    """For residuals r with Jacobian J and weights W: rᵀWr (or a deviance), JᵀWr and JᵀWJ."""

    misfit: AnyArray
    slope: AnyArray
    curvature: AnyArray


class _MarquardtState(NamedTuple):
    best: AnyArray
    at_best: Linearisation
    next_step: AnyArray
    damping: AnyArray
    steps_left: AnyArray


def levenberg_marquardt(
    linearise: Callable[[AnyArray, _Tree], tuple[Linearisation, AnyArray]],
    start: AnyArray,
    problems: _Tree,
    max_steps: AnyArray,
    has_units: bool,
    waits: AnyArray | bool,
) -> AnyArray:
    """The best parameters that are found for each problem; the caller judges convergence.

    Every array has a row for each problem, and the data must be of order 1. Each step δ solves

        (JᵀWJ + λ diag(JᵀWJ)) δ = -JᵀWr,

    and is taken unless the misfit rises. Parameters of order 1 change by at most 1 in a step; those
    that `has_units` have no such bound. The search ends when δ is negligible. A parameter that
    `waits` is held in the first step, so that a height can find its size before a width moves.

    `linearise(parameters, problems)` also says which parameters are plausible. A problem that gets
    to others is given up, because a compiled batch waits for its slowest member.
    """
    xp, identity = namespace(start, problems), np.eye(start.shape[1], dtype=start.dtype)[None]
    rounding = _MISFIT_ROUNDING * float(jnp.finfo(start.dtype).eps)

    def advance(problems: _Tree, state: _MarquardtState) -> tuple[_MarquardtState, AnyArray]:
        trial = state.best + state.next_step
        at_trial, is_plausible = linearise(trial, problems)
        gain = state.at_best.misfit * (1 + rounding) + rounding**2 - at_trial.misfit
        best, at_best = by_row(gain >= 0, (trial, at_trial), (state.best, state.at_best))
        promised = -inner(state.next_step, state.at_best.slope)
        damping = _DAMPING.adjusted(state.damping, gain >= _GOOD_GAIN * promised)
        # A parameter that has no effect yet, such as the width of a peak of height 0, stays put.
        own = diagonal(at_best.curvature)
        is_held = waits & (state.at_best.misfit == np.inf)[:, None]
        added = xp.where(
            own > 0, own * xp.where(is_held, _HOPELESS_DAMPING**2, damping[:, None]), 1
        )
        step = -times(
            positive_inverse(at_best.curvature + identity * added[:, None]), at_best.slope
        )
        size = xp.max(xp.abs(step * xp.sqrt(own) if has_units else step), axis=1)
        goes_on = (size > resolution(start.dtype)) | is_held.any(axis=1)
        goes_on &= damping < _HOPELESS_DAMPING
        goes_on &= (is_plausible | ~(gain >= 0)) & (state.steps_left > 0)
        step = step if has_units else step / xp.maximum(size, 1)[:, None]
        return _MarquardtState(best, at_best, step, damping, state.steps_left - 1), ~goes_on

    # The first pass takes a step of zero, so that `linearise` is compiled only once.
    zeros, ones = xp.zeros_like(start), xp.ones_like(start[:, 0])
    unknown = Linearisation(np.inf * ones, zeros, identity * zeros[:, None])
    first = _MarquardtState(start, unknown, zeros, _DAMPING.first * ones, max_steps)
    return until_done(advance, problems, first).best


def as_minimum(loss: Loss, solution: jax.Array, data: PyTree, converged: jax.Array) -> jax.Array:
    """`solution`, which minimises `loss(·, data)`, made differentiable in `data`.

    The slope ∂L/∂θ of the loss L in the parameters θ stays 0 as the data y change, so

        dθ = -(∂²L/∂θ²)⁻¹ (∂²L/∂θ∂y) dy,

    however the solution was found. The derivative is NaN unless `converged`. Any leading axes of
    `solution` hold separate problems, whose losses are summed.
    """
    return with_derivative(Static(_implicit_derivative, loss), solution, (data, converged))


def _implicit_derivative(
    loss: Loss,
    solution: jax.Array,
    given: tuple[PyTree, jax.Array],
    along: Callable[..., jax.Array],
) -> jax.Array:
    data, converged = given
    inverse = positive_inverse(hessian(loss, solution, data))
    slope_change = along(lambda given: jax.grad(loss)(solution, given[0]))
    return -times(nan_unless(converged[..., None, None], inverse), slope_change)


def hessian(loss: Loss, at: jax.Array, data: PyTree) -> jax.Array:
    """∂²L/∂θ² of each problem. They are separate, so one shift of all gives a column of each."""

    def slope(shift: jax.Array) -> jax.Array:
        return jax.grad(loss)(at + jnp.broadcast_to(shift, at.shape), data)

    return jax.jacfwd(slope)(jnp.zeros(at.shape[-1], at.dtype))


def resolution(dtype: jnp.dtype) -> float:
    """A step too small to matter, yet safely above rounding: 2e-5 in float32, 4e-11 in float64."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def unravel_tree(structure: PyTree, shapes: Sequence[Shape], vectors: AnyArray) -> PyTree:
    """The pytree whose leaves, of these shapes, lie end to end along the last axis of `vectors`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = namespace(vectors).split(vectors, ends[:-1], axis=-1)
    leaves = (y.reshape(y.shape[:-1] + shape) for y, shape in zip(parts, shapes, strict=True))
    return jax.tree.unflatten(structure, leaves)


def tree_where(condition: jax.Array, if_true: _Tree, if_false: _Tree) -> _Tree:
    """`jnp.where` on each pair of leaves of two pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def matmul(a: AnyArray, b: AnyArray) -> Any:
    """`a @ b` at full precision on accelerators too."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: AnyArray, b: AnyArray) -> Any:
    """The inner products along the last axis."""
    return np.einsum("...k,...k", a, b) if namespace(a, b) is np else jnp.sum(a * b, axis=-1)


def times(matrices: AnyArray, vectors: AnyArray) -> Any:
    """Each matrix times its vector."""
    return inner(matrices, vectors[..., None, :])


def diagonal(matrices: AnyArray) -> Any:
    """The diagonal of each matrix."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def positive_inverse(matrices: AnyArray) -> Any:
    """The inverse of each small symmetric matrix; NaN unless it is positive definite.

    Gauss-Jordan elimination needs no pivoting here, and unlike LAPACK it vectorises over a batch.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    index = np.arange(size, dtype=np.int32).reshape(size, *[1] * (matrices.ndim - 2))

    def eliminate(k: int | jax.Array, partial: AnyArray) -> AnyArray:
        is_pivot, pivot = index == k, xp.where(partial[k, k] > 0, partial[k, k], np.nan)
        row, column = xp.where(is_pivot, 1, partial[k]), xp.where(is_pivot, -1, partial[:, k])
        others = xp.where(is_pivot[:, None] | is_pivot[None], 0, partial)
        return others - column[:, None] * (row / pivot[None])[None]

    partial = xp.moveaxis(matrices, (-2, -1), (0, 1)).copy()  # with the batch innermost
    if xp is np or size <= _UNROLLED:
        partial = functools.reduce(lambda partial, k: eliminate(k, partial), range(size), partial)
    else:
        partial = lax.fori_loop(np.int32(0), np.int32(size), eliminate, partial)
    return xp.moveaxis(partial, (0, 1), (-2, -1))
