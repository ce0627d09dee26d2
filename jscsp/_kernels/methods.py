"""The table of discretisations: the paper's five and one more. No other code knows their names."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jscsp._arguments.checks import AnyArray, choice
from jscsp._kernels import gaussian


@dataclasses.dataclass(frozen=True, eq=False)
class Discretisation:
    """One way to discretise the Gaussian and its derivatives, with σ in samples.

    Attributes:
        name: What users pass as `method`.
        smoothing: From `(n, sigma)` to the taps of the smoothing kernel at n = 0, 1, ..., radius.
        derivative: From `(n, sigma, order)` to the taps of a derivative kernel. With None,
            derivatives are central differences of the smoothed signal.
        transfer: From `(omega, sigma, order)` to the Fourier transform of those taps, without
            its factor i^order. Without `derivative`, the order is always 0. It is None for
            a user's kernel, which gets none of the shortcuts that rest on a Gaussian's spectrum.
        reach: From `(sigma, depth, order, xp)` to the distance at which the tails of the kernels
            up to that order are as light as a Gaussian's at `depth` standard deviations; `xp` is
            NumPy or `jax.numpy`.
        normalised: It is known in advance that the smoothing kernel sums to 1, and every
            derivative kernel to 0.
        diffuses: The kernel solves the heat equation on the grid, ∂T/∂s = ½ δxx T.
        boxes: How often g is averaged over the width of a sample to give the kernel: 0 (sampled),
            1 (integrated) or 2 (linearly integrated). None if the kernel is not made from g.
        is_traced: A user's kernel reads a traced array, so its taps exist only inside that trace.
        bound: The largest JAX σ that the kernels are right for; see `up_to`.
        secant: If not 0, the kernel changes in steps, and its slope is taken between σ (1 ± this).
    """

    name: str
    smoothing: Callable[[AnyArray, Any], Any]
    derivative: Callable[[AnyArray, Any, int], Any] | None
    transfer: Callable[[AnyArray, Any, int], Any] | None
    reach: Callable[[float | AnyArray, float, int, ModuleType], Any] = gaussian.reach
    normalised: bool = True
    diffuses: bool = False
    boxes: int | None = None
    is_traced: bool = False
    bound: float = math.inf
    secant: float = 0

    @property
    def differences(self) -> bool:
        """Whether derivatives are central differences, so that one smoothing serves all orders."""
        return self.derivative is None

    @property
    def is_own(self) -> bool:
        """Whether the kernels are a user's, of which only the taps are known."""
        return self.transfer is None

    def has_ideal_sum(self, order: int) -> bool:
        """Whether the kernel of this order is known to sum to 1, or for a derivative to 0."""
        return self.normalised or order % 2 == 1 or (order > 0 and self.differences)

    def up_to(self, sigma: float) -> "Discretisation":
        """The same for scales up to this, which sets how many of a user's taps are summed."""
        return self

    def check(self, sigma: float, order: int) -> None:
        """Refuse a concrete σ at which there is no kernel of this order."""
        if sigma == 0 and order and not self.differences:
            raise ValueError(
                f"sigma must be > 0 for a derivative with method={self.name!r}; "
                "a method that takes central differences, such as 'discrete', allows 0"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickled by name: a copy on a Dask worker would be a new static argument, and compile anew.
        return method_named, (self.name,)


_TABLE = (
    # Equation 10, δᵏ T with T of equation 7. Choose it below σ = 1, and to learn σ: its variance
    # is exactly σ², and smoothing twice adds the variances.
    Discretisation(
        "discrete",
        smoothing=gaussian.discrete_analogue,
        derivative=None,
        transfer=gaussian.discrete_transfer,
        reach=gaussian.discrete_reach,
        diffuses=True,
    ),
    # Equations 4 and 8. Choose it for the most accurate selected scales above σ = 1. Avoid it
    # below 0.8, where its taps no longer sum to 1.
    Discretisation(
        "sampled",
        smoothing=gaussian.sampled,
        derivative=gaussian.sampled_derivative,
        transfer=gaussian.sampled_transfer,
        normalised=False,
        boxes=0,
    ),
    # Equations 6 and 9. Choose it to stand for a lens and pixels that collect light over their
    # area, which add 1/12 to the variance.
    Discretisation(
        "integrated",
        smoothing=gaussian.integrated,
        derivative=gaussian.integrated_derivative,
        transfer=gaussian.integrated_transfer,
        boxes=1,
    ),
    # Equation 16, δᵏ T with T of equation 5. Choose it to smooth as SciPy and OpenCV do, or to
    # select the scales of blobs and ridges from σ = 0.5 up.
    Discretisation(
        "hybrid_sampled",
        smoothing=gaussian.normalised_sampled,
        derivative=None,
        transfer=gaussian.normalised_transfer,
        boxes=0,
    ),
    # Equation 17, δᵏ T with T of equation 6. Choose it over "integrated" for many derivatives at
    # one scale, or to learn σ.
    Discretisation(
        "hybrid_integrated",
        smoothing=gaussian.integrated,
        derivative=None,
        transfer=gaussian.integrated_transfer,
        boxes=1,
    ),
    # Not in the paper. Choose it to match pyscsp's "linintgauss". It adds 1/6 to the variance.
    Discretisation(
        "linear_integrated",
        smoothing=gaussian.linear_integrated,
        derivative=None,
        transfer=gaussian.linear_transfer,
        reach=gaussian.linear_reach,
        boxes=2,
    ),
)
METHODS = {method.name: method for method in _TABLE}


def method_named(
    name: object, suits: Callable[[Discretisation], bool] = lambda _: True
) -> Discretisation:
    """The method of this name, which must be among those that `suits` accepts."""
    names = [method.name for method in METHODS.values() if suits(method)]
    if hasattr(name, "smoothing"):
        raise TypeError(
            f"method must be one of {', '.join(map(repr, names))} here, since this needs a "
            "continuous Gaussian, which a Method's taps do not give"
        )
    return METHODS[choice("method", name, names)]
