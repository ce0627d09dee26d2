"""The public `detect_from_stack`: the steps of `detect_blobs`, on levels that the user computed."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp import _runtime
from jscsp._arguments.checks import AnyArray, Values, as_floats, as_scales, is_traced
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.installation import full_like
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._detection.blobs import detect
from jscsp._detection.blobs.detect import Blobs
from jscsp._detection.blobs.detector import Border, Detector, parse_detector
from jscsp._detection.blobs.maxima import REACH, Candidates, Rows, Windows
from jscsp._runtime import Part, Sites, jit, source_index
from jscsp._scale_space.algebra import safe_divide
from jscsp._scale_space.features import Feature
from jscsp._scale_space.jet import along
from jscsp._scale_space.select import check_stack

_OWN_VALUE = Feature(along, gamma=0, bright="maximum")  # the levels are read as they are


@takes_arrays
@on_whole_arrays
def detect_from_stack(
    responses: Values,
    sigmas: Values,
    *,
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    overlap: float = 0.5,
    exclude_border: Border = False,
    include_ends: bool = True,
    max_count: int | None = None,
    spacing: Values = 1.0,
) -> Blobs:
    """The positive maxima over space and scale of responses that you computed, as `Blobs`.

    Positions, scales and responses are refined between samples and levels, and are differentiable
    in `responses`. A sample that is not finite hides the maxima next to it. A flat top gives
    maxima at its rim, so pass a network's logits, and not a sigmoid that may saturate.

    The options are those of `detect_blobs`, but a threshold must be a number.

    Args:
        responses: Of shape `(len(sigmas), *shape)`, and already normalised for scale. For minima,
            negate them. For a batch, use `jax.vmap`.
        sigmas: At least three increasing scales, in the units of `spacing`; or one.
        threshold: The least response.
        threshold_rel: The same, as a share of the strongest; 0.1 if neither is given.
        overlap: Of two balls of radius σ√D that share more than this, the weaker is dropped.
        exclude_border: Whether to drop maxima near the border, or within what distance.
        include_ends: Whether to keep maxima on the first and the last level.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        spacing: The distance between samples, a scalar or one for each axis.

    Examples:
        >>> stack = -jscsp.scale_space(jscsp.models.blob((41, 41), 3.0), [1, 2, 4, 8], "laplacian")
        >>> blobs = jscsp.detect_from_stack(stack, [1, 2, 4, 8])
        >>> print(blobs.position, blobs.sigma.round(0))
        [[20. 20.]] [3.]
    """
    stack, scales = as_floats("responses", responses), as_scales("sigmas", sigmas)
    if stack.ndim < 2:
        raise ValueError(f"responses must have shape (levels, *shape), got {stack.shape}")
    if isinstance(threshold, str) or hasattr(threshold, "min_snr"):
        raise ValueError(f"threshold must be a number, as the noise is unknown; got {threshold!r}")
    detector = parse_detector(
        np.broadcast_to(np.zeros((), stack.dtype), stack.shape[1:]),
        scales.reshape(()) if scales.size == 1 else scales,
        {"spacing": spacing},
        feature=_OWN_VALUE,
        polarity="bright",
        aspect=None,
        threshold=threshold,
        threshold_rel=threshold_rel,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    check_stack(stack, detector.widths)
    return detect.search_signals(_search, _measure_again, Part(stack, None), detector, max_count)


def _search(
    signal: Part, detector: Detector, capacity: int, rows: int | None
) -> tuple[Candidates, AnyArray]:
    space = _Stack(signal)
    maxima, is_complete = detect.find_candidates(space, detector, capacity)
    blobs = detect.measure_maxima(space, maxima, detector)
    blobs = detect.accept_blobs(blobs, detector)
    blobs = detect.suppress_overlaps(blobs, detector)
    count = _runtime.count_rows(blobs, is_complete)
    return detect.refine_position(space, _runtime.strongest(blobs, rows), detector), count


def _measure_again(signal: Part, detector: Detector, blobs: Candidates) -> Candidates:
    return detect.measure_again(_Stack(signal), detector, blobs)


class _Stack(NamedTuple):
    """A `Space` whose levels are the signal itself, along its first axis."""

    part: Part

    @property
    def source(self) -> AnyArray:
        level = np.broadcast_to(np.zeros((), self.part.x.dtype), self.part.x.shape[1:])
        return self.part.x[0] if is_traced(self.part.x) else level

    def maxima(
        self, detector: Detector, floor: AnyArray, rows: int
    ) -> tuple[Sites, jax.Array, jax.Array]:
        return _runtime.maxima_of_stack(self.part.x, floor, rows)

    def windows(self, detector: Detector, rows: Rows) -> Windows:
        return _windows(self.part.x, detector.widths, rows)

    def responses(self, detector: Detector, rows: Rows) -> jax.Array:
        return _around(self.part.x, rows, REACH)


@jit(2)
def _around(stack: jax.Array, rows: Rows, reach: int) -> jax.Array:
    """The reflected level round each site, of shape `(2 reach + 1, ..., sites)`; or zeros."""
    (level, sample), valid = rows
    shape = stack.shape[1:]
    offsets = np.indices((2 * reach + 1,) * len(shape), np.int32)[..., None] - reach
    size = *offsets.shape[1:-1], len(level)
    places = [jnp.broadcast_to(along, size) for along in jnp.unravel_index(sample, shape)]
    index = map(source_index, map(jnp.add, places, offsets), shape, itertools.repeat("reflect"))
    values = stack[jnp.broadcast_to(jnp.clip(level, 0, len(stack) - 1), size), *index]
    return jnp.where(jnp.broadcast_to(valid, size), values, 0)


@jit()
def _windows(stack: jax.Array, sigmas: jax.Array, rows: Rows) -> Windows:
    """The values next to each site, with the slope in log σ of a parabola through three levels."""
    (level, sample), valid = rows
    last, size = len(stack) - 1, _around(stack, rows, 1)
    three = [jnp.clip(level - 1, 0, max(last - 2, 0)) + min(k, last) for k in range(3)]
    values = [_around(stack, (Sites(each, sample), valid), 1) for each in three]
    a, b, c = (jnp.where(jnp.isfinite(y), y, size) for y in values)
    t, ta, tb, tc = (
        jnp.broadcast_to(jnp.log(sigmas)[jnp.clip(each, 0, last)], size.shape)
        for each in (level, *three)
    )
    lower, upper = safe_divide(b - a, tb - ta), safe_divide(c - b, tc - tb)
    slope = lower + (upper - lower) * safe_divide(2 * t - ta - tb, tc - ta)
    return Windows(size, slope, full_like(size, 1), full_like(size, 1))
