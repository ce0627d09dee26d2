"""Everything that goes to stderr."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax

# What one bad file can cause. Anything else is a bug, and keeps its traceback.
FILE_ERRORS = (
    OSError,
    ValueError,
    TypeError,
    MemoryError,
    ModuleNotFoundError,
    jax.errors.JaxRuntimeError,
)
IN_PYTHON = "crop it, or process it in pieces with jscsp.chunked"

Item = TypeVar("Item")


def say(message: str) -> None:
    """Print one line above the progress bar, whatever characters a file name holds."""
    line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in message)
    with above_the_bar():
        print(line, file=sys.stderr)


def above_the_bar() -> contextlib.AbstractContextManager[object]:
    """A block in which whole lines can be printed."""
    tqdm = sys.modules.get("tqdm")  # imported with the first bar
    return tqdm.tqdm.external_write_mode(sys.stderr) if tqdm else contextlib.nullcontext()


def explain(error: BaseException) -> str:
    """The cause of an error, without Python's trimmings."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return f"out of memory; {IN_PYTHON}"
    return str(error)


def say_failed(file: Path, error: BaseException, series: int | None = None) -> None:
    """Say why a file was skipped, naming it once."""
    say(f"jscsp: {name_of(file, series)}: {explain(error).removeprefix(f'{file}: ')}")


def name_of(file: Path, series: int | None) -> str:
    """How a message refers to a file, or to one of its several images."""
    return str(file) if series is None else f"{file}, series {series}"


def progress(
    items: Sequence[Item], quiet: bool, unit: str = "file", doing: str = ""
) -> contextlib.AbstractContextManager[Iterable[Item]]:
    """The items, with a progress bar if there are several and stderr is a terminal."""
    if not shows_bars(quiet) or len(items) == 1:
        return contextlib.nullcontext(items)
    from tqdm import tqdm

    return tqdm(items, unit=unit, **bar_options(doing))


def each_file(process: Callable[[Path], None], files: Sequence[Path], quiet: bool) -> int:
    """Process every file that can be, and return the exit status."""
    status = 0
    with progress(files, quiet) as bar:
        for file in bar:
            try:
                process(file)
            except FILE_ERRORS as error:
                say_failed(file, error)
                status = 1
    return status


def bar_options(doing: str) -> dict[str, Any]:
    """For tqdm, which left to itself draws nothing on a terminal that reports no size."""
    columns, lines = shutil.get_terminal_size()
    return {"desc": doing, "leave": False, "file": sys.stderr, "ncols": columns - 1, "nrows": lines}


def shows_bars(quiet: bool) -> bool:
    """Whether anyone would see a progress bar."""
    return not quiet and sys.stderr.isatty()
