"""Everything that goes to stderr."""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from tqdm import tqdm

# What one bad file can cause. Anything else is a bug, and keeps its traceback.
FILE_ERRORS = (OSError, ValueError, TypeError, MemoryError, jax.errors.JaxRuntimeError)


def say(message: str) -> None:
    """Print one line above the progress bar, whatever characters a file name holds."""
    line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in message)
    tqdm.write(line, file=sys.stderr)


def explain(error: BaseException) -> str:
    """The cause of an error, without Python's trimmings."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; crop it, or process it in pieces with jscsp.chunked"
    return str(error)


def say_failed(file: Path, error: BaseException) -> None:
    """Say why a file was skipped, naming it once."""
    say(f"jscsp: {file}: {explain(error).removeprefix(f'{file}: ')}")


def progress(files: Sequence[Path], quiet: bool) -> tqdm:
    """The files, with a progress bar if there are several and stderr is a terminal."""
    hidden = quiet or len(files) == 1 or not sys.stderr.isatty()
    return tqdm(files, unit="file", disable=hidden, leave=False, file=sys.stderr)
