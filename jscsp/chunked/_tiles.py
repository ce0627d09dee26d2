"""Reading the tiles of a stored array, and working on them with Dask."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import dask
import dask.array as da
import jax
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.inputs import check_extras
from jscsp._arguments.installation import enable_x64
from jscsp._arguments.limits import MAX_CHUNKS, check_limit
from jscsp._runtime import Halo, Part, Span, Tile, cut_axis, every_tile

Result = TypeVar("Result")
Chunks = int | str | Sequence[int | str | Sequence[int] | None] | Mapping[int, int | str] | None

# A tile's own part is at least this many overlaps long, or most of the work would be repeated.
_LEAST_OVERLAPS = 3
# Results are merged in a tree with so many branches, so that few of them wait in memory.
_MERGED_AT_ONCE = 8
_BYTES_AT_ONCE = 2**20  # written to a temporary file


class StoredArray(Protocol):
    """An array that reads on slicing, as those of Dask, Zarr, xarray and NumPy do."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> Any: ...
    def __getitem__(self, index: Any, /) -> Any: ...


class Settings(NamedTuple):
    """The caller's settings of JAX, which a worker's thread or process does not share."""

    x64: bool
    device: tuple[str, int] | None  # the platform and the number of the default one

    @classmethod
    def now(cls) -> "Settings":
        """Those in force."""
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
        return cls(checks.default_float() == np.float64, device and (device.platform, device.id))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Put them in force. A worker that lacks the device keeps its own."""
        own = []
        if self.device is not None:
            with contextlib.suppress(RuntimeError):  # it has no such platform
                own = [
                    d for d in jax.local_devices(backend=self.device[0]) if d.id == self.device[1]
                ]
        with enable_x64(self.x64), jax.default_device(own[0]) if own else contextlib.nullcontext():
            yield


def as_stored(x: Any) -> StoredArray:
    """The array inside an xarray, or else `x`; refused if it carries a mask."""
    if hasattr(x, "dims") and dask.is_dask_collection(x):  # else `data` would read the whole file
        x = x.data
    if not hasattr(x, "shape") or not hasattr(x, "dtype"):
        raise TypeError(f"x must be a Dask, Zarr or NumPy array, got {type(x).__name__}")
    check_extras("x", x)
    return x


def as_stored_mask(mask: StoredArray, shape: tuple[int, ...]) -> StoredArray:
    """Check a mask that is stored like a signal of this shape."""
    mask = as_stored(mask)
    if mask.dtype != bool:
        raise TypeError(f"mask must be boolean, True where x is valid; got {mask.dtype}")
    if mask.shape != shape:
        raise ValueError(f"mask must have the shape of x, {shape}; got {mask.shape}")
    return mask


def stand_in(x: StoredArray) -> np.ndarray:
    """An array that takes no memory, with the shape of `x` and the dtype we compute it in."""
    if not all(length > 0 for length in x.shape):
        raise ValueError(f"x must have known lengths above 0, got shape {x.shape}")
    return np.broadcast_to(
        checks.as_floats("x", np.zeros((), x.dtype), allow_complex=True), x.shape
    )


def cut(x: StoredArray, halos: Sequence[Halo], chunks: Chunks) -> list[list[Span]]:
    """The spans along each axis of `x`, given the overlap along each filtered one."""
    overlaps = {halo.axis: int(halo.width) for halo in halos}
    wrapped = {halo.axis for halo in halos if halo.mode == "wrap"}
    stored = getattr(x, "chunks", None) if chunks is None else None
    sizes = _chunk_lengths(x, stored or ("16 MiB" if chunks is None else chunks))
    if chunks is None:
        sizes = [
            n * max(1, -(-_LEAST_OVERLAPS * overlaps.get(a, 0) // n)) for a, n in enumerate(sizes)
        ]
    count = math.prod(-(-length // size) for length, size in zip(x.shape, sizes, strict=True))
    check_limit("the number of chunks", count, MAX_CHUNKS, "make `chunks` larger")
    return [
        cut_axis(length, size, overlaps.get(axis, 0), wraps=axis in wrapped)
        for axis, (length, size) in enumerate(zip(x.shape, sizes, strict=True))
    ]


def read_later(x: StoredArray, spans: list[list[Span]]) -> list[Any]:
    """A delayed read of every tile."""
    if isinstance(x, da.Array):
        # Optimised one by one, each tile would get its own copy of the work on the source.
        pieces = (_read(x, tile).rechunk(-1) for tile in every_tile(spans))
        return [piece.to_delayed(optimize_graph=False).item() for piece in pieces]
    # Straight from the store: chunks shared between tasks would pile up in memory.
    source = opaque(x)
    return [dask.delayed(_read)(source, opaque(tile)) for tile in every_tile(spans)]


def reduce_tiles(
    stored: Sequence[StoredArray],
    spans: list[list[Span]],
    axes: Sequence[int],
    function: Callable[[Part], Result],
    merge: Callable[[list[Result]], Result],
) -> Result:
    """Compute a function of each tile, and merge lists of the results until one is left.

    `stored` holds a signal, and its mask if it has one. The tiles keep only these `axes`, so all
    the others must have length 1.
    """
    task = opaque(functools.partial(_on_tile, function, axes, Settings.now()))
    parts = list(map(task, map(opaque, every_tile(spans)), *(read_later(x, spans) for x in stored)))
    while len(parts) > 1:
        groups = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [opaque(merge)(parts[k : k + _MERGED_AT_ONCE]) for k in groups]
    return parts[0].compute()


def _on_tile(
    function: Callable[[Part], Any],
    axes: Sequence[int],
    settings: Settings,
    tile: Tile,
    data: np.ndarray,
    valid: np.ndarray | None = None,
) -> Any:
    start, stop, *own = np.transpose(tile)[:, axes]
    with settings.applied():
        arrays = (checks.as_floats("x", data), valid)
        x, valid = jax.tree.map(lambda array: np.reshape(np.asarray(array), stop - start), arrays)
        return function(Part(x, valid, start, np.stack(own)))


def on_disk(shape: Sequence[int], dtype: np.dtype, folder: Path | None = None) -> np.memmap:
    """Zeros in a temporary file, which goes when the array does."""
    with tempfile.TemporaryFile(dir=folder) as stream:
        for _ in range(-(-math.prod(shape) * dtype.itemsize // _BYTES_AT_ONCE)):
            # A full disk is an error here, but would be a crash in a map.
            stream.write(bytes(_BYTES_AT_ONCE))
        stream.flush()
        return np.memmap(stream, dtype, shape=tuple(shape))


def opaque(value: object) -> Any:
    """An argument that Dask hands over as it is, without looking for tasks in it."""
    return dask.delayed(value, traverse=False)


def _chunk_lengths(x: StoredArray, chunks: Any) -> list[int]:
    """One length for each axis, as Dask reads `chunks`; of a list of lengths, the longest."""
    ndim, shape = len(x.shape), tuple(x.shape)
    if isinstance(chunks, Mapping):
        axes = (
            axis % ndim
            for axis in checks.whole_numbers("the keys of chunks", [*chunks], -ndim, ndim - 1)
        )
        named = dict(zip(axes, chunks.values(), strict=True))
        chunks = [named.get(axis) for axis in range(ndim)]
    listed = list(chunks) if np.iterable(chunks) and not isinstance(chunks, str) else [chunks]
    if len(listed) not in (1, ndim):
        raise ValueError(f"chunks must be one length, or one for each axis of x; got {chunks}")

    def length(given: Any, whole: int) -> int | str:
        given = max(given) if np.ndim(given) else whole if given in (None, -1) else given
        return given if isinstance(given, str) else checks.whole_number("chunks", given, low=1)

    sizes: Any = tuple(map(length, listed * (ndim // len(listed)), shape))
    if any(isinstance(size, str) for size in sizes):
        sizes = map(
            max, da.core.normalize_chunks(sizes, shape, dtype=np.result_type(x.dtype, "f4"))
        )
    return list(sizes)


def _read(x: StoredArray, tile: Tile, chosen: tuple[slice, ...] = ()) -> Any:
    """The tile, in up to two pieces along each axis where it wraps around."""
    axis = len(chosen)
    if axis == len(tile):
        return x[chosen] if isinstance(x, da.Array) else checks.as_numbers("x", x[chosen])
    length = x.shape[axis]
    start = tile[axis].start % length
    stop = start + tile[axis].stop - tile[axis].start
    inside = _read(x, tile, (*chosen, slice(start, stop)))
    if stop <= length:
        return inside
    return np.concatenate([inside, _read(x, tile, (*chosen, slice(0, stop - length)))], axis)
