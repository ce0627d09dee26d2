"""From a signal to the maxima that may pass the threshold.

In a plain call this runs in NumPy, so that nothing is compiled for the number of maxima.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.detector import Detector
from jscsp._blobs.measure import Candidates, at_once, centred, measure
from jscsp._blobs.refinement import most_gain
from jscsp._blobs.rows import first_rows, rows_where
from jscsp._blobs.screening import accepted, find_sites, floor_of, trace_sites
from jscsp._blobs.search import prepare
from jscsp._blobs.surroundings import Signal
from jscsp._checks import AnyArray, namespace
from jscsp._compat import varying_alike
from jscsp._engines import Sites


def source_of(x: AnyArray, detector: Detector) -> AnyArray:
    """What the detector's filters apply to."""
    plan, _ = detector.sweep
    return prepare(x, plan) if plan.laplacian_first else x


def find_candidates(source: AnyArray, signal: Signal, detector: Detector) -> Candidates:
    """The candidates of one concrete signal, in NumPy."""
    floor = floor_of(signal, detector)
    sites = find_sites(source, signal, floor, detector)
    if floor is not None:
        sites = rows_where(sites, accepted(sites, signal, floor, detector))
    return measure_promising(source, sites, detector)


def measure_promising(
    source: AnyArray, sites: Sites, detector: Detector, origin: Any = 0
) -> Candidates:
    """Measure concrete sites, from the strongest on, until no more can pass the threshold."""
    parts: list[Candidates] = []
    strongest = np.zeros((), source.dtype)
    while not parts or np.any(_is_promising(sites.strength[:1], strongest, detector)):
        count = np.sum(_is_next(sites.strength[: at_once(source)], strongest, detector))
        parts.append(measure(source, rows_where(sites, slice(count)), detector, origin))
        sites = rows_where(sites, slice(count, None))
        strongest = np.maximum(strongest, parts[-1].strength.max(initial=0))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def trace_candidates(signal: Signal, detector: Detector) -> tuple[Candidates, jax.Array]:
    """The candidates in a fixed number of rows, and how many are used; -1 if they were too few."""
    source = source_of(signal.x, detector)
    sites, count = trace_sites(source, signal, detector)
    rows, size = len(sites.level), at_once(source)
    sites = first_rows(sites, rows + size)

    def measure_next(state: Any) -> Any:
        found, done, strongest = state
        batch = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, done, size), sites)
        wanted = _is_next(batch.strength, strongest, detector)
        new = measure(source, batch._replace(level=jnp.where(wanted, batch.level, -1)), detector)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=done, axis=0)
        strongest = jnp.maximum(strongest, jnp.max(new.strength))
        return jax.tree.map(put, found, new), done + jnp.sum(wanted, dtype=np.int32), strongest

    def goes_on(state: Any) -> jax.Array:
        return _is_promising(sites.strength[state[1]], state[2], detector) & (count <= rows)

    zeros, places = (jnp.zeros((rows + size, *axes), source.dtype) for axes in ([], [source.ndim]))
    nothing = Candidates(sites, places, places, zeros, zeros, zeros)
    start = varying_alike((nothing, np.int32(0), zeros[0]), count)
    found, done, _ = lax.while_loop(goes_on, measure_next, start)
    return found, jnp.where(count > rows, -1, done)


def measure_again(x: AnyArray, sites: Sites, detector: Detector) -> Candidates:
    """The candidates at known sites, differentiable in the signal."""
    source = source_of(x, detector)
    return centred(source, measure(source, jax.tree.map(jnp.asarray, sites), detector), detector)


def _is_promising(sampled: Any, strongest: Any, detector: Detector) -> Any:
    return (sampled > 0) & (
        most_gain(detector.degree) * sampled >= detector.threshold.floor(strongest)
    )


def _is_next(sampled: Any, strongest: Any, detector: Detector) -> Any:
    """Those that could pass even if the first is kept. If it is not, others get their turn."""
    likely = namespace(sampled).maximum(strongest, sampled[:1])
    return _is_promising(sampled, likely, detector)
