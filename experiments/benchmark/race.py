"""Racing calls against each other, and holding the outcome against a target."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from experiments.report import Row
from experiments.timing import median_seconds

Call = Callable[[], Any]

_AGREEMENT = 1e-3  # of the peak; float32 Laplacians at coarse scales differ by a tenth of this
_ROUNDS, _SECONDS_PER_CASE = 41, 2


@dataclasses.dataclass
class Results:
    """A row for each call that was timed, and one for each target; the last race's outputs."""

    times: list[Row] = dataclasses.field(default_factory=list)
    targets: list[Row] = dataclasses.field(default_factory=list)
    outputs: dict[str, Any] = dataclasses.field(default_factory=dict)

    def race(
        self,
        case: str,
        calls: Mapping[str, Call],
        errors: Mapping[str, Callable[[Any], float]] | None = None,
    ) -> dict[str, float]:
        """Median seconds of calls that take turns. `errors` check the outputs of some of them."""
        print(case, file=sys.stderr)
        first, self.outputs = {}, {}
        for name, call in calls.items():
            start = time.perf_counter()
            self.outputs[name] = jax.block_until_ready(call())
            first[name] = time.perf_counter() - start
        differences = {name: error(self.outputs[name]) for name, error in (errors or {}).items()}
        for name, difference in differences.items():
            if not difference <= _AGREEMENT:
                sys.exit(f"{case}: {name} differs from jscsp by {difference:.1e} of the peak")
        medians = median_seconds(calls, _ROUNDS, _SECONDS_PER_CASE)
        self.times += [
            {
                "case": case,
                "library": name,
                "ms": 1e3 * medians[name],
                "first call s": first[name],
                "difference": differences.get(name, ""),
            }
            for name in calls
        ]
        return medians

    def target(
        self, what: str, measured: float, *, least: float = -math.inf, most: float = math.inf
    ) -> None:
        """Record a figure beside its bound."""
        bound = f"≥ {least:g}" if most == math.inf else f"≤ {most:g}"
        verdict = "met" if least <= measured <= most else "MISSED"
        self.targets.append({"what": what, "measured": measured, "target": bound, "": verdict})


def differs_from(expected: Any, margin: int = 0) -> Callable[[Any], float]:
    """The largest difference as a share of the peak, leaving out `margin` samples all round."""
    expected = np.asarray(expected)
    inner = (slice(margin, -margin or None),) * expected.ndim
    return lambda y: float(np.abs(np.squeeze(y) - expected)[inner].max() / np.abs(expected).max())
