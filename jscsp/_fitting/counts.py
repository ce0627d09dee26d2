"""Photon noise: the variance of a sample is in proportion to its mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# Below this mean, in photons, the variance is held constant. The deviance then stays finite on a
# background of zero, and at samples that read noise has made negative.
_DARKEST = 0.1


class Counts(NamedTuple):
    """How the values of a patch, shifted and scaled for the fit, stand for photons."""

    offset: jax.Array  # what was taken off each sample
    photon: Any  # the value of one

    def variance(self, model: jax.Array) -> jax.Array:
        """The variance of samples with this mean, over the value of a photon."""
        return jnp.maximum(model + self.offset, 0)

    def weight(self, model: jax.Array) -> jax.Array:
        """The weights that make least squares Fisher's scoring for `deviance`."""
        return 1 / jnp.maximum(model + self.offset, _DARKEST * self.photon)

    def deviance(self, model: jax.Array, values: jax.Array) -> jax.Array:
        """Twice the integral of residual times `weight`, as the mean goes from value to model."""
        floor = _DARKEST * self.photon - self.offset
        high_model, high_values = jnp.maximum(model, floor), jnp.maximum(values, floor)
        step = high_model - high_values
        ratio = jnp.log1p(step * self.weight(values))
        dark = (model - high_model) * (model + high_model - 2 * values)
        dark += (high_values - values) ** 2
        return 2 * (step - (values + self.offset) * ratio) + dark / (_DARKEST * self.photon)
