"""The forms in which a detector's results are written: CSV tables, masks and GeoJSON."""

import contextlib
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jscsp._cli.messages import FILE_ERRORS
from jscsp._cli.source import Reading, Source, opened
from jscsp._detection.paths.result import Paths
from jscsp._tables import Columns, table
from jscsp.io._atomic import atomic_write
from jscsp.io._formats import format_of

BLOB_COLUMNS = ("z", "y", "x", "sigma", "response")
_POSITION_ERRORS = ("z_error", "y_error", "x_error")
FIT_COLUMNS = ("amplitude", "background", *_POSITION_ERRORS, "sigma_error", "converged")
PER_AXIS_COLUMNS = tuple(f"{a}_{name}" for name in ("sigma", "sigma_error") for a in "zyx")
DETAIL_COLUMNS = ("flux", "flux_error", "misfit", "status")
_PAIRS = "zz", "zy", "zx", "yy", "yx", "xx"
TILT_COLUMNS = tuple(f"{pair}_covariance{ending}" for ending in ("", "_error") for pair in _PAIRS)
CURVE_FIT_COLUMNS = (
    "amplitude",
    "background",
    "position_error",
    "sigma_error",
    "converged",
    "misfit",
    "status",
)
SPOT_COLUMNS = (*_POSITION_ERRORS, "flux", "flux_error")
CURVE_COLUMNS = (*BLOB_COLUMNS, "z_normal", "y_normal", "x_normal")
PATH_COLUMNS = ("path", "length", "sigma", "saliency", "closed", "first_junction", "last_junction")
FIBRE_COLUMNS = ("component", "fibre", "fibre_length")
_SKY_COLUMNS = ("ra", "dec")
_PIXEL_COLUMNS = ("z_pixel", "y_pixel", "x_pixel", "sigma_pixel")

# A spreadsheet takes no such name for a formula, a number, a date or a truth value.
_PLAIN_NAME = re.compile(
    r"\w.*\.(tiff?|png|jpe?g|bmp|gif|webp|npy|lsm|czi|nd2|fits?|fts|gz|fz|zarr)", re.IGNORECASE
)
_ROWS_AT_ONCE = 10_000  # as text, the rows of a large image would take much memory
_FIRST_COLUMNS = b"file,frame,channel,"
_ALL_CHANNELS = -1  # QuPath shows a line with this channel on every channel


class Table(contextlib.ExitStack):
    """One table for all the inputs. No file is touched until an input has succeeded."""

    def __init__(self, path: Path | None, names: Sequence[str], last: Sequence[str]) -> None:
        """The columns are file, frame, channel, those of `names`, unit, and those of `last`."""
        super().__init__()
        self._path, self._names, self._last = path, ("frame", "channel", *names), tuple(last)
        self._stream: BinaryIO | None = None

    def add(
        self, file: Path, unit: str | None, signals: Iterable[Mapping], series: int | None
    ) -> None:
        """Append the columns of each signal of an image. An absent one, and NaN, are left empty."""
        if self._stream is None:
            self._stream = (
                self.enter_context(atomic_write(self._path)) if self._path else sys.stdout.buffer
            )
            header = ["file", *self._names, "unit", *self._last]
            self._stream.write(f"{','.join(header)}\n".encode())
        # The unit is the file's own text, so anything but a word is dropped.
        first, unit_cell = _file_cell(file), unit if unit and unit.isalpha() else ""
        for columns in signals:
            given = map({**columns, "series": series}.get, (*self._names, *self._last))
            numbers = np.broadcast_arrays(*(np.nan if value is None else value for value in given))
            for start in range(0, len(numbers[0]), _ROWS_AT_ONCE):
                cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in numbers]
                cells.insert(len(self._names), [unit_cell] * len(cells[0]))
                rows = "".join(f"{first},{','.join(row)}\n" for row in zip(*cells, strict=True))
                self._stream.write(rows.encode(errors="backslashreplace"))
            self._stream.flush()


def holds_a_table(path: Path) -> bool:
    """Whether a file is empty, or begins as every table of the command does."""
    with path.open("rb") as stream:
        return stream.read(len(_FIRST_COLUMNS)) in (b"", _FIRST_COLUMNS)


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


def fits_columns(images: Iterable[tuple[Path, Reading]], *, with_sky: bool) -> tuple[str, ...]:
    """The columns that the FITS images among these add: positions on the sky, and in pixels."""
    has_sky = has_pixel_size = False
    for file, reading in images:
        with contextlib.suppress(*FILE_ERRORS):  # the search reports such a file
            if format_of(file) != "fits":
                continue
            with opened(file, reading) as source:
                has_pixel_size |= source.unit != "pixel"
                nowhere = dict.fromkeys(source.letters, np.zeros(1))
                has_sky = has_sky or (with_sky and bool(sky_columns(source, nowhere)))
    return (_SKY_COLUMNS if has_sky else ()) + (_PIXEL_COLUMNS if has_pixel_size else ())


def sky_columns(source: Source, index: dict[str, np.ndarray]) -> Columns:
    """Right ascension and declination in degrees (ICRS), for positions in samples by letter.

    An image without sky coordinates gives no columns, and one with unusable ones a `ValueError`.
    """
    sky = source.stored.sky
    if sky is None:
        return {}
    if isinstance(sky, str):
        raise ValueError(sky)
    # The header speaks of the file's own axes, whatever --axes has called them.
    own = dict(zip(source.stored.axes, source.stored.own_axes, strict=True))
    along = {own[letter]: values for letter, values in index.items()}
    locate = sky()
    if not along.keys() >= {"X", "Y"}:
        raise ValueError("the axes that are searched are not those of the sky")
    return dict(zip(_SKY_COLUMNS, locate(along), strict=True))


def curve_mask(result: Any, source: Source) -> np.ndarray:
    """The samples on the curves, given as `Curves`, as `Paths` or as an array of indices."""
    if not isinstance(result, Paths | np.ndarray):
        return np.asarray(result.mask)
    mask = np.zeros(source.shape, bool)
    if isinstance(result, np.ndarray):
        mask[tuple(result.T)] = True
        return mask
    for line in result.lines():
        # Points are up to one and a half samples apart, so the midpoints are needed to close gaps.
        for points in (line, (line[1:] + line[:-1]) / 2):
            mask[tuple(np.rint(points / source.spacing).astype(int).T)] = True
    return mask


def path_features(
    paths: Paths, spacing: tuple[float, ...], frame: int | None, channel: int | None
) -> list[dict[str, Any]]:
    """GeoJSON lines, as (x, y) or (x, y, z) in pixels from the image's top left corner.

    QuPath draws a line on one slice, so a path through several is one line on each.
    """
    rows, features = table(paths, per_path=True), []
    for number, line in enumerate(paths.lines()):
        values = {name: column[number].item() for name, column in rows.items()}
        for_qupath = {
            "objectType": "annotation",
            "name": f"path {number}",
            "measurements": {name: values[name] for name in ("length", "sigma", "saliency")},
        }
        properties = {"frame": frame, "channel": channel, **values, **for_qupath}
        for z, points in _by_slice(line / spacing + 0.5):
            geometry = {"type": "LineString", "coordinates": points[:, ::-1].round(3).tolist()}
            if frame is not None or z is not None:
                geometry["plane"] = {"c": _ALL_CHANNELS, "z": z or 0, "t": int(frame or 0)}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return features


def _by_slice(line: np.ndarray) -> Iterator[tuple[int | None, np.ndarray]]:
    """Each run of a line's points within one slice, extended halfway to the neighbouring runs."""
    if line.shape[1] < 3:
        yield None, line
        return
    slices = line[:, 0].astype(int)
    cuts = np.flatnonzero(np.diff(slices)) + 1
    joints = (line[cuts - 1] + line[cuts]) / 2
    for k, run in enumerate(np.split(line, cuts)):
        yield int(run[0, 0]), np.vstack([joints[max(k - 1, 0) : k], run, joints[k : k + 1]])


def write_geojson(path: Path, features: Sequence[dict[str, Any]]) -> None:
    """Write the features as one collection."""
    with atomic_write(path) as stream:
        stream.write(json.dumps({"type": "FeatureCollection", "features": features}).encode())
