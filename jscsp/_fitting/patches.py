"""The arguments that all fits of patches share, and the patch of samples round each start.

A `Scene` holds the signals and a row for each start. Lengths are in samples, until the results are
put into the units of the spacing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, PyTree, Values, is_traced, namespace
from jscsp._arguments.limits import MAX_BLOB_AXES, MAX_ROWS, MAX_SIGMA, check_bytes, check_limit
from jscsp._runtime import Batches, Shape, cut_patches, is_transformed, numpy_or_jit, plan_batches
from jscsp._scale_space.grid import parse_grid
from jscsp._scale_space.holes import parse_mask
from jscsp._scale_space.plan import filtered_last

Result = TypeVar("Result")

_MAX_POSITION = 2**24  # beyond it, float32 skips whole samples
# A patch reaches 4σ + 2 samples, far enough to see the background on both sides of a structure.
# Just under 2 keeps rounding from deciding the size when 4σ is whole.
PATCH_SIGMAS, PATCH_MARGIN = 4, 1.999


class Scene(NamedTuple):
    """The checked arguments of a fit.

    Attributes:
        image: The signals, one after another along a first axis, with only the `kept` axes.
        frame: For each row, the number of its signal.
        centres: For each row, its starting position along every one of the user's `axes`.
        given: The shape of the rows as the user gave them, which broadcasts to `rows`.
        rows: The shape of the rows in the result.
        steps: The spacing along each of `axes`.
        kept: Which of `axes` are fitted. One of a single sample says nothing, and is left out.
    """

    image: AnyArray
    mask: AnyArray | None
    gain: np.ndarray | None
    frame: np.ndarray
    centres: AnyArray
    given: Shape
    rows: Shape
    axes: tuple[int, ...]
    steps: np.ndarray
    kept: list[int]

    def per_row(self, values: AnyArray) -> AnyArray:
        """An argument whose leading axes are `given`, with one leading axis for all the rows."""
        trailing = values.shape[len(self.given) :]
        whole = namespace(values).broadcast_to(values, self.rows + trailing)
        return whole.reshape(len(self.frame), *trailing)

    def with_all_axes(self, vectors: AnyArray, others: AnyArray | float = 0) -> AnyArray:
        """Vectors along the `kept` axes, with `others` as their remaining components."""
        is_kept = np.isin(np.arange(len(self.axes)), self.kept)
        column = np.maximum(np.cumsum(is_kept) - 1, 0)
        is_kept = is_kept.reshape(*[1] * (vectors.ndim - 1), -1)
        return namespace(vectors, others).where(is_kept, vectors[..., column], others)

    def as_result(self, table: PyTree) -> PyTree:
        """A table as JAX arrays, whose leading axes are `rows`."""
        table = jax.tree.map(lambda field: field.reshape(self.rows + field.shape[1:]), table)
        # In a plain call, `jnp.asarray` would compile a program for each number of rows.
        return jax.tree.map(jnp.asarray, table) if is_transformed(table) else jax.device_put(table)


class Place(NamedTuple):
    """Where each fit starts, and how far its patch reaches from the nearest sample."""

    frame: AnyArray
    position: AnyArray
    half_width: AnyArray


class Region(NamedTuple):
    """Where each patch lies. The patches of a batch share a shape, and `windows` trim each."""

    place: Place
    corner: AnyArray  # the frame, then the index of the patch's first sample
    windows: tuple[AnyArray, ...]  # 1 within the half-width and else 0, along each axis
    offsets: tuple[AnyArray, ...]  # of the samples from the starting position, along each axis


class Patches(NamedTuple):
    """The patches of all the rows, and the batches in which they are visited."""

    place: Place
    batches: Batches

    def map(
        self,
        function: Callable[..., Result],
        images: PyTree,
        rows: PyTree,
        active: AnyArray,
        old: Result,
    ) -> Result:
        """`old`, with its active rows from `function(region, patches of images, rows, counts)`."""
        images = self.batches.signals(images)

        def of_batch(shape: Shape, batch: tuple[Place, PyTree], counts: AnyArray) -> Result:
            return function(*_cut(images, batch[0], shape), batch[1], counts)

        return self.batches.map(of_batch, (self.place, rows), active, old)


def parse_scene(
    x: Values,
    position: Values,
    mask: Values | None,
    gain: float | None,
    axes: int | Sequence[int] | None,
    spacing: Values,
    *,
    keeps_thin_axes: bool = False,
) -> Scene:
    """Check the signals and the starting positions."""
    x = checks.as_floats("x", x)
    grid = parse_grid(x, {"axes": axes, "spacing": spacing})
    lengths, steps = grid.lengths(x), np.array(grid.spacing)
    if max(lengths) > _MAX_POSITION and x.dtype == np.float32:
        raise ValueError(
            f"x has an axis of {max(lengths)} samples, too long for float32 positions; "
            "split it, or use float64"
        )
    check_bytes("x", x.shape, x.dtype, "crop it", traced=is_traced(x))
    kept = [k for k, length in enumerate(lengths) if length != 1 or keeps_thin_axes] or [0]
    check_limit("the number of axes", len(kept), MAX_BLOB_AXES, "pass `axes`")
    batch = tuple(length for axis, length in enumerate(x.shape) if axis not in grid.axes)
    shape = (int(np.prod(batch)), *(lengths[k] for k in kept))
    images = x, None if mask is None else parse_mask(mask, x)
    image, valid = jax.tree.map(lambda y: filtered_last(y, grid.axes).reshape(shape), images)

    given = as_start("position", position, x.dtype)
    given = given.reshape(0, grid.ndim) if given.shape == (0,) else given
    if given.shape[-1:] != (grid.ndim,) or (batch and given.ndim < 2):
        raise ValueError(
            f"position must have shape (N, {grid.ndim}) for x of shape {x.shape}, got "
            f"{given.shape}; `axes` says which axes a position runs along"
        )
    rows = (*batch, given.shape[-2]) if batch else given.shape[:-1]
    checks.check_broadcasts("position", given.shape, (*rows, grid.ndim))
    count = int(np.prod(rows))
    check_limit("the number of positions", count, MAX_ROWS, "fit them in parts")
    if count and not x.size:
        raise ValueError(f"x has no samples to fit, got shape {x.shape}")
    frame = np.arange(count, dtype=np.int32) // np.int32(max(count // max(shape[0], 1), 1))
    photon = None if gain is None else _as_gain(gain, x.dtype)
    scene = Scene(
        image, valid, photon, frame, given, given.shape[:-1], rows, grid.axes, steps, kept
    )
    return scene._replace(centres=scene.per_row(given) / steps.astype(x.dtype)[None])


def starting_widths(
    sigma: Values, given: Shape, dtype: np.dtype, steps: np.ndarray, per_axis: bool
) -> AnyArray:
    """The user's `sigma`, checked and in samples: `(*given, D)`, NaN where no fit can start."""
    widths = as_start("sigma", sigma, dtype)
    xp, full_shape = namespace(widths), (*given, len(steps))
    if widths.shape in ((), given):
        widths = xp.broadcast_to(widths[..., None], full_shape)
    elif not (per_axis and widths.shape == full_shape):
        raise ValueError(
            f"sigma must be a scalar or of shape {given}, or {full_shape} for blobs with "
            f"per_axis=True; got shape {widths.shape}"
        )
    if xp is np:
        # One bad width fails its own row, but if all are bad the caller has made a mistake.
        finite = widths[np.isfinite(widths)]
        if not np.any((finite > 0) & (finite <= MAX_SIGMA * steps.min())):
            checks.as_scales("sigma", finite, positive=True)
            checks.check_sigma_limit("sigma", finite.max(initial=0) / steps.min())
    widths = widths / np.broadcast_to(steps.astype(dtype), full_shape)
    return xp.where((widths > 0) & (widths <= MAX_SIGMA), widths, np.nan)


def bounded_widths(
    scene: Scene, widths: AnyArray, max_sigma: Values | None
) -> tuple[AnyArray, np.ndarray]:
    """The widths along the kept axes, checked against `max_sigma`, and a known bound on each.

    Traced widths all have the bound `max_sigma`, and become NaN if they exceed it.
    """
    widths, steps = widths[:, scene.kept], scene.steps[scene.kept]
    if max_sigma is not None:
        bound = np.array(checks.static_lengths("max_sigma", max_sigma, len(scene.steps)))
        checks.check_sigma_limit("max_sigma", max(bound[scene.kept] / steps))
        # A width that was computed to equal the bound may have been rounded up.
        limit = (bound[scene.kept] / steps * (1 + 1e-6)).astype(widths.dtype)
        too_wide = widths > limit[None]
        if is_traced(widths):
            return jnp.where(too_wide, np.nan, widths), np.broadcast_to(limit, widths.shape)
        if too_wide.any():
            raise ValueError(
                f"sigma is {(widths * steps)[too_wide].max():g}, above "
                f"max_sigma={max_sigma}; raise max_sigma or leave it out"
            )
    if not isinstance(widths, np.ndarray):
        raise ValueError(
            "a traced sigma cannot set the size of the patches; pass max_sigma, "
            "a bound on the starting widths"
        )
    return widths, widths


def place_patches(
    scene: Scene, half_width: AnyArray, bound: np.ndarray, *others: PyTree, needs_jax: bool = True
) -> tuple[Patches, AnyArray]:
    """The patches, and which rows can start: they are finite, and their patch meets the signal.

    `bound` is at least `half_width`, and known. The rows that cannot start are filled with ones,
    which are harmless to compute with. `others` are any further arrays that the fits will read.
    """
    xp, centres, shape = namespace(scene.centres, half_width), scene.centres, scene.image.shape[1:]
    centres = centres[:, scene.kept]
    usable = xp.all(_distance_outside(centres, shape) < half_width, axis=1)
    place = Place(scene.frame, *(xp.where(usable[:, None], y, 1) for y in (centres, half_width)))
    traced = is_transformed(scene.image, scene.mask, place, others)
    if traced:  # the compiled loops look rows up by traced indices, which NumPy cannot do
        place, usable = jax.tree.map(jnp.asarray, (place, usable))
    return Patches(place, plan_batches(bound, shape, traced=traced, needs_jax=needs_jax)), usable


@numpy_or_jit(2)
def _cut(images: PyTree, place: Place, shape: Shape) -> tuple[Region, PyTree]:
    """A program of its own, so that the much larger one that fits needs no image's shape."""
    region = region_round(place, shape, jax.tree.leaves(images)[0].shape[1:])
    return region, jax.tree.map(lambda image: cut_patches(image, region.corner, shape), images)


def region_round(place: Place, shape: Shape, signal_shape: Shape) -> Region:
    """The regions of a batch. One that would cross the border is moved inside; none is padded."""
    xp, position = namespace(place), place.position
    corner, windows, offsets = [place.frame], [], []
    for axis, size in enumerate(shape):
        centre = xp.round(position[:, axis, None])
        first = xp.clip(centre - size // 2, 0, signal_shape[axis] - size)
        index = first + np.arange(size, dtype=position.dtype)[None]
        corner.append(first[:, 0].astype(np.int32))
        is_within = xp.abs(index - centre) <= place.half_width[:, axis, None]
        windows.append(is_within.astype(position.dtype))
        offsets.append(index - position[:, axis, None])
    return Region(place, xp.stack(corner, axis=1), tuple(windows), tuple(offsets))


def check_placed(centres: AnyArray, widths: AnyArray, shape: Shape, steps: np.ndarray) -> None:
    """Raise if every start is over 2σ + 1 outside the signal: a mistake in units or axis order."""
    if is_traced((centres, widths)):
        return
    given = np.isfinite(centres).all(axis=1)
    is_outside = _distance_outside(centres, shape) > 2 * widths + 1
    if given.any() and is_outside[given].any(axis=1).all():
        raise ValueError(
            f"position {(centres * steps)[given][0].tolist()} is outside x, of shape {shape} and "
            f"spacing {steps.tolist()}; positions follow array order, in the units of spacing"
        )


def as_start(name: str, value: Values, dtype: np.dtype) -> AnyArray:
    """`value` without a gradient, since a minimum does not depend on its start; NumPy if known."""
    array = checks.as_floats(name, value)
    return checks.held_fixed(array.astype(dtype)) if is_traced(array) else np.asarray(array, dtype)


def _as_gain(gain: float, dtype: np.dtype) -> np.ndarray:
    if checks.real_number("gain", gain, high=float(np.finfo(dtype).max)) < np.finfo(dtype).tiny:
        raise ValueError(f"gain must be > 0, the value of one photon in x; got {gain}")
    return np.array(gain, dtype)


def _distance_outside(centres: AnyArray, shape: Shape) -> AnyArray:
    """How far each centre lies beyond the first or last sample of each axis; negative inside."""
    return namespace(centres).maximum(-centres, centres - np.array([shape], centres.dtype) + 1)
