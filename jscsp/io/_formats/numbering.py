"""The order of slices, from their names."""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path

import numpy as np

# Text and numbers in turn: ("z", 10, "").
_Key = tuple[str | Decimal, ...]

# A point or a hyphen may be part of a number (z0.25, z-2) or stand between two (1.10, img-2).
_WHOLE, _DECIMAL, _SIGNED = r"(\d+)", r"(\d+(?:\.\d+)?)", r"(-?\d+(?:\.\d+)?)"


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """Files in natural order, the shape that they fill, and remarks on what is odd."""

    files: list[Path]
    shape: tuple[int, ...]
    strays: tuple[str, ...]
    gaps: tuple[str, ...]


def arrange(stems: Mapping[Path, str]) -> Arrangement:
    """Put files in order, given their names without the endings."""
    keys = _keys(stems)
    files = sorted(keys, key=lambda file: (keys[file], file))
    for one, other in itertools.pairwise(files):
        if keys[one] == keys[other]:
            raise ValueError(f"{one.name} and {other.name} claim the same place in the stack")
    ordered = [keys[file] for file in files]
    return Arrangement(files, _shape(ordered), _strays(files, ordered), _gaps(files, ordered))


def _keys(stems: Mapping[Path, str]) -> dict[Path, _Key]:
    """Split at the first kind of number that makes the names a series."""

    def split(number: str) -> dict[Path, _Key]:
        parts = {file: re.split(number, stem.casefold()) for file, stem in stems.items()}
        return {
            file: tuple(Decimal(part) if place % 2 else part for place, part in enumerate(name))
            for file, name in parts.items()
        }

    kinds = (_WHOLE,) if _counts_after_a_point(stems.values()) else (_DECIMAL, _WHOLE, _SIGNED)
    for keys in map(split, kinds):
        if len({key[::2] for key in keys.values()}) == 1 and len(set(keys.values())) == len(keys):
            return keys
    return split(_WHOLE)


def _counts_after_a_point(stems: Iterable[str]) -> bool:
    """Whether the names run as 1.9, 1.10 do. No program writes fractions both ways."""
    after = {found for stem in stems for found in enumerate(re.findall(r"(?<=\d)\.(\d+)", stem))}
    return any(
        set(digits) == {"9"} and (place, str(int(digits) + 1)) in after for place, digits in after
    )


def _shape(keys: list[_Key]) -> tuple[int, ...]:
    """Several axes if parts of the names vary in every combination, as z1_c1 to z9_c2 do."""
    counts = tuple(n for part in itertools.zip_longest(*keys) if (n := len(set(part))) > 1)
    return counts if counts and math.prod(counts) == len(keys) else (len(keys),)


def _strays(files: list[Path], keys: list[_Key]) -> tuple[str, ...]:
    ((usual, count),) = collections.Counter(key[::2] for key in keys).most_common(1)
    odd = [file.name for file, key in zip(files, keys, strict=True) if key[::2] != usual]
    if not odd or count <= len(keys) / 2:
        return ()
    return (f"{odd[0]} is not named like the other slices, but was taken for one",)


def _gaps(files: list[Path], keys: list[_Key]) -> tuple[str, ...]:
    varying = [part for part in itertools.zip_longest(*keys) if len(set(part)) > 1]
    if len(varying) != 1 or not all(isinstance(value, Decimal) for value in varying[0]):
        return ()
    steps = np.diff(np.array(varying[0], float))
    # Names round their numbers, so steps differ a little.
    if steps.max() < 1.5 * steps.min():
        return ()
    before, after = files[steps.argmax()], files[steps.argmax() + 1]
    return (f"slices seem to be missing between {before.name} and {after.name}",)
