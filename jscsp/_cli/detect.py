"""Running a detector over files."""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jscsp._cli.findings import Findings
from jscsp._cli.messages import FILE_ERRORS, progress, say, say_failed
from jscsp._cli.source import Reading, Source, load
from jscsp._cli.table import Columns, Table
from jscsp.io import write_image
from jscsp.io._write import check_format

_LEVELS_PER_OCTAVE = 4
_MAX_PANELS = 9
_WORKING_COPIES = 16  # of one signal, that a detector holds at once


@dataclasses.dataclass(frozen=True)
class Scales:
    """The flags that set the range of σ, and its default upper end in samples."""

    low: float | None
    high: float | None
    levels: int | None
    default_high: float

    def grid(self, spacing: tuple[float, ...]) -> np.ndarray:
        """Log-spaced levels. A default end gives way to the end that was given."""
        step = min(spacing)
        high = self.high or max(self.default_high * step, 4 * (self.low or 0))
        low = self.low or min(step, high / 4)
        levels = self.levels or max(3, 1 + round(_LEVELS_PER_OCTAVE * math.log2(high / low)))
        return np.geomspace(low, high, levels)


@dataclasses.dataclass(frozen=True)
class Detection:
    """One run of `blobs`, `edges` or `ridges`."""

    noun: str
    find: Callable[[np.ndarray, np.ndarray, tuple[float, ...], str], Findings]
    reading: Reading
    scales: Scales
    plots: dict[Path, Path]
    masks: dict[Path, Path]
    dark: bool
    quiet: bool

    def run(self, files: Sequence[Path], table: Table) -> int:
        """Process every file that can be, and return the exit status."""
        status = 0
        with table, progress(files, self.quiet) as bar:
            for file in bar:
                try:
                    unit, parts = self._process(file)
                except FILE_ERRORS as error:
                    say_failed(file, error)
                    status = 1
                    continue
                # Outside the `try`: a table that cannot be written ends the run.
                with bar.external_write_mode():
                    for columns in parts:
                        table.add(file, unit, columns)
        return status

    def _process(self, file: Path) -> tuple[str | None, list[Columns]]:
        source = load(file, self.reading)
        source.check_memory(_WORKING_COPIES * math.prod(source.shape))
        if file in self.masks:
            check_format(self.masks[file], source.stored_axes.replace("S", ""), np.dtype("u1"))
        sigmas = self.scales.grid(source.spacing)
        parts: list[Columns] = []
        panels: list[tuple[str, np.ndarray, Any]] = []
        masks, count = [], 0
        doubts: collections.Counter[str] = collections.Counter()
        for frame, channel, signal in source.signals():
            with source.precision():
                found = self.find(signal, sigmas, source.spacing, source.letters)
            parts.append({"frame": frame, "channel": channel, **found.columns})
            count += len(found.columns["sigma"])
            doubts.update(found.doubts)
            if file in self.masks:
                masks.append(np.asarray(found.result.mask, np.uint8) * 255)  # type: ignore[union-attr]
            if file in self.plots and len(panels) < _MAX_PANELS:
                panels.append((_title(frame, channel), signal, found.result))
        written = self._write_pictures(file, source, panels, masks)

        if not self.quiet:
            colour = ", luminance" if "S" in source.axes else ""
            scales = f"sigma {sigmas[0]:g} to {sigmas[-1]:g}"
            say(f"{file}: {self.noun}: {count} ({source.describe()}{colour}, {scales}){written}")
        for doubt, rows in (+doubts).items():
            say(f"{file}: {rows} {doubt}")
        if len(parts) > len(panels) > 0:
            say(f"{file}: the plot shows the first {len(panels)} of {len(parts)} signals")
        for warning in source.warnings(near_nan="nothing is found near them"):
            say(f"{file}: {warning}")
        return source.unit, parts

    def _write_pictures(
        self, file: Path, source: Source, panels: list, masks: list[np.ndarray]
    ) -> str:
        paths = [targets[file] for targets in (self.masks, self.plots) if file in targets]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        if masks:
            shape = source.data.shape[: len(source.axes.removesuffix("S"))]
            write_image(self.masks[file], source.as_stored(np.reshape(masks, shape)))
        if panels:
            from jscsp._cli.overlay import write_overlay  # matplotlib is slow to import

            write_overlay(self.plots[file], panels, source.spacing, source.letters, self.dark)
        return f"; wrote {' and '.join(map(str, paths))}" if paths else ""


def _title(frame: int | None, channel: int | None) -> str:
    named = {"frame": frame, "channel": channel}
    return ", ".join(f"{name} {index}" for name, index in named.items() if index is not None)
