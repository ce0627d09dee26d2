"""Streaming over scale: one level is in memory at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._filtering.derivatives import Signal, filter_for, finish_jet, raw_derivatives
from jscsp._filtering.jet import Jet, Order
from jscsp._filtering.plan import Plan
from jscsp._filtering.separable.fence import fence_on_cpu
from jscsp._filtering.separable.pointwise import update_pointwise

State = TypeVar("State")
Result = TypeVar("Result")


class Level(NamedTuple):
    """The normalised derivatives at one scale."""

    number: jax.Array
    sigma: jax.Array
    jet: Jet
    rate: Jet  # the derivative of `jet` in log σ


class Reader(NamedTuple):
    """The derivatives to take of a signal at each scale."""

    signal: Signal
    orders: tuple[Order, ...]
    gamma: float
    plan: Plan

    def read(self, function: Callable[[Jet], Result], sigma: jax.Array, halo: int = 0) -> Result:
        """A pointwise function of the jet at one scale, out to `halo` samples past the ends."""
        return fence_on_cpu(
            lambda filtered, sigma: function(self._jet(filtered, sigma)),
            self._filtered(sigma, halo),
            sigma,
        )

    def sweep(
        self,
        sigmas: jax.Array,
        update: Callable[[State, Level], State],
        state: State,
        *,
        rates: bool = True,
    ) -> State:
        """Fold a pointwise `update` over the levels. Without `rates`, `Level.rate` is void."""

        def step(state: State, index: jax.Array) -> tuple[State, None]:
            sigma = sigmas[index]

            def update_strip(state: State, strips: tuple[jax.Array, ...]) -> State:
                jet, rate = jax.jvp(self._jet, (strips[0], sigma), (strips[-1], sigma))
                return update(state, Level(index, sigma, jet, rate))

            stacks = (
                jax.jvp(self._filtered, (sigma,), (sigma,)) if rates else (self._filtered(sigma),)
            )
            return update_pointwise(update_strip, state, stacks, -self.plan.grid.ndim), None

        return lax.scan(jax.checkpoint(step, prevent_cse=False), state, jnp.arange(len(sigmas)))[0]

    def _filtered(self, sigma: jax.Array, halo: int = 0) -> jax.Array:
        return filter_for(self.signal.rest, sigma, self.orders, self.plan, halo)

    def _jet(self, filtered: jax.Array, sigma: jax.Array) -> Jet:
        raw = raw_derivatives(filtered, self.orders, self.plan)
        return finish_jet(raw, self.signal.pedestal, sigma, self.gamma, self.plan.grid)
