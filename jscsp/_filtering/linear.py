"""Normalised derivatives at one scale."""

from typing import Any

import jax

from jscsp._checks import AnyArray
from jscsp._engines import Levels, derivatives
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan
from jscsp._filtering.units import normalised, unit_of


def take_derivatives(x: AnyArray, plan: Plan, levels: Levels) -> list[jax.Array]:
    """One array for each of the plan's orders."""
    return map_signal(_derivatives, x, plan, levels, in_place=True, results=len(plan.orders))


def _derivatives(x: jax.Array, plan: Plan, levels: Levels, *_: Any) -> list[jax.Array]:
    raw = derivatives(x, levels, plan.bank, plan.grid.axes)
    units = (unit_of(order, levels.sigma, plan.gamma, plan.grid.spacing) for order in plan.orders)  # type: ignore[arg-type]
    return list(map(normalised, raw, units))
