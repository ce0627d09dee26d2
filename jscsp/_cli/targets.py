"""Where the outputs go. All of it is settled before any work is done."""

import collections
import dataclasses
import os
from collections.abc import Collection, Sequence
from pathlib import Path

import click

from jscsp._cli.table import holds_a_table


@dataclasses.dataclass
class Targets:
    """Hands out output paths that are neither inputs nor already handed out."""

    files: Sequence[Path]
    overwrite: bool
    also_read: Sequence[Path] = ()
    _taken: set[str] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        self._inputs = {
            mark for file in (*self.files, *self.also_read) for mark in _identities(file)
        }

    def table(
        self, given: str | None, pictures: Collection[str], flag: str = "--output"
    ) -> Path | None:
        """The one CSV file for all inputs; None for stdout."""
        if given in (None, "-"):
            return None
        path = self._claim(flag, Path(str(given)))
        if path.suffix.lower() in pictures:
            raise click.UsageError(
                f"{flag} takes a CSV table, not {path}; pictures come from --plot and --mask"
            )
        _check_folder(flag, path)
        # After `-o *.fits` the shell has made the first input the output.
        if path.is_file() and not self.overwrite and not holds_a_table(path):
            raise click.UsageError(
                f"{flag} {path} exists and is not a table of jscsp; pass --overwrite to replace it"
            )
        return path

    def pictures(
        self, flag: str, given: str | None, ending: str, suffixes: Collection[str]
    ) -> dict[Path, Path]:
        """A picture for each input: the file given, or one with this `ending` in that folder."""
        if given is None:
            return {}
        place = Path(given)
        is_folder = place.is_dir() and not (place.suffix == ".zarr" and ".zarr" in suffixes)
        if is_folder or given.endswith(("/", os.sep)) or (not place.suffix and given != "-"):
            _check_folder(flag, place)
            if place.exists() and not place.is_dir():
                raise click.UsageError(f"{flag} {place} is not a folder")
            paths = [place / f"{name}{ending}" for name in _distinct_names(self.files)]
        elif len(self.files) > 1:
            raise click.UsageError(f"with several inputs {flag} takes a folder, not {place}")
        elif place.suffix.lower() not in suffixes:
            raise click.UsageError(f"{flag} must end in one of {', '.join(suffixes)}; got {place}")
        else:
            _check_folder(flag, place)
            paths = [place]
        for path in paths:
            self._claim(flag, path)
            # After `--plot *.png` the shell has made the first input the output.
            if path.exists() and not self.overwrite:
                raise click.UsageError(f"{flag} {path} exists; pass --overwrite to replace it")
        return dict(zip(self.files, paths, strict=True))

    def _claim(self, flag: str, path: Path) -> Path:
        if self._inputs & _identities(path):
            raise click.UsageError(f"{flag} {path} is an input; choose another name")
        if path.is_dir() and not (path.suffix == ".zarr" and any(path.glob(".zgroup"))):
            raise click.UsageError(f"{flag} {path} is a folder; name a file")
        if self._changes_a_folder(path):
            raise click.UsageError(f"{flag} {path} is inside an input; choose another folder")
        # Many file systems ignore case.
        name = os.path.realpath(path).casefold()
        if name in self._taken:
            raise click.UsageError(f"{flag} {path} would be written twice")
        self._taken.add(name)
        return path

    def _changes_a_folder(self, path: Path) -> bool:
        """Whether it would become one more slice of an input, or replace a part of one."""
        real = Path(os.path.realpath(path))
        if real.suffix.lower() == ".csv":
            return False
        folders = real.parents if real.exists() else [real.parent]
        return any(self._inputs & _identities(folder) for folder in folders)


def _identities(path: Path) -> set[object]:
    """What two names for one file share, through symbolic and hard links."""
    try:
        status = path.stat()
    except OSError:
        return {os.path.realpath(path)}
    return {os.path.realpath(path), (status.st_dev, status.st_ino)}


def _check_folder(flag: str, path: Path) -> None:
    if not path.parent.is_dir():
        raise click.UsageError(f"{flag} {path}: there is no folder {path.parent}")


def _distinct_names(files: Sequence[Path]) -> list[Path]:
    """The stem of each input, or as much more of its path as tells it from the others."""
    whole = [Path(os.path.abspath(file)) for file in files]  # noqa: PTH100
    names = [Path(file.stem) for file in whole]
    root = os.path.commonpath([file.parent for file in whole])
    for longer in (lambda file: file.parent / file.stem, lambda file: file):
        uses = collections.Counter(str(name).casefold() for name in names)
        names = [
            longer(file).relative_to(root) if uses[str(name).casefold()] > 1 else name
            for file, name in zip(whole, names, strict=True)
        ]
    return names
