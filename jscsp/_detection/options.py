"""What all detectors share: the axes to search, and the thresholds, given or automatic."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.limits import check_limit
from jscsp._detection.noise.clutter import last_valley
from jscsp._detection.noise.tuning import TUNING
from jscsp._scale_space.grid import Grid, parse_aspect

# With no threshold given, this share of the strongest response hides noise in most clean images.
_DEFAULT_RELATIVE = 0.1
# The floor depends on the count that passes it only through a logarithm, so it settles at once.
_FLOOR_ROUNDS = 3
# A doubtful cut that drops no more than this share of the blobs is not worth a warning.
_NEGLIGIBLE = 0.1


class Threshold(NamedTuple):
    """`threshold`, `threshold_rel` and `min_snr`, which all hold. New values compile nothing."""

    absolute: AnyArray
    relative: AnyArray
    min_snr: AnyArray

    def floor(self, strongest: AnyArray) -> AnyArray:
        """The least size of response, given the strongest."""
        return namespace(self.absolute, self.relative, strongest).maximum(
            self.absolute, self.relative * strongest
        )


class AutomaticThreshold(NamedTuple):
    """What `threshold="auto"` chose: a floor for the noise, and a `cut` for the strength."""

    min_snr: AnyArray
    cut: AnyArray
    is_clear: AnyArray

    def accepts(self, strength: AnyArray, significance: AnyArray) -> AnyArray:
        """Which maxima pass."""
        return (significance >= self.min_snr) & (strength >= self.cut)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlobThreshold:
    """What `threshold="auto"` chose. Pass it as `threshold` to make the same cut in other images.

    Batch axes lead each field, unless the choice was pooled. Responses are given by their size.

    Attributes:
        noise: The median deviation of the samples' white noise; NaN if no sample is valid.
        floor: For each of `sigmas`, the least response that stands out of the median noise. It is
            higher where the noise is, and next to a border or a mask.
        cut: The response under which maxima were taken for clutter, or 0 if none showed.
        maxima: The responses of the maxima near the floor and above it, strongest first. Spare
            rows hold 0.
        accepted: Which of those passed. Overlaps and `exclude_border` then remove some.
        is_clear: False if a slightly different image might get a very different cut, or the noise
            could not be read. State a `min_snr` then.
        min_snr: The floor, in deviations of Gaussian noise. Where photons are few, noise has a
            longer tail, and a blob needs a higher ratio than this to pass.
    """

    noise: jax.Array
    floor: jax.Array
    cut: jax.Array
    maxima: jax.Array
    accepted: jax.Array
    is_clear: jax.Array | bool = True
    min_snr: jax.Array | float = 5.0

    def as_choice(self, degree: int, dtype: np.dtype) -> AutomaticThreshold:
        """The same threshold for strengths, which are this root of the sizes of responses."""
        if np.ndim(self.cut):
            raise ValueError(
                f"threshold holds a choice for each of {np.shape(self.cut)} signals; "
                "make one for all with blob_threshold(..., pooled=True)"
            )
        xp = jnp if is_traced(self) else np
        floor, cut = xp.asarray(self.min_snr, dtype), xp.asarray(self.cut, dtype)
        return AutomaticThreshold(floor, cut ** (1 / degree), xp.asarray(self.is_clear))


def search_grid(
    given: Grid, kept: Sequence[int], aspect: Values | None, most_axes: int
) -> tuple[Grid, tuple[float, ...]]:
    """The grid of the `kept` axes in which shapes of this `aspect` are round, and its factors."""
    check_limit("the number of filtered axes", len(kept), most_axes, "pass `axes`")
    if given.method.is_traced:
        raise ValueError(
            f"method {given.method.name!r} reads a traced array, which a detector cannot follow; "
            "pass its scale_space to detect_from_stack"
        )
    factors = tuple(parse_aspect(aspect, given).tolist())
    spacing = tuple(np.divide(given.spacing, factors).tolist())
    return given._replace(spacing=spacing).only(kept), factors


def parse_threshold(
    absolute: Values | str | None, relative: Values | None, min_snr: Values | None, x: AnyArray
) -> Threshold:
    """Check a detector's thresholds. One that is not given is 0, unless none is."""
    if absolute is None and relative is None and min_snr is None:
        relative = _DEFAULT_RELATIVE
    largest = float(np.finfo(x.dtype).max)
    return Threshold(
        _bound("threshold", None if is_automatic(absolute) else absolute, largest, x.dtype),
        _bound("threshold_rel", relative, 1, x.dtype),
        _bound("min_snr", min_snr, largest, x.dtype),
    )


def is_automatic(threshold: object, name: str = "threshold") -> bool:
    """Whether a threshold is `"auto"`. Any other word is refused."""
    if isinstance(threshold, str) and threshold != "auto":
        raise ValueError(f"{name} must be a number or 'auto', got {threshold!r}")
    return isinstance(threshold, str)


def _bound(name: str, value: Values | str | None, high: float, dtype: np.dtype) -> AnyArray:
    if value is None or not is_traced(value):
        return np.array(0 if value is None else checks.real_number(name, value, 0, high), dtype)
    bound = checks.as_floats(name, value).astype(dtype)
    if bound.ndim:
        raise TypeError(f"{name} must be one real number, got shape {bound.shape}")
    return checks.nan_unless((bound >= 0) & (bound <= high), jax.lax.stop_gradient(bound))


def least_snr() -> float:
    """The lowest floor that `choose_threshold` can set, in a signal of any size."""
    return math.sqrt(-2 * math.log(max(TUNING.false_share, TUNING.false_positives)))


def choose_threshold(
    strength: AnyArray, significance: AnyArray, trials: AnyArray, signals: int = 1
) -> AutomaticThreshold:
    """`threshold="auto"`: a floor that noise hardly reaches, and one cut for clutter above it.

    In so many signals, noise makes `trials · exp(-z²/2)` maxima with a `significance` above z. The
    floor is the z at which that equals a fixed allowance plus a share of the maxima that pass,
    which bounds the expected share of false positives as Benjamini and Hochberg's rule does. Every
    shape is fixed, so the same code runs in NumPy and under `jit`.
    """
    xp, dtype = namespace(strength, significance, trials), significance.dtype
    found = xp.zeros((), dtype)
    for _ in range(_FLOOR_ROUNDS):
        allowed = signals * TUNING.false_positives + TUNING.false_share * found
        floor = xp.sqrt(xp.maximum(2 * xp.log(trials / allowed), least_snr() ** 2)).astype(dtype)
        found = xp.sum((significance >= floor).astype(dtype))
    cut, depth = last_valley(
        strength, xp.where(significance >= least_snr(), significance / floor, 0)
    )
    dropped = xp.sum(((significance >= floor) & (strength < cut)).astype(dtype))
    is_clear = (xp.abs(depth) >= TUNING.doubt) | (dropped <= _NEGLIGIBLE * found)
    return AutomaticThreshold(floor, xp.where((depth > 0) & (dropped > 0), cut, 0), is_clear)
