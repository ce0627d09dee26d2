"""Streaming over scale: one level is in memory at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._filtering.derivatives import Signal, filter_for, finish_jet, raw_derivatives
from jscsp._filtering.jet import Jet, Order
from jscsp._filtering.plan import Plan
from jscsp._filtering.separable.pointwise import update_pointwise

State = TypeVar("State")


class Level(NamedTuple):
    """The normalised derivatives at one scale."""

    number: jax.Array
    sigma: jax.Array
    jet: Jet
    rate: Jet  # the derivative of `jet` in log σ


def sweep(
    signal: Signal,
    sigmas: jax.Array,
    orders: tuple[Order, ...],
    gamma: float,
    plan: Plan,
    update: Callable[[State, Level], State],
    state: State,
    *,
    rates: bool = True,
) -> State:
    """Fold a pointwise `update` over the levels. Without `rates`, `Level.rate` is meaningless."""

    def step(state: State, index: jax.Array) -> tuple[State, None]:
        sigma = sigmas[index]

        def filtered_at(sigma: jax.Array) -> jax.Array:
            return filter_for(signal.rest, sigma, orders, plan)

        def jet_of(filtered: jax.Array, sigma: jax.Array) -> Jet:
            raw = raw_derivatives(filtered, orders, plan)
            return finish_jet(raw, signal.pedestal, sigma, gamma, plan.grid)

        def update_strip(state: State, strips: tuple[jax.Array, ...]) -> State:
            jet, rate = jax.jvp(jet_of, (strips[0], sigma), (strips[-1], sigma))
            return update(state, Level(index, sigma, jet, rate))

        stacks = jax.jvp(filtered_at, (sigma,), (sigma,)) if rates else (filtered_at(sigma),)
        return update_pointwise(update_strip, state, stacks, -plan.grid.ndim), None

    return lax.scan(jax.checkpoint(step, prevent_cse=False), state, jnp.arange(len(sigmas)))[0]
