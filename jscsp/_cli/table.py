"""The CSV table."""

import contextlib
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jscsp.io._atomic import atomic_write

# A spreadsheet takes no such name for a formula, a number, a date or a truth value.
_PLAIN_NAME = re.compile(
    r"\w.*\.(tiff?|png|jpe?g|bmp|gif|webp|npy|lsm|czi|nd2|fits?|fts|gz|fz|zarr)", re.IGNORECASE
)
_ROWS_AT_ONCE = 10_000
_FIRST_COLUMNS = b"file,frame,channel,"

Columns = Mapping[str, np.ndarray | int | None]


def holds_a_table(path: Path) -> bool:
    """Whether a file is empty, or begins as every table of the command does."""
    with path.open("rb") as stream:
        return stream.read(len(_FIRST_COLUMNS)) in (b"", _FIRST_COLUMNS)


class Table(contextlib.ExitStack):
    """One table for all the inputs. No file is touched until an input has succeeded.

    Attributes:
        with_series: Whether a last column says which of a file's several images a row is from.
    """

    with_series = False

    def __init__(self, path: Path | None, names: Sequence[str], last: Sequence[str] = ()) -> None:
        """The columns of `names` come before the unit, and those of `last` at the very end."""
        super().__init__()
        self._path, self._names, self.last = path, names, tuple(last)
        self._stream: BinaryIO | None = None

    def add(self, file: Path, unit: str | None, columns: Columns, series: int | None) -> None:
        """Append the rows of one signal. A column that is absent, and NaN, are left empty."""
        if self._stream is None:
            self._stream = (
                self.enter_context(atomic_write(self._path)) if self._path else sys.stdout.buffer
            )
            header = ["file", *self._names, "unit"] + ["series"] * self.with_series + [*self.last]
            self._stream.write(f"{','.join(header)}\n".encode())
        first, about = _file_cell(file), _unit_cell(unit)
        if self.with_series:
            about += "," if series is None else f",{series}"
        given = (columns.get(name) for name in (*self._names, *self.last))
        numbers = np.broadcast_arrays(*(np.nan if value is None else value for value in given))
        for start in range(0, len(numbers[0]), _ROWS_AT_ONCE):
            cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in numbers]
            cells.insert(len(self._names), [about] * len(cells[0]))
            rows = "".join(f"{first},{','.join(row)}\n" for row in zip(*cells, strict=True))
            self._stream.write(rows.encode(errors="backslashreplace"))
        self._stream.flush()


def _cells(numbers: np.ndarray) -> list[str]:
    """The shortest text that gives back each number in its own precision."""
    text = (numbers.astype(int) if numbers.dtype == bool else numbers).astype(str)
    return np.where(np.isnan(numbers), "", text).tolist()


def _file_cell(file: Path) -> str:
    """The path as text that a spreadsheet leaves alone and that still opens the file."""
    name = str(file)
    if not file.is_absolute() and not _PLAIN_NAME.fullmatch(name):
        name = f".{os.sep}{name}"
    # Always quoted, because some spreadsheets split at semicolons and tabs too.
    return '"' + name.replace('"', '""') + '"'


def _unit_cell(unit: str | None) -> str:
    """The unit is the file's own text, so anything but a word is dropped."""
    return unit if unit and unit.isalpha() else ""
