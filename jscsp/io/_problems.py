"""One kind of error for whatever is wrong with a file."""

import contextlib
import os
from collections.abc import Iterator

from jscsp.io._stored import SeveralImagesError


@contextlib.contextmanager
def explained(name: str | os.PathLike[str]) -> Iterator[None]:
    """Turn what a reader raises into a `ValueError` that names the file and the cause."""
    try:
        yield
    except (MemoryError, ModuleNotFoundError):
        raise
    except SeveralImagesError as error:
        error.args = (f"{name}: {error}",)
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        # Decoders meet damage with any exception at all; only ours explain themselves.
        reason = error if type(error) is ValueError else f"damaged or truncated ({error})"
        raise ValueError(f"{name}: {reason}") from error
