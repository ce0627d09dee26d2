"""The public `trace_edges` and `trace_ridges`."""

from collections.abc import Callable
from typing import Unpack

import numpy as np

from jscsp._arguments.checks import AnyArray, Values, as_floats, choice, is_traced, real_number
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._detection.curves.geometry import Structure, edges, ridges
from jscsp._detection.curves.noise import measure_noise
from jscsp._detection.curves.search import fill_masked, make_request
from jscsp._detection.options import is_automatic
from jscsp._detection.paths.result import Paths
from jscsp._scale_space.grid import GridOptions, parse_grid
from jscsp._scale_space.holes import parse_mask


@takes_arrays
@on_whole_arrays
def trace_edges(
    x: Values,
    sigmas: Values,
    *,
    min_saliency: float | str = "auto",
    min_snr: float | None = None,
    mask: Values | None = None,
    **grid: Unpack[GridOptions],
) -> Paths:
    """The edges of an image as paths, each point with the width of its blur.

    The points are found as in `detect_edges`, and weighed against the noise at their scale. They
    are linked across changes of scale and short gaps, and meet at junctions. The size of the result
    depends on the data, so this function cannot run under `jit`, `vmap` or `grad`.

    Args:
        x: One real image.
        sigmas: At least three increasing widths, in the units of `spacing`.
        min_saliency: The least saliency of a path. `"auto"` keeps the curves that the image's
            noise and texture would not make.
        min_snr: Link only points that stand this many deviations out of the noise. Points under
            1.8 are never linked.
        mask: True at the samples to use. What lies under False has no effect.
        **grid: The shared options.

    Examples:
        >>> disc = np.hypot(*np.indices((64, 64)) - 31.5) < 20
        >>> paths = jscsp.trace_edges(disc, [1, 2, 4])
        >>> print(paths.closed, round(float(paths.length[0]) / (2 * np.pi)))
        [ True] 20
    """
    from jscsp._detection.paths import link  # which imports SciPy's graphs, and that is slow

    least_saliency, least_snr = _parse_bounds(min_saliency, min_snr, (x, sigmas, mask))
    x = as_floats("x", x)
    check_signal(x, mask, edges, grid)
    request = make_request(x, sigmas, edges, grid, mask=mask, for_paths=True)
    request = fill_masked(request)
    noise = measure_noise(request)
    points, index, strength = link.find_points(request, noise, least_snr)
    chains, junction = link.link_points(points, index, strength, least_saliency)
    return link.measure_paths(chains, junction, request)


@takes_arrays
@on_whole_arrays
def trace_ridges(
    x: Values,
    sigmas: Values,
    *,
    polarity: str = "bright",
    min_saliency: float | str = "auto",
    min_snr: float | None = None,
    mask: Values | None = None,
    aspect: Values | None = None,
    **grid: Unpack[GridOptions],
) -> Paths:
    """The ridges of an image, or the centre lines of tubes in a volume, as paths.

    The points are found as in `detect_ridges`, and weighed against the noise at their scale. They
    are linked across changes of scale and short gaps, and meet at junctions. The size of the result
    depends on the data, so this function cannot run under `jit`, `vmap` or `grad`.

    Args:
        x: One real image or volume.
        sigmas: At least three increasing widths, in the units of `spacing`.
        polarity: `"bright"`, `"dark"` or `"both"`. Bright ridges have a negative response.
        min_saliency: The least saliency of a path. `"auto"` keeps the curves that the signal's
            noise and texture would not make.
        min_snr: Link only points that stand this many deviations out of the noise. Points under
            1.8 are never linked.
        mask: True at the samples to use. What lies under False has no effect.
        aspect: One factor for each filtered axis, along which a tube is that many `sigma` wide.
        **grid: The shared options.

    Examples:
        >>> line = jscsp.models.ridge((64, 64), 2.0)
        >>> paths = jscsp.trace_ridges(line + line.T, [1, 2, 4])
        >>> print(len(paths.length), len(paths.junctions), round(float(paths.length.sum())))
        4 1 126
    """
    from jscsp._detection.paths import link  # which imports SciPy's graphs, and that is slow

    choice("polarity", polarity, ("bright", "dark", "both"))
    least_saliency, least_snr = _parse_bounds(min_saliency, min_snr, (x, sigmas, mask))
    x = as_floats("x", x)
    check_signal(x, mask, ridges, grid)
    request = make_request(
        x, sigmas, ridges, grid, mask=mask, polarity=polarity, aspect=aspect, for_paths=True
    )
    request = fill_masked(request)
    noise = measure_noise(request)
    points, index, strength = link.find_points(request, noise, least_snr)
    chains, junction = link.link_points(points, index, strength, least_saliency)
    return link.measure_paths(chains, junction, request)


def _parse_bounds(
    min_saliency: float | str, min_snr: float | None, arrays: tuple[Values | None, ...]
) -> tuple[float | None, float]:
    """Check `min_saliency` and `min_snr`, in a call whose other arrays must not be traced."""
    if is_traced(arrays):
        raise TypeError(
            "the number of paths depends on the data, so tracing cannot run under jit, vmap or "
            "grad; detect_edges and detect_ridges can"
        )
    least_saliency = parse_saliency(min_saliency)
    return least_saliency, 0 if min_snr is None else real_number("min_snr", min_snr, low=0)


def parse_saliency(value: float | str) -> float | None:
    """Check `min_saliency`. The result is None for `"auto"`."""
    return None if is_automatic(value, "min_saliency") else real_number("min_saliency", value, 0)


def check_signal(
    x: AnyArray, mask: Values | None, kind: Callable[[int], Structure], options: GridOptions
) -> None:
    """Refuse all but one finite image, or for ridges one finite volume."""
    grid = parse_grid(x, options)
    if any(length != 1 for axis, length in enumerate(x.shape) if axis not in grid.axes):
        raise ValueError(
            f"paths are traced in one signal at a time, but axes={grid.axes} leaves a batch in "
            f"x of shape {x.shape}; loop over it, or pick one channel"
        )
    ndim = len(grid.thick_axes(x))
    if kind is edges and ndim == 3:
        raise ValueError(
            f"the edges of a volume are surfaces, not paths; x has shape {x.shape}. "
            "Use detect_edges, or trace one slice or channel"
        )
    if ndim not in (2, 3):
        raise ValueError(f"paths need an image or a volume, got x of shape {x.shape}")
    unknown = ~np.isfinite(np.asarray(x))
    if mask is not None:
        unknown &= np.asarray(parse_mask(mask, x))
    if unknown.any():
        raise ValueError(
            f"x is not finite at {unknown.sum()} samples, which would break the paths near them; "
            "pass mask=np.isfinite(x)"
        )
