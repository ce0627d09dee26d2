"""The public `blob_threshold`."""

import dataclasses
from typing import Any, Unpack

import jax
import numpy as np

from jscsp._blobs.automatic import judge
from jscsp._blobs.candidates import source_of
from jscsp._blobs.detector import Detector, parse_detector
from jscsp._blobs.floor import measure_noise, noise_floor
from jscsp._blobs.rows import first_rows
from jscsp._blobs.screening import find_sites
from jscsp._blobs.signals import as_signals, each_signal
from jscsp._blobs.surroundings import Signal
from jscsp._checks import Values, as_floats, is_traced
from jscsp._filtering.grid import GridOptions
from jscsp._inputs import checks_units
from jscsp._meshes import on_whole_arrays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlobThreshold:
    """What `threshold="auto"` chose. Batch axes lead each field; responses are given by size.

    Attributes:
        noise: The deviation of a sample's noise, at the median brightness.
        floor: For each of `sigmas`, the least response that stands out of that noise. It is
            higher on a brighter and noisier background, and next to a border or a mask.
        cut: The response under which maxima were taken for clutter, or 0 if none showed.
        maxima: The sampled responses of the maxima near the floor and above it, strongest first.
            Spare rows hold 0.
        accepted: Which of those passed. Overlaps and `exclude_border` then remove some.
    """

    noise: jax.Array
    floor: jax.Array
    cut: jax.Array
    maxima: jax.Array
    accepted: jax.Array


@checks_units
@on_whole_arrays
def blob_threshold(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    mask: Values | None = None,
    aspect: Values | None = None,
    **grid: Unpack[GridOptions],
) -> BlobThreshold:
    """The cut that `detect_blobs` makes with `threshold="auto"` and the same arguments.

    The number of maxima depends on the data, so it works in a plain call only.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.004, (128, 128))
        >>> chosen = jscsp.blob_threshold(jscsp.models.blob((128, 128), 2.0) + noise, 2.0)
        >>> print(f"{chosen.noise:.3f} {chosen.floor[0]:.3f}", chosen.accepted.sum())
        0.004 0.004 1
    """
    x = as_floats("x", x)
    detector = parse_detector(
        x, sigmas, grid, feature=feature, polarity=polarity, threshold="auto", aspect=aspect
    )
    if 0 in x.shape:
        raise ValueError(f"x has no samples to choose a threshold from, got shape {x.shape}")
    signals = as_signals(x, mask, detector)
    if is_traced((signals, detector.widths, jax.device_put(0))):
        raise TypeError("blob_threshold works in a plain call only; call it outside jit or grad")
    batch, items = each_signal(signals, detector)
    results = [_choose(signal, detector) for signal in items]
    rows = max(len(maxima) for _, (maxima, _) in results)
    fields = zip(*((*numbers, *first_rows(lists, rows)) for numbers, lists in results), strict=True)
    shaped = (np.reshape(field, batch + np.shape(field[0])) for field in fields)
    return BlobThreshold(*map(jax.device_put, shaped))


def _choose(signal: Signal, detector: Detector) -> tuple[Any, Any]:
    """The fields of one signal that have a fixed size, and those that list its maxima."""
    floor = noise_floor(measure_noise(signal), detector)
    sites = find_sites(source_of(signal.x, detector), signal, floor, detector)
    verdict = judge(sites, floor.margins(signal, sites, detector), floor, detector)
    strengths = floor.typical * verdict.lowering, verdict.cut, sites.strength
    with np.errstate(over="ignore"):
        least, cut, maxima = (strength**detector.degree for strength in strengths)
    return (floor.noise.typical, least, cut), (maxima, verdict.accepted)
