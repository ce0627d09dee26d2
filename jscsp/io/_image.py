"""An array with the meaning of its axes."""

import dataclasses

import numpy as np

from jscsp._checks import as_numbers

SPATIAL = "ZYX"


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """The samples of an image file, and what the file says about them.

    Attributes:
        data: The samples, in the file's own dtype and range.
        axes: One letter per axis of `data`: `Z`, `Y` and `X` for space, `T` for time, `C` for
            separate channels, `S` for red, green and blue, and `Q` where the file does not say.
        spacing: The sample distance along each spatial axis, in array order. None if the file
            gives none; NaN, which every filter refuses, for one that is left out or unreadable.
        unit: The unit of `spacing`, such as `"um"`, if it is known.

    Examples:
        >>> image = jscsp.io.Image(np.ones((2, 5, 8, 8)), "TZYX", spacing=(2, 0.5, 0.5), unit="um")
        >>> image.spatial_axes
        (1, 2, 3)
    """

    data: np.ndarray
    axes: str
    spacing: tuple[float, ...] | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        is_on_disk = isinstance(self.data, np.memmap)  # a copy of which may not fit in memory
        data = self.data if is_on_disk else as_numbers("data", self.data)
        object.__setattr__(self, "data", np.asarray(data))
        check_samples(self.data.shape, self.data.dtype)
        check_axes(self.axes, self.data.shape)
        check_colours(self.axes, self.data.shape)
        if self.spacing is not None:
            sizes = np.asarray(self.spacing, float)
            if sizes.shape != (len(self.spatial_axes),) or np.any((sizes <= 0) | np.isinf(sizes)):
                raise ValueError(
                    f"spacing must be one positive length per spatial axis of {self.axes!r}, "
                    f"got {self.spacing}"
                )
            object.__setattr__(self, "spacing", tuple(sizes.tolist()))

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """The indices of `Z`, `Y` and `X`: what a filter takes as its `axes`."""
        return tuple(index for index, letter in enumerate(self.axes) if letter in SPATIAL)


def check_samples(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is no image."""
    if dtype.kind not in "biuf":
        raise ValueError(f"an image holds real numbers, but this holds {dtype}")
    if not shape or 0 in shape:
        raise ValueError(f"an image has at least one axis and one sample, but this is {shape}")


def check_axes(axes: str, shape: tuple[int, ...]) -> None:
    """Refuse letters that do not describe this shape."""
    known = axes.replace("Q", "")
    if len(axes) != len(shape) or len(set(known) & set("TCZYXS")) != len(known):
        raise ValueError(
            f"axes must be one of the letters T, C, Z, Y, X, S per axis of shape {shape}, "
            f"each at most once; got {axes!r}"
        )


def check_colours(axes: str, shape: tuple[int, ...]) -> None:
    """Refuse an axis of colours that has not three."""
    if "S" in axes and shape[axes.index("S")] != 3:
        raise ValueError(
            f"axis S is red, green and blue, but axes {axes!r} has shape {shape}; "
            "C stands for any other channels"
        )


def bare_axes(ndim: int) -> str:
    """The axes of an array without metadata. A third could be colour, depth or time."""
    return {1: "X", 2: "YX"}.get(ndim, "Q" * ndim)
