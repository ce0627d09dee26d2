"""The claims of the paper's results section, each as comparisons that can be counted."""

import math
from collections.abc import Iterator

import numpy as np

from experiments.paper import cost, refinement, selection, spread
from experiments.paper.protocol import (
    DETECTORS,
    DIFFERENCE_METHODS,
    DIRECT_METHODS,
    DIRECT_OF,
    LEVELS,
    METHODS,
    SIZES,
)
from experiments.report import Row

# The spread of the bare central difference of each order.
SPREAD_LIMITS = {1: 1.0, 2: math.sqrt(0.5), 3: math.sqrt(2), 4: 1.0}
# The paper says only "smaller" and "larger" scales; this is its rule of thumb for a fine one.
FINE = SIZES < 1
_ROUNDING = 1e-12


def compare(
    claim: str, case: str, left: np.ndarray, right: np.ndarray, *, somewhere: bool = False
) -> Row:
    """Count the cases with `left < right`. A NaN, which is a gap, loses against any number.

    The claim holds if it is true in every case, or with `somewhere` in at least one.
    """
    smaller = np.nan_to_num(left, nan=np.inf) < np.nan_to_num(right, nan=np.inf) - _ROUNDING
    both = np.isfinite(left) & np.isfinite(right)
    if smaller.any() if somewhere else smaller.all():
        verdict = "holds"
    else:
        verdict = "in most cases" if smaller.mean() > 0.5 else "does not hold"
    return {
        "claim": claim,
        "comparison": case,
        "true in": int(smaller.sum()),
        "of": smaller.size,
        "gaps": int((~both).sum()),
        "left mean": float(left[both].mean()) if both.any() else math.nan,
        "right mean": float(right[both].mean()) if both.any() else math.nan,
        "verdict": verdict,
    }


def on_spread(spreads: spread.Spreads) -> Iterator[Row]:
    for row, order in enumerate(spread.ORDERS):
        values = np.array([spreads.of(method)[row] for method in DIFFERENCE_METHODS])
        # A kernel that is the bare difference to within rounding meets the bound.
        bound = np.full_like(values, SPREAD_LIMITS[order] - 2 * _ROUNDING)
        claim = "No difference method spreads less than the bare difference"
        yield compare(claim, f"order {order}: bound < spread", bound, values)

    offsets = {method: np.abs(offset) for method, offset in spreads.offsets.items()}
    for hybrid, direct in DIRECT_OF.items():
        claim = "Direct methods have a smaller spread offset than hybrid ones"
        yield compare(claim, f"{direct} < {hybrid}", offsets[direct], offsets[hybrid])
    for hybrid in DIRECT_OF:
        claim = "discrete has a smaller spread offset than the hybrid methods"
        yield compare(claim, f"discrete < {hybrid}", offsets["discrete"], offsets[hybrid])
        for order, ours, theirs in zip(
            spread.ORDERS, offsets["discrete"], offsets[hybrid], strict=True
        ):
            yield compare(claim, f"order {order}: discrete < {hybrid}", ours, theirs)

    # √2 is the spread of the continuous first derivative at σ = 1.
    needed = {m: np.interp(math.sqrt(2), spreads.of(m)[0], spread.SIGMAS) for m in METHODS}
    least, most = min(needed, key=needed.get), max(needed, key=needed.get)
    yield compare(
        "Equal smoothing takes a different sigma with each method",
        f"sigma for a first-order spread of sqrt(2): {least} < {most}",
        np.array([needed[least]]),
        np.array([needed[most]]),
    )


def on_cost(times: cost.Times) -> Iterator[Row]:
    for order in cost.ORDERS:
        pairs = [
            (times[order, sigma][difference], times[order, sigma][direct])
            for sigma in cost.SIGMAS
            for difference in DIFFERENCE_METHODS
            for direct in DIRECT_METHODS
        ]
        claim = "Difference methods take less time for many derivatives"
        yield compare(claim, f"ms up to order {order}: difference < direct", *np.array(pairs).T)


def on_selection(measured: selection.Errors) -> Iterator[Row]:
    for feature, detector in DETECTORS.items():
        errors = {m: np.abs(measured[feature, m]) for m in METHODS}
        for hybrid, direct in DIRECT_OF.items():
            case = f"{feature}: {direct} < {hybrid}"
            if detector.structure == "edge":
                claim = "Direct methods have a smaller scale error than hybrid ones"
                yield compare(claim, case, errors[direct], errors[hybrid])
                continue
            claim = "At coarse scales, direct methods have a smaller scale error than hybrid ones"
            yield compare(claim, case, errors[direct][~FINE], errors[hybrid][~FINE])
            claim = (
                "At some fine scales, hybrid methods have a smaller scale error than direct ones"
            )
            case = f"{feature}: {hybrid} < {direct}"
            yield compare(claim, case, errors[hybrid][FINE], errors[direct][FINE], somewhere=True)
        for hybrid in DIRECT_OF:
            claim = "discrete has a smaller scale error than the hybrid methods"
            case = f"{feature}: discrete < {hybrid}"
            yield compare(claim, case, errors["discrete"], errors[hybrid])


def on_levels(errors: refinement.Errors) -> Iterator[Row]:
    yield compare(
        f"With {len(LEVELS)} levels and a parabola, the grid does not decide the error",
        f"{refinement.FEATURE}, {refinement.METHOD}: error of the grid < error of the method",
        errors["parabolic", len(LEVELS)],
        np.abs(refinement.exact_scales() / SIZES - 1),
    )
