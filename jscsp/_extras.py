"""Imports of optional dependencies, with the remedy in the error."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap imports so that a missing package names the extra that brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is not installed; it comes with jscsp's {extra!r} extra: "
            f'run pip install ".[{extra}]" in a clone of jscsp',
            name=error.name,
        ) from None
