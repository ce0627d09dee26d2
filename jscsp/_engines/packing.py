"""Greedy packing of balls."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, legendre

from jscsp._checks import AnyArray
from jscsp._engines.devices import Device
from jscsp._engines.native import library
from jscsp._engines.operation import Arrays, Operation, Shapes
from jscsp._engines.portable.packing import pack

_DEGREE = 8


def pack_balls(
    centres: AnyArray, radii: AnyArray, strengths: AnyArray, periods: AnyArray, overlap: float
) -> jax.Array:
    """Keep each ball, from the strongest on, unless it shares over `overlap` of the smaller with
    one that was.

    A ball of radius 0 takes no part. Along an axis whose period is not 0, distances go the
    shorter way round.
    """
    return _Packing(_contact_polynomial(len(periods), overlap))(centres, radii, strengths, periods)[
        0
    ]


@dataclasses.dataclass(frozen=True)
class _Packing(Operation):
    polynomial: tuple[float, ...]

    def shapes(self, _: Any, radii: Any, *__: Any) -> Shapes:
        return [(radii.shape, np.dtype(bool))]

    def portable(self, device: Device, *balls: jax.Array) -> Arrays:
        return [pack(balls[0], balls[1], balls[2], balls[3], self.polynomial, device)]

    def native(self, *balls: jax.Array) -> Arrays:
        options = {"wide": 0, "polynomial": np.array(self.polynomial)}
        return library.call("packing", self.shapes(*balls), balls, options)


@functools.cache
def _contact_polynomial(ndim: int, overlap: float) -> tuple[float, ...]:
    """u(2ρ - 1), such that balls of radii 1 and ρ share `overlap` at a distance of 1 + ρu."""
    nodes, weights = legendre.leggauss(24)

    def cap(cosine: np.ndarray) -> np.ndarray:
        """The volume of a unit ball beyond a plane at this height, up to a constant."""
        half_angle = np.arccos(np.clip(cosine, -1, 1)) / 2
        return half_angle * (np.sin(np.outer(half_angle, 1 + nodes)) ** ndim @ weights)

    def contact(t: np.ndarray) -> np.ndarray:
        ratio = (t + 1) / 2
        low, high = -np.ones_like(t), np.ones_like(t)
        for _ in range(40):
            u = (low + high) / 2
            distance = 1 + ratio * u
            plane = (distance**2 + 1 - ratio**2) / (2 * distance)
            shared = cap(plane) / ratio**ndim + cap((distance - plane) / ratio)
            too_much = shared > overlap * cap(-np.ones_like(t))
            low, high = np.where(too_much, u, low), np.where(too_much, high, u)
        return u

    return tuple(map(float, Chebyshev.interpolate(contact, _DEGREE).convert(kind=Polynomial).coef))
