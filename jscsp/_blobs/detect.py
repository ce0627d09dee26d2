"""The public `detect_blobs`."""

from typing import Unpack

from jscsp import _sites
from jscsp._blobs.chosen import BlobThreshold
from jscsp._blobs.detector import Border, as_signals, parse_detector
from jscsp._blobs.steps import Blobs, blob_job, no_blobs
from jscsp._checks import Values, as_floats, is_traced, whole_number
from jscsp._features.feature import FeatureLike
from jscsp._filtering.carried_axes import unless_in_order, with_axes
from jscsp._filtering.grid import GridOptions
from jscsp._inputs import checks_units
from jscsp._limits import MAX_ROWS, check_bytes
from jscsp._meshes import on_whole_arrays
from jscsp._noise import warn_of_padding


@checks_units
@on_whole_arrays
def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: FeatureLike = "laplacian",
    polarity: str = "bright",
    threshold: Values | str | BlobThreshold | None = None,
    threshold_rel: Values | None = None,
    min_snr: Values | None = None,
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
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges. Or any
            `Feature`, whose extrema over space and scale are then found, each with its own scale.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: `"auto"` to choose a cut for each signal, which `blob_threshold` reports. Or
            such a report, to make its cut here. Or the least size of the normalised response: a
            Gaussian of height 1 has a Laplacian of 0.5 in 2-D.
        threshold_rel: The same, as a share of the strongest blob that is reported; 0.1 if no other
            threshold is given.
        min_snr: The least response, in deviations of the noise at the blob's own scale and place.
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
        min_snr=min_snr,
        aspect=aspect,
        masked=mask is not None,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    if detector.rules.against_noise and mask is None:
        warn_of_padding(x, detector.rules.given.axes)
    rows = None if max_count is None else whole_number("max_count", max_count, high=MAX_ROWS)
    signals, batch = as_signals(x, mask, detector)
    size = (*batch, rows or 0, detector.rules.given.ndim + 3)
    check_bytes("the result", size, x.dtype, "lower max_count", traced=is_traced(x))
    if 0 in x.shape:
        blobs = no_blobs(batch, rows or 0, detector)
    else:
        blobs = _sites.run(blob_job(detector), signals, detector, batch, rows)
    return with_axes(blobs, unless_in_order(detector.rules.given.axes))
