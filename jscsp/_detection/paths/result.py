"""`Paths`, the result of `trace_edges` and `trace_ridges`."""

import dataclasses

import jax
import numpy as np


def _no_rows() -> jax.Array:
    return jax.device_put(np.zeros(0, np.int32))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths:
    """Edges or ridges as K paths of P points in all. Lengths are in the units of `spacing`.

    The most salient path comes first. Its points follow one another, about a sample apart. A path
    ends where it meets others, so a crossing has four.

    Attributes:
        position: The points, of shape `(P, D)`.
        sigma: The width at each point. It is corrected as `calibrate=True` corrects that of
            `Curves`, but stays within `sigmas`.
        response: The normalised response at each point, with its sign.
        path: The number of each point's path.
        saliency: For each path, the integral of the size of the response along it.
        length: The length of each path, with a closed one's step back to its first point.
        mean_sigma: The mean width of each path.
        closed: Whether a path is a ring without a junction.
        ends: The junction at the first and the last point of each path, of shape `(K, 2)`; -1 at
            a free end.
        junctions: The position of each junction, of shape `(J, D)`.
        component: For each path, the number of the connected piece that it is part of.
        fibre: For each path, the number of its fibre: a run of paths that continue one another
            straight through junctions.
        fibre_length: The length of each fibre.
        filtered_axes: The `axes` that were given, if they were not in array order.
    """

    position: jax.Array
    sigma: jax.Array
    response: jax.Array
    path: jax.Array
    saliency: jax.Array
    length: jax.Array
    mean_sigma: jax.Array
    closed: jax.Array
    ends: jax.Array
    junctions: jax.Array
    component: jax.Array = dataclasses.field(default_factory=_no_rows)
    fibre: jax.Array = dataclasses.field(default_factory=_no_rows)
    fibre_length: jax.Array = dataclasses.field(default_factory=_no_rows)
    filtered_axes: tuple[int, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    def split(self, values: jax.Array | np.ndarray) -> list[np.ndarray]:
        """A field of the points, such as `position`, as one NumPy array for each path."""
        counts = np.bincount(np.asarray(self.path))
        return np.split(np.asarray(values), np.cumsum(counts))[:-1]

    def lines(self) -> list[np.ndarray]:
        """The positions of each path, ready to draw: a closed one ends with its first again."""
        paths = zip(self.split(self.position), np.asarray(self.closed), strict=True)
        return [np.vstack([line, line[: int(closed)]]) for line, closed in paths]
