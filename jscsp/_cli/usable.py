"""Which samples of a signal a detector or a fit may use."""

import dataclasses
from pathlib import Path
from typing import Any

import click
import numpy as np

from jscsp._cli.messages import FILE_ERRORS
from jscsp._cli.pieces import Pieces
from jscsp.io import read_image
from jscsp.io._lazy import Box, LazyArray


@dataclasses.dataclass(frozen=True)
class Usable:
    """The flags that leave samples out."""

    valid: np.ndarray | None
    skip_nan: bool
    saturation: float | None

    def mask(self, x: np.ndarray | Pieces, *, fitting: bool) -> Any:
        """True at the samples to use, on disk if `x` is; None for all of them."""
        ceiling = self.saturation if fitting else None
        if self.valid is None and not self.skip_nan and ceiling is None:
            return None
        data = x.data if isinstance(x, Pieces) else x
        if self.valid is not None and self.valid.shape not in (data.shape, data.shape[-2:]):
            raise ValueError(f"--valid has shape {self.valid.shape}, and the image {data.shape}")
        given = np.broadcast_to(True if self.valid is None else self.valid, data.shape)

        def read(box: Box) -> np.ndarray:
            mask = given[box]
            if self.skip_nan:
                mask = mask & np.isfinite(data[box])
            return mask if ceiling is None else mask & ~(data[box] >= ceiling)

        lazy = LazyArray(data.shape, np.dtype(bool), read)
        return lazy if isinstance(x, Pieces) else lazy[()]


def read_valid(path: Path | None) -> np.ndarray | None:
    """The mask in a file."""
    try:
        return None if path is None else np.asarray(read_image(path).data) != 0
    except FILE_ERRORS as error:
        raise click.UsageError(f"--valid {path}: {error}") from None
