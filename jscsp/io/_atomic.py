"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` if the block ends without an error."""
    if Path(path).exists() and not Path(path).is_file():
        # A device or a pipe is written to, never replaced.
        with _named(path, path), Path(path).open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".jscsp-{secrets.token_hex(8)}.partial")
    try:
        with _named(path, partial):
            with partial.open("xb") as stream, _with_cause(stream):
                if target.exists():
                    shutil.copymode(target, partial)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def _named(path: str | os.PathLike[str], written: str | os.PathLike[str]) -> Iterator[None]:
    """Give an error in writing the name that the user knows."""
    try:
        yield
    except OSError as error:
        if error.filename not in (None, str(written)):
            raise
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


@contextlib.contextmanager
def _with_cause(stream: BinaryIO) -> Iterator[None]:
    """NumPy says only that it wrote too few bytes. Writing more makes the system say why."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            stream.seek(0, os.SEEK_END)
            stream.write(bytes(2**20))
        raise
