"""The public `detect_blobs`."""

import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.candidates import find_candidates, measure_again, trace_candidates
from jscsp._blobs.detector import Detector, parse_detector
from jscsp._blobs.rows import Blobs, no_blobs, stacked
from jscsp._blobs.survivors import as_blobs, choose, report, strongest
from jscsp._checks import AnyArray, Values, as_floats, is_traced, whole_number
from jscsp._engines import unsharded
from jscsp._filtering.grid import GridOptions
from jscsp._filtering.layout import filtered_last

_MOST_SAMPLES = 2**30  # flat indices are 32-bit


def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    overlap: float = 0.5,
    exclude_border: bool | float = False,
    include_ends: bool = True,
    max_count: int | None = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """Blobs as extrema over space and scale, with sub-pixel positions and continuous widths.

    Positions, widths and responses are differentiable in `x`.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead each field of the result.
        sigmas: At least three increasing blob widths, in the units of `spacing`.
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: The least size of the normalised response. A Gaussian of height 1 has a
            Laplacian of 0.5 in 2-D.
        threshold_rel: The same, as a share of the strongest blob that is reported; 0.1 if neither
            is given.
        overlap: Blobs are balls of radius σ√D. One is dropped if it shares more than this of the
            smaller ball with a stronger one that is kept; 1 keeps all.
        exclude_border: True drops blobs whose ball crosses the border, and a distance drops those
            whose centre is nearer to it than that.
        include_ends: Whether to keep blobs that peak at or past an end of `sigmas`.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        **grid: The shared options.

    Examples:
        >>> image = jscsp.models.blob((41, 41), 3.0)
        >>> blobs = jscsp.detect_blobs(image, [1, 2, 4, 8])
        >>> print(blobs.position, blobs.sigma.round(1))
        [[20. 20.]] [3.]
    """
    x = unsharded(as_floats("x", x))
    detector = parse_detector(
        x,
        sigmas,
        grid,
        feature=feature,
        polarity=polarity,
        threshold=threshold,
        threshold_rel=threshold_rel,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    rows = None if max_count is None else whole_number("max_count", max_count, high=_MOST_SAMPLES)
    if math.prod(detector.shape) > _MOST_SAMPLES:
        raise ValueError(f"x has over {_MOST_SAMPLES} samples; use jscsp.chunked.detect_blobs")
    x = filtered_last(x, detector.given.axes)
    batch = x.shape[: -detector.given.ndim]
    if 0 in x.shape:
        nothing = no_blobs(rows or 0, detector.given.ndim, x.dtype)
        return jax.tree.map(lambda y: jnp.broadcast_to(y, batch + y.shape), nothing)
    x = x.reshape(batch + detector.shape)
    detect = _detect_traced if _is_transformed(x, detector) else _detect_now
    return detect(x, detector, rows)


def _is_transformed(x: AnyArray, detector: Detector) -> bool:
    # Inside a jit, even an array made from constants is traced.
    return is_traced((x, detector.widths, detector.threshold, jax.device_put(0)))


def _detect_now(x: AnyArray, detector: Detector, rows: int | None) -> Blobs:
    batch = x.shape[: -detector.grid.ndim]
    signals = np.reshape(np.asarray(x), (-1, *detector.shape)) if batch else [x]
    items = [report(find_candidates(signal, detector), detector, rows) for signal in signals]
    return jax.device_put(stacked(items, batch))


def _detect_traced(x: AnyArray, detector: Detector, rows: int | None) -> Blobs:
    """The sites are found with everything held fixed, then measured again for the gradient."""
    data = detector.widths, detector.threshold, detector.sweep[1], detector.sloped[1]
    fixed_x, fixed = lax.stop_gradient((x, data))

    def with_data(widths: Any, threshold: Any, *levels: Any) -> Detector:
        sweep, sloped = (detector.sweep[0], levels[0]), (detector.sloped[0], levels[1])
        return detector._replace(widths=widths, threshold=threshold, sweep=sweep, sloped=sloped)

    if x.ndim > detector.grid.ndim and rows is not None:
        return jax.vmap(lambda item: _detect_traced(item, detector, rows))(x)
    if not is_traced((fixed_x, fixed)):  # only differentiated, so the values are known
        known = with_data(*jax.tree.map(np.asarray, fixed))
        if rows is None:
            return _detect_traced(x, detector, len(_detect_now(fixed_x, known, None).valid.T))
        chosen, count = strongest(find_candidates(fixed_x, known), known, rows)
    elif rows is None:
        raise ValueError("under jit or vmap the number of blobs must be fixed: pass max_count")
    else:
        # Under vmap, a loop of unknown length would rewrite whole buffers at every step.
        @jax.custom_batching.sequential_vmap
        def search(x: jax.Array, data: Any) -> Any:
            return choose(*trace_candidates(x, with_data(*data)), with_data(*data), rows)

        chosen, count = search(fixed_x, fixed)
    level = jnp.where(np.arange(rows, dtype=np.int32) < count, chosen.site.level, -1)
    return as_blobs(measure_again(x, chosen.site._replace(level=level), detector), count, detector)
