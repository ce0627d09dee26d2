"""The smoothed input of a layer, with a derivative in σ that takes no filter of its own."""

import functools

import jax

from jscsp._engines import Levels, derivatives, extend
from jscsp._filtering.plan import Plan
from jscsp._kernels.differences import difference
from jscsp.nn._products import zero_unless_finite


def smooth_with_margin(x: jax.Array, levels: Levels, plan: Plan) -> jax.Array:
    """The plan's one filter, out to one sample past the ends of `x`."""
    gaussian = plan.bank.gaussian
    if gaussian.varies and gaussian.method.diffuses and None not in gaussian.periods:
        return _diffused(x, levels, plan)
    return _filtered(x, levels, plan)


def _filtered(x: jax.Array, levels: Levels, plan: Plan) -> jax.Array:
    return derivatives(x, levels, plan.bank, plan.grid.axes, (1,) * plan.grid.ndim)[0]


_diffused = jax.custom_jvp(_filtered, nondiff_argnums=(2,))


@_diffused.defjvp
def _by_heat_equation(
    plan: Plan, primals: tuple[jax.Array, Levels], tangents: tuple[jax.Array, Levels]
) -> tuple[jax.Array, jax.Array]:
    # ∂L/∂σ = σ δxx L, and on a periodic extension the difference may come before the smoothing.
    (x, levels), (x_dot, levels_dot) = primals, tangents
    for k, (axis, mode) in enumerate(zip(plan.grid.axes, plan.grid.modes, strict=True)):
        bend = zero_unless_finite(difference(extend(x, 1, axis, mode), 2, axis))
        x_dot += levels.sigma[k] * levels_dot.sigma[k] * bend
    return jax.jvp(functools.partial(_filtered, levels=levels, plan=plan), (x,), (x_dot,))
