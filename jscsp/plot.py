"""Pictures of detections, responses and kernels. Needs the `plot` extra.

Each function draws on `ax`, by default the current Axes, and returns it. Detections are drawn at
their sample indices, so they line up with a plain `ax.imshow(x)`. A volume is seen along its
first axis.
"""

from collections.abc import Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import Values, as_floats, as_numbers, choice, static_lengths
from jscsp._arguments.installation import needs_extra
from jscsp._arguments.results import array_order
from jscsp._detection.blobs.detect import Blobs
from jscsp._detection.curves.detect import Curves, with_filtered_axes_last
from jscsp._detection.options import BlobThreshold
from jscsp._detection.paths.result import Paths
from jscsp._fitting.blobs import BlobFit
from jscsp._kernels import gaussian
from jscsp._kernels.kernel import kernel
from jscsp._kernels.methods import METHODS
from jscsp._kernels.own import MethodLike
from jscsp._scale_space.features import FeatureLike
from jscsp._scale_space.grid import GridOptions
from jscsp._scale_space.responses import response
from jscsp._scale_space.select import select_scale

with needs_extra("plot"):
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection, LineCollection, PatchCollection
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Ellipse, Rectangle

__all__ = ["blobs", "curves", "kernels", "paths", "scale_response", "threshold"]

# Okabe and Ito's colours, which colour-blind readers can tell apart; one for each method.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
_MARKERS = "os^vDx"
_XY = slice(None, -3, -1)  # picks x and y from a position in array order
_BLUE, _VERMILION, _, _ORANGE = _COLOURS[:4]
_VISIBLE = 1e-3  # a tap below this share of the kernel's peak is drawn within a pixel of 0


def blobs(
    blobs: Blobs | BlobFit, *, ax: Axes | None = None, spacing: Values = 1.0, **style: Any
) -> Axes:
    """Draw each blob as a circle of radius σ√D, where its Laplacian changes sign.

    Padding rows and failed fits are left out. A blob in a 1-D signal is a band.

    Args:
        blobs: From `detect_blobs` or `fit_blobs`, for one signal.
        ax: Where to draw.
        spacing: The `spacing` that the blobs were found with.
        **style: Properties of the `matplotlib.collections.Collection`, such as `edgecolor`.

    Examples:
        >>> x = jscsp.models.blob((40, 48), 3.0)
        >>> ax = jscsp.plot.blobs(jscsp.detect_blobs(x, np.geomspace(1, 16, 17)))
        >>> picture = ax.imshow(x, cmap="gray")
    """
    position, sigma = np.asarray(blobs.position), np.asarray(blobs.sigma)
    _check_one_result("blobs", position.ndim == 2 and 1 <= position.shape[1] <= 3)
    ndim = position.shape[1]
    position, steps = position[:, array_order(blobs, ndim)], _steps(blobs, spacing, ndim)
    real = np.asarray(blobs.converged if isinstance(blobs, BlobFit) else blobs.valid)
    centres = position[real] / steps
    radii = (sigma if sigma.ndim == 2 else sigma[:, None])[real] * np.sqrt(ndim) / steps
    ax = ax or pyplot.gca()
    if ndim == 1:
        spans = zip(centres[:, 0], radii[:, 0], strict=True)
        drawn = PatchCollection(
            [Rectangle((x - radius, 0), 2 * radius, 1) for x, radius in spans],
            facecolor=(_VERMILION, 0.3),
            transform=ax.get_xaxis_transform(),
        )
    else:
        drawn = PatchCollection(
            [
                Ellipse((centre[-1], centre[-2]), 2 * radius[-1], 2 * radius[-2])
                for centre, radius in zip(centres, radii, strict=True)
            ],
            facecolor="none",
            edgecolor=_ORANGE,
            linewidth=1,
        )
    drawn.set(**style)
    return _overlay(ax, drawn, steps)


def threshold(chosen: BlobThreshold, *, ax: Axes | None = None) -> Axes:
    """Plot the distribution of the maxima's responses, with the noise floor and the cut.

    Args:
        chosen: From `blob_threshold`, for one signal.
        ax: Where to draw.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.004, (128, 128))
        >>> x = jscsp.models.blob((128, 128), 2.0) + noise
        >>> ax = jscsp.plot.threshold(jscsp.blob_threshold(x, 2.0))
    """
    maxima, accepted, floor = map(np.asarray, (chosen.maxima, chosen.accepted, chosen.floor))
    _check_one_result("chosen", maxima.ndim == 1)
    ax = ax or pyplot.gca()
    real = (maxima > 0) & np.isfinite(maxima)
    if real.any():
        edges = np.geomspace(maxima[real].min() / 1.1, maxima[real].max() * 1.1, 60).tolist()
        groups = [maxima[real & accepted], maxima[real & ~accepted]]
        labels = [f"accepted ({len(groups[0])})", "rejected"]
        ax.hist(groups, edges, stacked=True, log=True, color=[_ORANGE, "0.7"], label=labels)
    if floor.min() > 0:
        band: dict[str, Any] = {"facecolor": (_BLUE, 0.2), "edgecolor": _BLUE}
        ax.axvspan(floor.min(), floor.max(), label="noise floor", **band)
    if chosen.cut > 0:
        ax.axvline(float(chosen.cut), color=_VERMILION, label=f"cut at {chosen.cut:.3g}")
    ax.set(xscale="log", xlabel="size of the response", ylabel="maxima")
    if ax.get_xlim()[1] < 100 * ax.get_xlim()[0]:  # too few powers of ten to label it by
        _plain_numbers(ax.xaxis)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def curves(
    curves: Curves,
    *,
    ax: Axes | None = None,
    spacing: Values = 1.0,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw edges or ridges at their sub-pixel positions, coloured by scale.

    Args:
        curves: From `detect_edges` or `detect_ridges`, for one signal.
        ax: Where to draw.
        spacing: The `spacing` that the curves were found with.
        colorbar: Whether to add a key to the scales.
        **style: Properties of the `matplotlib.collections.Collection`, such as `cmap`, `clim`
            or `linewidth`.

    Examples:
        >>> x = jscsp.models.edge((40, 48), 3.0)
        >>> ax = jscsp.plot.curves(jscsp.detect_edges(x, np.geomspace(1, 8, 13)))
        >>> picture = ax.imshow(x, cmap="gray")
    """
    mask = np.asarray(curves.mask)
    _check_one_result("curves", mask.ndim == curves.normal.shape[-1] <= 3)
    steps, curves = _steps(curves, spacing, mask.ndim), with_filtered_axes_last(curves)
    normal, sigma = np.asarray(curves.normal)[mask], np.asarray(curves.sigma)[mask]
    points = np.argwhere(mask) + np.asarray(curves.offset)[mask][:, None] * normal / steps
    ax = ax or pyplot.gca()
    if mask.ndim == 1:
        style = {"transform": ax.get_xaxis_transform(), **style}
    strokes = _strokes(points, normal * steps)
    return _lines(ax, strokes, sigma, "σ" if colorbar else "", steps, style)


def paths(
    paths: Paths,
    *,
    ax: Axes | None = None,
    spacing: Values = 1.0,
    color_by: str = "sigma",
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw traced edges or ridges, coloured by their width at each point or by their saliency.

    Args:
        paths: From `trace_edges` or `trace_ridges`.
        ax: Where to draw.
        spacing: The `spacing` that the paths were found with.
        color_by: `"sigma"` or `"saliency"`.
        colorbar: Whether to add a key to the colours.
        **style: Properties of the `matplotlib.collections.Collection`, such as `cmap`, `clim`
            or `linewidth`.

    Examples:
        >>> x = jscsp.models.ridge((64, 64), 2.0)
        >>> ax = jscsp.plot.paths(jscsp.trace_ridges(x, [1, 2, 4]))
        >>> picture = ax.imshow(x, cmap="gray")
    """
    ndim, path = paths.position.shape[1], np.asarray(paths.path)
    position = np.asarray(paths.position)[:, array_order(paths, ndim)]
    steps = _steps(paths, spacing, ndim)
    if choice("color_by", color_by, ("sigma", "saliency")) == "sigma":
        values, label = np.asarray(paths.sigma), "σ"
    else:
        values, label = np.asarray(paths.saliency)[path], "saliency"
    # A stroke from each point to the next; from a path's last, to its first or to itself.
    rows, last = np.arange(len(path)), np.diff(path, append=-1) != 0
    back = np.where(np.asarray(paths.closed)[path], np.searchsorted(path, path), rows)
    strokes = (position / steps)[np.stack([rows, np.where(last, back, rows + 1)], axis=1), _XY]
    return _lines(ax or pyplot.gca(), strokes, values, label if colorbar else "", steps, style)


def scale_response(
    x: Values,
    sigmas: Values,
    feature: FeatureLike = "laplacian",
    *,
    at: Values,
    ax: Axes | None = None,
    polarity: str = "both",
    gamma: float | None = None,
    label: str | None = None,
    **grid: Unpack[GridOptions],
) -> Axes:
    """Plot the normalised response at one point against scale, and mark the selected scale.

    Nothing is marked where `select_scale` finds no interior extremum.

    Args:
        x: The signal.
        sigmas: An increasing grid of scales.
        feature: A feature's name, or one of your own.
        at: The point: one integer index per axis of `x`.
        ax: Where to draw.
        polarity: Which extrema may be selected.
        gamma: The normalisation power, by default the feature's own.
        label: The curve's name in a legend.
        **grid: The shared options.

    Examples:
        >>> x = jscsp.models.blob(65, 3.0)
        >>> ax = jscsp.plot.scale_response(x, np.geomspace(3, 6, 5), at=32)
    """
    x = jnp.asarray(as_floats("x", x))
    point = np.atleast_1d(as_numbers("at", at))
    if point.shape != (x.ndim,):
        raise ValueError(f"at must be one index per axis of x ({x.ndim}), got shape {point.shape}")
    chosen = select_scale(x, sigmas, feature, at=point, polarity=polarity, gamma=gamma, **grid)
    levels = np.asarray(sigmas)
    # One level at a time, so that the memory needed does not grow with their number.
    values = [float(response(x, s, feature, gamma=gamma, **grid)[tuple(point)]) for s in levels]
    ax = ax or pyplot.gca()
    (line,) = ax.plot(levels, values, marker=".", label=label)
    if chosen.found:
        sigma, peak = float(chosen.sigma), float(chosen.response)
        ax.plot(sigma, peak, "o", color=line.get_color(), fillstyle="none", markersize=10)
        ax.annotate(f"σ = {sigma:.3g}", (sigma, peak), (10, -4), textcoords="offset points")
    name = feature.replace("_", " ") if isinstance(feature, str) else "response"
    ax.set(xscale="log", xlabel="σ", ylabel=f"normalised {name}")
    _plain_numbers(ax.xaxis)
    return ax


def kernels(
    sigma: float,
    order: int = 0,
    *,
    methods: MethodLike | Sequence[MethodLike] = tuple(METHODS),
    radius: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the kernels of several methods over the continuous Gaussian derivative.

    Args:
        sigma: The standard deviation, in samples.
        order: The order of the derivative.
        methods: The discretisations to show, as names or `Method`s.
        radius: How many samples to show on each side; by default all that are visible.
        ax: Where to draw.

    Examples:
        >>> ax = jscsp.plot.kernels(1.0, 2, methods=["discrete", "sampled"])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['continuous', 'discrete', 'sampled']
    """
    names = [methods] if isinstance(methods, MethodLike) else list(methods)
    if not names:
        raise ValueError("methods must name at least one method")
    if radius is None:
        whole = np.abs(kernel(sigma, order, method=names[0]))
        radius = len(whole) // 2 - int(np.argmax(whole >= _VISIBLE * whole.max())) + 1
    taps = {name: kernel(sigma, order, method=name, radius=radius) for name in names}
    ax = ax or pyplot.gca()
    if sigma > 0:
        # A narrow Gaussian needs points of its own to be drawn smoothly.
        dense = np.union1d(np.linspace(-radius, radius, 401), np.linspace(-5, 5, 201) * sigma)
        dense = dense[np.abs(dense) <= radius]
        values = gaussian.derivative(jnp.asarray(dense), jnp.asarray(float(sigma)), order)
        ax.plot(dense, values, color="0.4", linewidth=1, label="continuous")
    for name, values in taps.items():
        # A built-in method has the same colour in every plot, and a user's is black.
        row = [*METHODS, *taps].index(name) % len(_COLOURS)
        colour, label = (_COLOURS[row], name) if isinstance(name, str) else ("black", name.name)
        style: dict[str, Any] = {"color": colour, "fillstyle": "none", "label": label}
        ax.plot(np.arange(-radius, radius + 1), values, _MARKERS[row], **style)
    ax.set(xlabel="n", ylabel=f"kernel of order {order}, σ = {sigma:g}")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def _steps(result: Blobs | BlobFit | Curves | Paths, spacing: Values, ndim: int) -> np.ndarray:
    """The spacing of a detection, in array order."""
    return np.array(static_lengths("spacing", spacing, ndim))[array_order(result, ndim)]


def _check_one_result(name: str, drawable: bool) -> None:
    if not drawable:
        raise ValueError(
            f"{name} must come from one signal of 1 to 3 dimensions; index a batch first"
        )


def _strokes(points: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The (x, y) of both ends of a stroke through each point; all in sample indices."""
    if points.shape[1] == 1:
        return np.stack(np.broadcast_arrays(points, [0, 1]), axis=-1)
    centres = points[:, _XY]
    if points.shape[1] == 2:
        # Along the curve, from one side of the pixel to the other, so that the strokes join.
        half = normal * [1, -1] / (2 * np.abs(normal).max(axis=1, keepdims=True))
    else:
        half = np.array([0.01, 0])  # a dot: one normal does not give a direction in a volume
    return np.stack([centres - half, centres + half], axis=1)


def _lines(
    ax: Axes, strokes: np.ndarray, values: np.ndarray, label: str, steps: np.ndarray, style: dict
) -> Axes:
    """Add strokes coloured by their values, with a key if it has a label."""
    drawn = LineCollection(
        list(strokes),
        array=values,
        norm=LogNorm(values.min() / 1.05, values.max() * 1.05) if values.size else None,
        cmap="plasma",
        linewidth=1.2,
        capstyle="round",
    )
    drawn.set(**style)
    if label and values.size:
        key = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
        _plain_numbers(key.long_axis)
    return _overlay(ax, drawn, steps)


def _overlay(ax: Axes, drawn: Collection, steps: np.ndarray) -> Axes:
    """Add detections. Axes with a picture keep their view, and empty ones get that of `imshow`."""
    empty = not ax.has_data()
    ax.add_collection(drawn, autolim=not ax.images)
    if not ax.images:  # matplotlib does this by itself only from 3.11
        ax.autoscale_view(scaley=len(steps) > 1)
    if empty and len(steps) > 1:
        ax.set_aspect(steps[-2] / steps[-1])
        ax.yaxis.set_inverted(True)
    return ax


def _plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5 rather than in powers of ten."""
    low, high = axis.get_view_interval()
    wide = high > 5 * low
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
