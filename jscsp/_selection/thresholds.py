"""The least response that counts as a detection."""

from typing import NamedTuple

import jax
import numpy as np

from jscsp._checks import AnyArray, Values, as_floats, is_traced, namespace, nan_unless, real_number

_DEFAULT_RELATIVE = 0.1


class Threshold(NamedTuple):
    """Both bounds hold. They are data, so that a new value does not compile anew."""

    absolute: AnyArray
    relative: AnyArray

    def floor(self, strongest: AnyArray) -> AnyArray:
        """The least size of response, given the strongest."""
        return namespace(*self, strongest).maximum(self.absolute, self.relative * strongest)


def parse_threshold(absolute: Values | None, relative: Values | None, x: AnyArray) -> Threshold:
    """Check `threshold` and `threshold_rel`."""
    if absolute is None and relative is None:
        relative = _DEFAULT_RELATIVE
    return Threshold(
        _bound("threshold", absolute, float(np.finfo(x.dtype).max), x.dtype),
        _bound("threshold_rel", relative, 1, x.dtype),
    )


def is_automatic(threshold: object) -> bool:
    """Whether it is `"auto"`, the only word that a threshold can be."""
    if isinstance(threshold, str) and threshold != "auto":
        raise ValueError(f"threshold must be a number or 'auto', got {threshold!r}")
    return isinstance(threshold, str)


def parse_min_snr(value: Values | None, x: AnyArray) -> AnyArray:
    """Check `min_snr`; 0 if there is none."""
    return _bound("min_snr", value, float(np.finfo(x.dtype).max), x.dtype)


def _bound(name: str, value: Values | None, high: float, dtype: np.dtype) -> AnyArray:
    if value is None or not is_traced(value):
        return np.array(0 if value is None else real_number(name, value, 0, high), dtype)
    bound = as_floats(name, value).astype(dtype)
    if bound.ndim:
        raise TypeError(f"{name} must be one real number, got shape {bound.shape}")
    return nan_unless((bound >= 0) & (bound <= high), jax.lax.stop_gradient(bound))
