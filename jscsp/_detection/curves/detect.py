"""The public `detect_edges` and `detect_ridges`."""

import functools
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, Values, choice, namespace, static_lengths
from jscsp._arguments.inputs import committed_device, takes_arrays
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._arguments.results import array_order, with_axes
from jscsp._detection.curves import geometry
from jscsp._detection.curves.noise import CurveNoise, measure_noise, signal_to_noise
from jscsp._detection.curves.search import (
    CurveRequest,
    NearbyCurve,
    fill_masked,
    make_request,
    search_curves,
    true_width,
)
from jscsp._runtime import interruptible, jit
from jscsp._scale_space.algebra import norm, safe_divide
from jscsp._scale_space.grid import GridOptions

# A strength over this many times that of the strongest curve belongs to something else.
_MOST_OFF_CURVES = 2
# Where no curve has this share of the greatest strength, the strongest may be a rounding error.
_LEAST_CURVE = 0.01


class Curves(NamedTuple):
    """Edges or ridges, as maps over the signal. Off the curves, `sigma` is NaN and the rest 0.

    Attributes:
        mask: The samples on a curve.
        sigma: The curve's width. One that peaks at or past an end of `sigmas` has exactly that
            end value.
        response: The normalised response, with its sign. It is NaN wherever a NaN in the signal
            or an invalid traced argument kept the detector from looking.
        normal: The unit vector across the curve, of shape `(*x.shape, D)`. An edge's points
            uphill, and a tube's towards its centre line.
        offset: The curve passes through `index * spacing + offset * normal`.
    """

    mask: jax.Array
    sigma: jax.Array
    response: jax.Array
    normal: jax.Array
    offset: jax.Array

    def points(self, spacing: Values = 1.0) -> tuple[jax.Array, jax.Array]:
        """The curves' positions `(N, D)` and widths `(N,)`, to start `fit_edges` or `fit_ridges`.

        `spacing` is that of the detection. In a batch, each signal gets as many rows as the
        fullest, and spare ones hold NaN. That number depends on the data, so this cannot be traced.
        """
        ndim = self.normal.shape[-1]
        order, steps = array_order(self, ndim), static_lengths("spacing", spacing, ndim)
        curves = with_filtered_axes_last(self)
        batch, index = curves.mask.shape[:-ndim], np.argwhere(curves.mask)
        normal, offset, sigma = (
            y[curves.mask] for y in (curves.normal, curves.offset, curves.sigma)
        )
        position = index[:, -ndim:] * np.take(steps, order) + offset[:, None] * normal
        counts = np.sum(curves.mask.reshape(*batch, -1), axis=-1, keepdims=True)
        rows = np.full((*batch, counts.max(initial=0), ndim + 1), np.nan, sigma.dtype)
        is_used = np.arange(rows.shape[-2]) < counts
        rows[is_used] = np.column_stack([position[:, np.argsort(order)], sigma])
        return jax.device_put((rows[..., :-1], rows[..., -1]), committed_device(self.mask))


@takes_arrays
@on_whole_arrays
def detect_edges(
    x: Values,
    sigmas: Values,
    *,
    threshold: Values | str | None = None,
    threshold_rel: Values | None = None,
    min_snr: Values | None = None,
    include_ends: bool = True,
    mask: Values | None = None,
    calibrate: bool = False,
    **grid: Unpack[GridOptions],
) -> Curves:
    """Edges, each at the scale where its normalised gradient is strongest.

    An edge is where L_vv = 0 and L_vvv < 0, with v along the gradient: a curve in 2-D and a
    surface in 3-D. Its scale is the width of its blur.

    Args:
        x: A real signal of any number of dimensions.
        sigmas: At least three increasing widths, in the units of `spacing`.
        threshold: The least normalised response. A step of height 1 and width σ has 0.28/√σ.
            `"auto"` weighs each response against the noise at its own scale and place.
        threshold_rel: The same, as a share of the strongest response, which counts for at most
            twice that of the strongest curve; 0.1 if no other threshold is given.
        min_snr: The least response, in deviations of the noise at its own scale and place.
        include_ends: Whether to keep edges that peak at or past an end of `sigmas`.
        mask: True at the samples to use. What lies under False has no effect.
        calibrate: Whether to report the width that the edge had before the pixels averaged it,
            in place of the selected one. It is 0 for what is sharper than any.
        **grid: The shared options.

    Examples:
        >>> edges = jscsp.detect_edges(jscsp.models.edge(41, 3.0), [1, 2, 4, 8])
        >>> print(jnp.flatnonzero(edges.mask), edges.sigma[20].round())
        [20] 3.0
    """
    request = make_request(
        x,
        sigmas,
        geometry.edges,
        grid,
        mask=mask,
        include_ends=include_ends,
        threshold=threshold,
        threshold_rel=threshold_rel,
        min_snr=min_snr,
        calibrate=calibrate,
    )
    request = fill_masked(request)
    noise = measure_noise(request) if request.search.against_noise else None
    return interruptible(find_curves(request, noise), request.x.size * len(request.widths))


@takes_arrays
@on_whole_arrays
def detect_ridges(
    x: Values,
    sigmas: Values,
    *,
    polarity: str = "bright",
    threshold: Values | str | None = None,
    threshold_rel: Values | None = None,
    min_snr: Values | None = None,
    include_ends: bool = True,
    mask: Values | None = None,
    aspect: Values | None = None,
    calibrate: bool = False,
    **grid: Unpack[GridOptions],
) -> Curves:
    """Ridges, each at the scale where its normalised curvature is strongest.

    A ridge is where L_p = 0, with p along the dominant curvature; in 3-D, the centre line of a
    tube. Its scale is the standard deviation of its profile. Round blobs are not ridges.

    Args:
        x: A real signal with one, two or three filtered axes.
        sigmas: At least three increasing widths, in the units of `spacing`.
        polarity: `"bright"`, `"dark"` or `"both"`. Bright ridges have a negative response.
        threshold: The least size of the normalised response. A ridge of height 1 and width σ
            has 0.35/√σ. `"auto"` weighs each response against the noise at its own scale and place.
        threshold_rel: The same, as a share of the strongest response, which counts for at most
            twice that of the strongest curve; 0.1 if no other threshold is given.
        min_snr: The least response, in deviations of the noise at its own scale and place.
        include_ends: Whether to keep ridges that peak at or past an end of `sigmas`.
        mask: True at the samples to use. What lies under False has no effect.
        aspect: One factor for each filtered axis, along which a tube is that many `sigma` wide.
        calibrate: Whether to report the width that the ridge had before the pixels averaged it,
            in place of the selected one. It is 0 for what is sharper than any.
        **grid: The shared options.

    Examples:
        >>> ridges = jscsp.detect_ridges(jscsp.models.ridge(41, 3.0), [1, 2, 4, 8])
        >>> print(jnp.flatnonzero(ridges.mask), ridges.sigma[20].round(1))
        [20] 3.0
    """
    choice("polarity", polarity, ("bright", "dark", "both"))
    request = make_request(
        x,
        sigmas,
        geometry.ridges,
        grid,
        polarity=polarity,
        aspect=aspect,
        mask=mask,
        include_ends=include_ends,
        threshold=threshold,
        threshold_rel=threshold_rel,
        min_snr=min_snr,
        calibrate=calibrate,
    )
    request = fill_masked(request)
    noise = measure_noise(request) if request.search.against_noise else None
    return interruptible(find_curves(request, noise), request.x.size * len(request.widths))


@jit()
def find_curves(
    request: CurveRequest, noise: CurveNoise | None, strongest: AnyArray | None = None
) -> Curves:
    """Search, threshold and report, as one program. A tile gets the whole signal's `strongest`."""
    marked, curve, max_strength = search_curves(request)
    if request.valid is not None:
        marked &= request.valid

    is_known, size = jnp.isfinite(max_strength), jnp.abs(lax.stop_gradient(curve.response))
    if strongest is None:
        top = functools.partial(jnp.max, axis=request.plan.grid.axes, keepdims=True, initial=0)
        strongest = reference_strength(top(size, where=marked), top(max_strength, where=is_known))
    floor, min_snr = request.threshold.floor(strongest), request.threshold.min_snr
    marked &= size >= floor
    if noise is not None:
        marked &= _snr_map(noise, lax.stop_gradient(curve), request) >= min_snr

    return _report(marked, curve, is_known & ~jnp.isnan(floor + min_snr), request)


def reference_strength(on_curves: AnyArray, anywhere: AnyArray) -> AnyArray:
    """What `threshold_rel` is a share of: the greatest strength anywhere, but capped at twice the
    strongest curve's, so that a bright blob cannot hide the curves."""
    xp = namespace(on_curves, anywhere)
    return xp.minimum(anywhere, xp.maximum(_MOST_OFF_CURVES * on_curves, _LEAST_CURVE * anywhere))


def _snr_map(noise: CurveNoise, curve: NearbyCurve, request: CurveRequest) -> AnyArray:
    """`signal_to_noise` at every sample. The tables of the noise have the filtered axes last."""
    shape, axes = request.x.shape, request.plan.grid.axes
    order = [*(axis for axis in range(len(shape)) if axis not in axes), *axes]
    index, lengths = jnp.indices(shape), tuple(shape[axis] for axis in order)
    return signal_to_noise(noise, curve, [index[axis] for axis in order], lengths, request.search)


def _report(
    marked: jax.Array, curve: NearbyCurve, is_known: jax.Array, request: CurveRequest
) -> Curves:
    """The marked curves, with normals and offsets along the user's axes and in the user's units."""
    search, widths = request.search, request.table[0]
    sigma = jnp.where(marked, curve.sigma, widths[-1])  # a width of 0 would give NaN gradients
    if search.calibration is None:
        sigma = jnp.asarray(search.structure.width_on_curve(sigma, curve.offset, widths))
    else:
        shares = [1 - t**2 for t in curve.tangent or []] or [n**2 for n in curve.normal]
        sigma = true_width(search, sigma, shares, curve.offset, widths)
    sigma = jnp.where(marked, sigma, np.nan)
    response = jnp.where(is_known, jnp.where(marked, curve.response, 0), np.nan)
    offset = jnp.where(marked, curve.offset, 0)
    normal = [jnp.zeros_like(offset)] * len(search.axes)
    for axis, component in zip(search.kept, curve.normal, strict=True):
        normal[axis] = jnp.where(marked, component, 0)
    if any(factor != 1 for factor in search.aspect):
        normal = [n * factor for n, factor in zip(normal, search.aspect, strict=True)]
        length = norm(normal)
        normal, offset = [safe_divide(n, length) for n in normal], offset * length
    curves = Curves(marked, sigma, response, jnp.stack(normal, axis=-1), offset)
    axes_are_last = search.axes == tuple(range(-len(search.axes), 0))
    return with_axes(curves, None if axes_are_last else search.axes, marked.ndim)


def with_filtered_axes_last(curves: Curves) -> Curves:
    """`curves` in NumPy, with the filtered axes last; they and the normals are in array order."""
    maps, ndim = [np.asarray(field) for field in curves], curves.normal.shape[-1]
    axes = np.array(getattr(curves, "filtered_axes", range(-ndim, 0)))
    rank = maps[0].ndim
    if rank == ndim:  # the caller has indexed away any batch axes
        axes = np.argsort(np.argsort(axes)) - ndim
    elif rank < getattr(curves, "signal_rank", 0) and axes.min() < -ndim:
        raise ValueError(
            "these curves have lost some batch axes, so it is unknown which axes were filtered; "
            "index all of the batch or none, or if the filtered axes are last, pass Curves(*curves)"
        )
    moved = [np.moveaxis(y, np.sort(axes) + rank, range(rank - ndim, rank)) for y in maps]
    moved[3] = moved[3][..., np.argsort(axes)]
    return Curves._make(moved)
