"""The public `detect_blobs`."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.candidates import find_candidates, measure_again, source_of, trace_candidates
from jscsp._blobs.detector import Border, Detector, parse_detector
from jscsp._blobs.measure import centred
from jscsp._blobs.rows import Blobs, no_blobs, stacked
from jscsp._blobs.signals import as_signals, each_signal
from jscsp._blobs.surroundings import Signal
from jscsp._blobs.survivors import as_blobs, choose, strongest
from jscsp._checks import Values, as_floats, is_traced, whole_number
from jscsp._filtering.grid import GridOptions
from jscsp._inputs import checks_units
from jscsp._limits import MAX_ROWS, check_bytes
from jscsp._meshes import on_whole_arrays


@checks_units
@on_whole_arrays
def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: Values | str | None = None,
    threshold_rel: Values | None = None,
    mask: Values | None = None,
    aspect: Values | None = None,
    overlap: float = 0.5,
    exclude_border: Border = False,
    include_ends: bool = True,
    max_count: int | None = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """Blobs as extrema over space and scale, with sub-pixel positions and continuous widths.

    Positions, widths and responses are differentiable in `x`.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead each field of the result.
        sigmas: At least three increasing blob widths, in the units of `spacing`; or one number,
            which every blob then has.
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: `"auto"` to choose a cut for each signal, which `blob_threshold` reports. Or the
            least size of the normalised response: a Gaussian of height 1 has a Laplacian of 0.5
            in 2-D.
        threshold_rel: The same, as a share of the strongest blob that is reported; 0.1 if neither
            is given.
        mask: True at the samples to use; it broadcasts to `x`. The others have no effect.
        aspect: One factor for each filtered axis, along which a blob is that many `sigma` wide.
        overlap: Blobs are balls of radius σ√D. One is dropped if it shares more than this of the
            smaller ball with a stronger one that is kept; 1 keeps all.
        exclude_border: True drops blobs whose ball crosses the border, and a distance drops those
            whose centre is nearer to it than that. One value, or one for each filtered axis.
        include_ends: Whether to keep blobs that peak at or past an end of `sigmas`.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        **grid: The shared options.

    Examples:
        >>> image = jscsp.models.blob((41, 41), 3.0)
        >>> blobs = jscsp.detect_blobs(image, [1, 2, 4, 8], threshold="auto")
        >>> print(blobs.position, blobs.sigma.round(1))
        [[20. 20.]] [3.]
    """
    x = as_floats("x", x)
    detector = parse_detector(
        x,
        sigmas,
        grid,
        feature=feature,
        polarity=polarity,
        threshold=threshold,
        threshold_rel=threshold_rel,
        aspect=aspect,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    rows = None if max_count is None else whole_number("max_count", max_count, high=MAX_ROWS)
    batch = [n for axis, n in enumerate(x.shape) if axis not in detector.given.axes]
    size = (*batch, rows or 0, detector.given.ndim + 3)
    check_bytes("the result", size, x.dtype, "lower max_count", traced=is_traced(x))
    signals = as_signals(x, mask, detector)
    if 0 in x.shape:
        batch, nothing = (
            signals.x.shape[: -len(detector.shape)],
            no_blobs(rows or 0, detector.given.ndim, x.dtype),
        )
        return jax.tree.map(lambda y: jnp.broadcast_to(y, batch + y.shape), nothing)
    detect = _detect_traced if _is_transformed(signals, detector) else _detect_now
    return detect(signals, detector, rows)


def _is_transformed(signals: Signal, detector: Detector) -> bool:
    # Inside a jit, even an array made from constants is traced.
    return is_traced((signals, detector.widths, detector.threshold, jax.device_put(0)))


def _detect_now(signals: Signal, detector: Detector, rows: int | None) -> Blobs:
    def detect(signal: Signal) -> Blobs:
        source = source_of(signal.x, detector)
        chosen, count = strongest(find_candidates(source, signal, detector), detector, rows)
        return as_blobs(centred(source, chosen, detector), count, detector)

    batch, items = each_signal(signals, detector)
    return jax.device_put(stacked(list(map(detect, items)), batch))


def _detect_traced(signal: Signal, detector: Detector, rows: int | None) -> Blobs:
    """The sites are found with everything held fixed, then measured again for the gradient."""
    data = detector.widths, detector.threshold, detector.sweep[1], detector.sloped[1]
    held, fixed = lax.stop_gradient((signal, data))

    def with_data(widths: Any, threshold: Any, *levels: Any) -> Detector:
        sweep, sloped = (detector.sweep[0], levels[0]), (detector.sloped[0], levels[1])
        return detector._replace(widths=widths, threshold=threshold, sweep=sweep, sloped=sloped)

    if signal.x.ndim > detector.grid.ndim and rows is not None:
        return jax.vmap(lambda item: _detect_traced(item, detector, rows))(signal)
    if not is_traced((held, fixed)):  # only differentiated, so the values are known
        known = with_data(*jax.tree.map(np.asarray, fixed))
        if rows is None:
            return _detect_traced(signal, detector, len(_detect_now(held, known, None).valid.T))
        _, (item,) = each_signal(held, known)
        chosen, count = strongest(
            find_candidates(source_of(item.x, known), item, known), known, rows
        )
    elif rows is None:
        raise ValueError("under jit or vmap the number of blobs must be fixed: pass max_count")
    else:
        # Under vmap, a loop of unknown length would rewrite whole buffers at every step.
        @jax.custom_batching.sequential_vmap
        def search(signal: Signal, data: Any) -> Any:
            return choose(*trace_candidates(signal, with_data(*data)), with_data(*data), rows)

        chosen, count = search(held, fixed)
    level = jnp.where(np.arange(rows, dtype=np.int32) < count, chosen.site.level, -1)
    return as_blobs(
        measure_again(signal.x, chosen.site._replace(level=level), detector), count, detector
    )
