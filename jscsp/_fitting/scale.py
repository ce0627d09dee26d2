"""`fit_scale`: the scales that minimise any differentiable loss.

An optax optimizer runs in one compiled loop, with a test of convergence that does not trust it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jscsp._arguments import checks
from jscsp._arguments.checks import PyTree, is_traced
from jscsp._arguments.functions import Trace, trace_now
from jscsp._arguments.installation import full_like, varying_alike
from jscsp._arguments.meshes import explicit_mesh
from jscsp._fitting.least_squares import (
    as_minimum,
    hessian,
    matmul,
    positive_inverse,
    tree_where,
    unravel_tree,
)
from jscsp._runtime import jit
from jscsp._scale_space.algebra import safe_divide

if TYPE_CHECKING:
    import optax

_ValueAndSlope: TypeAlias = Callable[[jax.Array], tuple[jax.Array, jax.Array]]

_MAX_HALVINGS = 30  # a step is then a billionth of what it was, and no longer worth taking
_MAX_IDLE_STEPS = 5  # after so many steps in a row that are lost in rounding, the search is stuck
# Two measures of the curvature may differ by this share. At a quartic minimum they differ by 3/4.
_CURVATURE_AGREEMENT = 0.25
_LEAST_DESCENT = 0.1  # of what the slope promises; asking for more would shorten more steps
_LOSS_ROUNDING = 1e-6  # a relative rise of a float32 loss that may be rounding
_BACKTRACKING = 0.1, 0.5  # bounds on the factor that shortens a step, should the secant mislead


class ScaleFit(NamedTuple):
    """The result of `fit_scale`.

    Attributes:
        sigma: The scales reached, in the structure of the starting ones.
        loss: The loss there.
        converged: Whether they are within `tolerance` of an isolated local minimum.
        steps: How many steps the optimizer took.
    """

    sigma: PyTree
    loss: jax.Array
    converged: jax.Array
    steps: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScaleFitDetails:
    """The fields of `ScaleFit`, and these. The errors are NaN unless the fit converged.

    Attributes:
        free: The other parameters that were reached, in the structure of the starting ones.
        sigma_error: The standard errors of `sigma`, if the loss is a negative log-likelihood. They
            come from the inverse of its Hessian in all the parameters.
        free_error: Those of `free`.
    """

    sigma: PyTree
    loss: jax.Array
    converged: jax.Array
    steps: jax.Array
    free: PyTree
    sigma_error: PyTree
    free_error: PyTree


class _Search(NamedTuple):
    """What is static about a fit. The point that is sought holds log σ, then the free values."""

    structure: Any  # of the pair of σ and the free parameters
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    scales: int  # how many entries of the point are log σ
    optimizer: "optax.GradientTransformation | None"
    max_steps: int
    tolerance: float
    rounding: float
    details: bool

    def unravel(self, point: jax.Array) -> tuple[PyTree, PyTree]:
        """A vector, in the structures of σ and of the free parameters."""
        return unravel_tree(self.structure, self.shapes, point)

    def values(self, point: jax.Array) -> jax.Array:
        """The point with σ in place of log σ."""
        return jnp.concatenate([jnp.exp(point[: self.scales]), point[self.scales :]])


class _DescentState(NamedTuple):
    """Where the search for a minimum stands. The value and slope are those of the scaled loss."""

    point: jax.Array
    value: jax.Array
    slope: jax.Array
    optimizer_state: "optax.OptState"
    steps: jax.Array
    stride: jax.Array  # the largest entry of the last step that the optimizer proposed
    idle_steps: jax.Array  # how many strides in a row were lost in rounding
    converged: jax.Array


def fit_scale(
    loss: Callable[..., jax.Array],
    sigma: PyTree,
    *,
    free: PyTree = None,
    args: tuple[PyTree, ...] = (),
    details: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 300,
    tolerance: float | None = None,
) -> Any:
    """Minimise a differentiable loss over log σ and any other parameters, in one compiled loop.

    `converged` is a test of the result, whatever the optimizer: the loss curves upwards in every
    direction, and Newton's method would change no scale by more than `tolerance`. So it is False
    on a plateau, at a maximum, in a valley of equally good scales, and on the way to 0 or
    infinity. A step that makes the loss NaN, as a filter does above `max_sigma`, is shortened.

    The result is differentiable in `args` and in the arrays that `loss` closes over; the derivative
    is NaN unless the fit converged. New values of those compile nothing.

    Args:
        loss: `loss(sigma, free, *args)`, or without `free` if there is none, is one real number.
        sigma: Positive starting scales: a scalar, an array, or any pytree of those.
        free: The start of further parameters to fit: any pytree, of any signs and units.
        args: Further arguments of `loss`, which are not fitted: pytrees of arrays or numbers.
        details: Whether to return `ScaleFitDetails`, which has `free` and the standard errors.
        optimizer: Any optax optimizer; by default L-BFGS. It sees log σ, and the loss divided by
            its steepest slope at the start, so that the units of the loss do not matter.
        max_steps: The most steps that the optimizer takes.
        tolerance: A relative change of σ; by default 3e-4 in float32 and 1e-8 in float64. A
            converged fit ends with that Newton step, which leaves a much smaller error.

    Examples:
        >>> sharp = jax.random.normal(jax.random.key(0), (64,))
        >>> blurred = jscsp.smooth(sharp, 1.5)
        >>> fit = jscsp.fit_scale(lambda s: jnp.sum((jscsp.smooth(sharp, s) - blurred) ** 2), 0.5)
        >>> print(f"{fit.sigma:.4f}", fit.converged)
        1.5000 True
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of sigma, got {type(loss).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (image,); got {type(args).__name__}")
    _checked_optimizer(optimizer)
    max_steps = checks.whole_number("max_steps", max_steps, high=2**31 - 1)
    if tolerance is not None and checks.real_number("tolerance", tolerance, high=1) <= 0:
        raise ValueError(f"tolerance must be > 0, got {tolerance}")
    leaves, structure, scales = _starting_values(sigma, free)
    shapes, details = tuple(leaf.shape for leaf in leaves), checks.flag("details", details)
    search = _Search(structure, shapes, scales, optimizer, max_steps, 0, 0, details)
    start = checks.namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])
    args = jax.tree.map(lambda y: y.copy() if isinstance(y, np.ndarray) else y, tuple(args))

    def loss_at(point: jax.Array, args: tuple[PyTree, ...]) -> jax.Array:
        sigma, others = search.unravel(search.values(point))
        return _checked_value(loss(sigma, *([] if free is None else [others]), *args))

    data = trace_now(loss_at, start, args), args
    if is_traced(data):
        # In `jax.shard_map`, the slope in a start that all devices share would be summed over them.
        start = varying_alike(start, data)
        data = trace_now(loss_at, start, args), args
    dtypes = start.dtype, jax.eval_shape(_loss, start, data).dtype
    rounding = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    search = search._replace(tolerance=float(tolerance or math.sqrt(rounding)), rounding=rounding)
    # optax mixes dtypes. The loss has already been traced under the caller's own rules.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        try:
            return _fit(start, data, search)
        except Exception as error:
            if explicit_mesh((start, data)) is not None:
                error.add_note("Over an explicit mesh axis, use jax.shard_map, not jax.vmap.")
            raise


def _loss(point: jax.Array, data: tuple[Trace, PyTree]) -> jax.Array:
    return data[0](point, data[1])


@jit(2)
def _fit(
    start: jax.Array, data: tuple[Trace, PyTree], search: _Search
) -> ScaleFit | ScaleFitDetails:
    (start, fixed), count = lax.stop_gradient((start, data)), search.scales
    point = start.at[:count].set(jnp.log(checks.nan_unless(start[:count] > 0, start[:count])))

    def descend(state: tuple[jax.Array, jax.Array], _: None) -> tuple[PyTree, jax.Array]:
        point, steps = state
        unit = 1 if count == len(point) else _units(point, fixed, count)
        end = _minimise(lambda at: _loss(at * unit, fixed), point / unit, steps, search)
        return (end.point * unit, end.steps), end.converged

    # The units of free parameters are rough at a poor start, so they are measured a second time.
    first, rounds = varying_alike((point, jnp.int32(0))), 1 if count == len(point) else 2
    (point, steps), (*_, converged) = lax.scan(descend, first, length=rounds)
    point = as_minimum(_loss, point, data, converged)
    values = search.values(point)
    (sigma, free), value = search.unravel(values), _loss(point, data)
    if not search.details:
        return ScaleFit(sigma, value, converged, steps)
    errors = jnp.sqrt(jnp.diag(positive_inverse(hessian(_loss, point, data))))
    errors = checks.nan_unless(converged, errors.at[:count].multiply(values[:count]))
    return ScaleFitDetails(sigma, value, converged, steps, free, *search.unravel(errors))


def _units(point: jax.Array, data: tuple[Trace, PyTree], count: int) -> jax.Array:
    """1 for each log σ, and for each free parameter a step that changes the loss about as much.

    With the slope g and the curvature h along each, that step is √(E / |h|). The change E is the
    greater of what a step of 1 in log σ makes and what a free parameter promises, g² / |h|.
    """
    slope, times_hessian = jax.linearize(lambda at: jax.grad(_loss)(at, data), point)
    axes = varying_alike(jnp.eye(len(point), dtype=point.dtype), point)
    curvature = jnp.abs(lax.map(lambda axis: jnp.sum(axis * times_hessian(axis)), axes))
    of_scales, is_scale = jnp.maximum(jnp.abs(slope), curvature), np.arange(len(point)) < count
    change = jnp.max(jnp.where(is_scale, of_scales, slope * safe_divide(slope, curvature)))
    unit = jnp.sqrt(safe_divide(change, curvature))
    return jnp.where(is_scale | (unit == 0), 1, unit)


def _minimise(
    loss: Callable[[jax.Array], jax.Array], start: jax.Array, steps: jax.Array, search: _Search
) -> _DescentState:
    """Minimise `loss` over a vector, after so many `steps`. The optimizer sees it as a pytree.

    The loss is divided by its steepest slope at the start. Whenever the optimizer's step falls
    under the tolerance, Newton's step is measured. If that is under it too, it is taken, and the
    search has converged.
    """
    optimizer, tolerance = _checked_optimizer(search.optimizer), search.tolerance
    evaluate_unscaled = jax.jit(jax.value_and_grad(lambda at: loss(at).astype(start.dtype)))
    value, slope = evaluate_unscaled(start)
    steepest = jnp.max(jnp.abs(slope))
    unit = jnp.where(steepest > 0, steepest, 1)

    def evaluate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = evaluate_unscaled(point)
        return value / unit, slope / unit

    # A line search differentiates this function. With its own rule for that, it reuses the traced
    # gradient of `evaluate`, and the division by `unit` comes last there too.
    @jax.custom_jvp
    def value_at(point: jax.Array) -> jax.Array:
        return evaluate(point)[0]

    @value_at.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, slope = evaluate(*primals)
        return value, jnp.sum(slope * tangents[0])

    def unravel(vector: jax.Array) -> PyTree:
        sigma, free = search.unravel(vector)
        return sigma if free is None else (sigma, free)

    def as_vector(tree: PyTree) -> jax.Array:
        return ravel_pytree(tree)[0].astype(start.dtype)

    def step(state: _DescentState) -> _DescentState:
        update, optimizer_state = optimizer.update(
            unravel(state.slope),
            state.optimizer_state,
            unravel(state.point),
            value=state.value,
            grad=unravel(state.slope),
            value_fn=lambda tree: value_at(as_vector(tree)),
        )
        update = as_vector(update)
        stride = jnp.max(jnp.abs(update))
        return _finite_step(evaluate, state, update)._replace(
            optimizer_state=jax.tree.map(_cast_like, optimizer_state, state.optimizer_state),
            steps=state.steps + 1,
            stride=stride,
            idle_steps=jnp.where(stride > search.rounding, 0, state.idle_steps + 1),
        )

    def can_go_on(state: _DescentState) -> jax.Array:
        alive = _is_finite(state.value, state.slope) & (state.idle_steps < _MAX_IDLE_STEPS)
        return alive & (state.steps < search.max_steps) & ~state.converged

    def descend_and_test(carry: tuple[_DescentState, jax.Array]) -> tuple[_DescentState, jax.Array]:
        # The test costs four gradients for each scale, so it waits until the steps are short.
        state = carry[0]._replace(stride=full_like(value, jnp.inf))
        state = lax.while_loop(lambda s: can_go_on(s) & (s.stride > tolerance), step, state)
        newton = _newton_step(evaluate, state, search.rounding)
        converged = (jnp.max(jnp.abs(newton)) <= tolerance) & jnp.isfinite(state.value)
        point = jnp.where(converged, state.point + newton, state.point)
        state = state._replace(point=point, converged=converged)
        return state, can_go_on(state)

    zero, false, stride = jnp.zeros((), jnp.int32), jnp.array(False), jnp.zeros_like(value)
    fresh = optimizer.init(unravel(start))
    state = _DescentState(start, value / unit, slope / unit, fresh, steps, stride, zero, false)
    first = varying_alike((state, ~false))
    return lax.while_loop(lambda carry: carry[1], descend_and_test, first)[0]


def _checked_optimizer(optimizer: object) -> "optax.GradientTransformationExtraArgs":
    """The user's `optimizer`, or for None, L-BFGS with the line search below."""
    import optax  # slow to import

    if optimizer is None:
        search = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), _line_search)
        return optax.lbfgs(linesearch=search)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimizer, such as optax.adam(0.1); got {optimizer!r}"
        )
    return optax.with_extra_args_support(optimizer)


def _line_search(
    direction: "optax.Updates",
    state: "optax.EmptyState",
    params: "optax.Params",
    *,
    value: jax.Array,
    grad: "optax.Updates",
    value_fn: Callable[["optax.Params"], jax.Array],
) -> tuple["optax.Updates", "optax.EmptyState"]:
    """A step along `direction` that lowers the loss. optax's own searches fail in `jax.shard_map`.

    It changes σ by at most a factor of e: losses level off at fine and at coarse scales, and a long
    step can land on such a plateau. With f(t) the loss after the share t of that step, t shrinks
    from 1 until f(t) ≤ f(0) + c t f'(0), where c is `_LEAST_DESCENT`. Near the minimum that fall
    is lost in rounding, so f'(t) ≤ (2c - 1) f'(0), which is the same for a parabola, will also do.
    """
    (flat, unravel), (point, _), (gradient, _) = map(ravel_pytree, (direction, params, grad))
    # Where the loss is concave, the direction of L-BFGS can point uphill.
    downhill = jnp.where(jnp.sum(flat * gradient) > 0, -flat, flat)
    step = downhill / jnp.maximum(jnp.max(jnp.abs(flat)), 1)
    slope = jnp.sum(step * gradient)
    along_step = jax.value_and_grad(lambda share: value_fn(unravel(point + share * step)))

    def attempt(share: jax.Array) -> tuple[jax.Array, jax.Array]:
        new_value, new_slope = along_step(share)
        fell = new_value <= value + _LEAST_DESCENT * share * slope
        is_level = new_value <= value + _LOSS_ROUNDING * jnp.abs(value)
        good = fell | (is_level & (new_slope <= (2 * _LEAST_DESCENT - 1) * slope))
        secant = jnp.where(new_slope > 0, slope / (slope - new_slope), 0.5)
        return good, jnp.where(good, share, share * jnp.clip(secant, *_BACKTRACKING))

    share = _backtrack(attempt, full_like(value, 1))
    return unravel(step * share), state


def _finite_step(
    evaluate: _ValueAndSlope, state: _DescentState, update: jax.Array
) -> _DescentState:
    """Move by `update`, halved until the loss is finite; stay if it never is."""

    def attempt(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, tuple[jax.Array, PyTree]]:
        update, old = carry
        point = state.point + update
        value, slope = evaluate(point)
        finite = _is_finite(value, slope) & jnp.all(jnp.isfinite(point))
        return finite, (update / 2, tree_where(finite, (point, value, slope), old))

    _, (point, value, slope) = _backtrack(
        attempt, (update, (state.point, state.value, state.slope))
    )
    return state._replace(point=point, value=value, slope=slope)


def _backtrack(attempt: Callable[[PyTree], tuple[jax.Array, PyTree]], trial: PyTree) -> PyTree:
    """Repeat `succeeded, trial = attempt(trial)` until it succeeds, up to `_MAX_HALVINGS`."""
    _, _, trial = lax.while_loop(
        lambda carry: (carry[0] < _MAX_HALVINGS) & ~carry[1],
        lambda carry: (carry[0] + 1, *attempt(carry[2])),
        varying_alike((0, False, trial)),
    )
    return trial


def _newton_step(evaluate: _ValueAndSlope, state: _DescentState, rounding: float) -> jax.Array:
    """The step -H⁻¹g to the minimum; NaN unless the loss clearly curves upwards in every direction.

    The Hessian H comes from central differences of the gradient g, over ±h and over ±2h. Where it
    is really zero, what they measure is rounding or a higher derivative, and the two disagree.
    """
    size, h = len(state.point), rounding ** (1 / 3)  # h balances rounding against truncation
    basis = h * jnp.eye(size, dtype=state.point.dtype)
    probes = state.point[None] + jnp.concatenate([basis, -basis, 2 * basis, -2 * basis])
    slopes = lax.map(lambda point: evaluate(point)[1], probes).reshape(2, 2, size, size)
    change = slopes[:, 0] - slopes[:, 1]
    near, far = jax.vmap(positive_inverse)((change + change.mT) / 2)  # H⁻¹ / 2h and H⁻¹ / 4h
    agree = jnp.abs(2 * jnp.diag(far) / jnp.diag(near) - 1) < _CURVATURE_AGREEMENT
    return jnp.where(jnp.all(agree), -2 * h * matmul(near, state.slope), jnp.nan)


def _cast_like(new: jax.Array, old: jax.Array) -> jax.Array:
    return jnp.asarray(new, jnp.result_type(old))


def _is_finite(value: jax.Array, slope: jax.Array) -> jax.Array:
    return jnp.isfinite(value) & jnp.all(jnp.isfinite(slope))


def _starting_values(sigma: PyTree, free: PyTree) -> tuple[list[checks.AnyArray], Any, int]:
    """The checked leaves of both in one float dtype, their structure, and the number of scales."""
    scales, structure = jax.tree.leaves(sigma), jax.tree.structure((sigma, free))
    if not (count := sum(checks.as_scales("sigma", leaf, positive=True).size for leaf in scales)):
        raise ValueError(f"sigma must hold at least one starting scale, got {sigma!r}")
    arrays = [checks.as_floats("sigma", leaf) for leaf in scales]
    arrays += [checks.as_floats("free", leaf) for leaf in jax.tree.leaves(free)]
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays], structure, count


def _checked_value(value: ArrayLike) -> jax.Array:
    if isinstance(value, tuple | list | dict | None):
        raise TypeError(f"loss must return one real number, got {type(value).__name__}")
    value = jnp.asarray(value)
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"loss must return one real float, got {value.dtype} of shape {value.shape}; "
            "reduce it, for example with jnp.mean"
        )
    return value
