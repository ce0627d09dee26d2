"""Which samples of a signal a detector or a fit may use."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jscsp._cli.pieces import Pieces
from jscsp._noise import PaddingWarning
from jscsp.io._lazy import Box, LazyArray


@dataclasses.dataclass(frozen=True)
class Usable:
    """The flags that leave samples out. `valid` has the shape of the signal."""

    skip_nan: bool
    saturation: float | None = None
    valid: np.ndarray | None = None

    def mask(self, x: np.ndarray | Pieces, *, fitting: bool) -> Any:
        """True at the samples to use, on disk if `x` is; None for all of them."""
        ceiling = self.saturation if fitting else None
        if self.valid is None and not self.skip_nan and ceiling is None:
            return None
        data = x.data if isinstance(x, Pieces) else x
        given = np.broadcast_to(True if self.valid is None else self.valid, data.shape)

        def read(box: Box) -> np.ndarray:
            mask = given[box]
            if self.skip_nan:
                mask = mask & np.isfinite(data[box])
            return mask if ceiling is None else mask & ~(data[box] >= ceiling)

        lazy = LazyArray(data.shape, np.dtype(bool), read)
        return lazy if isinstance(x, Pieces) else lazy[()]


@contextlib.contextmanager
def padding_noted(notes: set[str]) -> Iterator[None]:
    """Turn the library's warning of padding into a note that names the command's own remedy."""
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *rest: Any) -> None:
        if category is not PaddingWarning:
            return show(message, category, *rest)
        found = str(message).partition(";")[0].replace("x has", "it has")
        return notes.add(f"{found}; leave it out with a mask, --valid")

    with warnings.catch_warnings(action="always", category=PaddingWarning):
        warnings.showwarning = note  # type: ignore[assignment]
        yield
