"""The noise at each scale and place, as the deviation of white noise that would be as strong.

White noise is read from the finest differences. Smoothing, enlarging and compression add more at
coarser scales, which is read from the weaker curvatures there. A crowd of spots or a mesh of lines
adds curvature too, but unlike noise it is not symmetric between bright and dark.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._arguments.checks import AnyArray, is_traced, namespace
from jscsp._detection.noise.probes import (
    Mean,
    Probes,
    as_maps,
    hessian_entries,
    lattice,
    local_mean,
    range_without_outliers,
)
from jscsp._detection.noise.tuning import TUNING
from jscsp._kernels.kernel import half_kernels, support_radius, whole_kernel
from jscsp._kernels.methods import Discretisation
from jscsp._scale_space.grid import Grid, Order

_MANY_TONES = 32  # a signal of this many grey levels was rounded; one of two is a drawing
_RANGE = 1e7  # float32 holds the fourth power of any size from 1 / _RANGE to _RANGE
# Rounds of the two robust estimates. They are fixed, so that the estimates can be traced.
_REWEIGHTINGS, _TRIMMINGS = 4, 2
_DEEPEST_WEIGHT = 30  # no probe weighs under exp(-this), so that sums of weights do not vanish
_ROOT_MOMENT = 0.457  # (E √|z|)⁴ for a standard normal z
_FLANK = 1 / math.sqrt(3)  # the Laplacian over the norm of the Hessian, beside a line or far spot
_WIDER = 3  # a mean of signs needs about ten times the probes that a variance does
_MOST_SKEW = 10  # of photon noise: that of one photon in a hundred samples
# Spectra are integrated in this many steps up to this frequency, in units of 1/σ, where a
# Gaussian's has fallen to exp(-32). These aliases suffice for σ from about a quarter sample.
_STEPS, _TOP_FREQUENCY, _ALIASES = 32, 8, range(-4, 5)


class NoiseModel(NamedTuple):
    """Maps over the lattice of probes, with a leading axis for the scales. All NaN if unreadable.

    Attributes:
        log_scales: The logarithms of the scales, which are evenly spaced.
        white: The deviation of the white noise.
        excess: The noise at each scale, over what the white noise alone gives; 1 or more.
        level: The signal's local mean.
        slope: σ times the size of the signal's mean derivative, for each axis.
        photon: The growth of the variance with the level, which is the value of one photon.
        least: The deviation that rounding alone has.
        coverage: The share of the signal that is valid.
    """

    log_scales: AnyArray
    white: AnyArray
    excess: AnyArray
    level: AnyArray
    slope: tuple[AnyArray, ...]
    photon: AnyArray
    least: AnyArray
    coverage: AnyArray

    def at(
        self, position: Sequence[AnyArray], sigma: AnyArray, shape: tuple[int, ...]
    ) -> "NoiseModel":
        """The model with each map read at these positions, in samples, and scales."""
        xp, read = namespace(self.white, sigma, *position), self.reader(position, sigma, shape)
        white, excess, level, *slope = map(read, (self.white, self.excess, self.level, *self.slope))
        photon = xp.clip(self.photon, -_MOST_SKEW * white, _MOST_SKEW * white)
        return self._replace(
            photon=photon, white=white, excess=excess, level=level, slope=tuple(slope)
        )

    def reader(
        self, position: Sequence[AnyArray], sigma: AnyArray, shape: tuple[int, ...]
    ) -> Callable[[AnyArray], AnyArray]:
        """A function that interpolates any one map, linearly in position and in log σ."""
        xp, dtype = namespace(self.white, sigma, *position), sigma.dtype
        first, last = self.log_scales[0], self.log_scales[-1]
        log_step = xp.where(last > first, last - first, 1) / max(len(self.white) - 1, 1)
        places = [((xp.log(sigma) - first) / log_step).astype(dtype)]
        for index, along in zip(lattice(shape), position, strict=True):
            pitch = float(np.ptp(index) / max(len(index) - 1, 1)) or 1
            places.append((along - float(index[0])) / pitch)
        corners: list[tuple[Any, Any]] = [(0, 1)]  # the flat index and the weight of each
        for place, count in zip(places, self.white.shape, strict=True):
            within = xp.clip(place, 0, count - 1)
            low = xp.minimum(xp.floor(xp.nan_to_num(within)), max(count - 2, 0))
            below, fraction = low.astype(np.int32), within - low
            ends = [(below, 1 - fraction), (below + 1, fraction)][:count]
            corners = [(count * flat + k, w * share) for flat, w in corners for k, share in ends]

        def read(values: AnyArray) -> AnyArray:
            listed = xp.asarray(values).ravel()
            terms = [xp.take(listed, flat, mode="clip") * weight for flat, weight in corners]
            return sum(terms[1:], terms[0])

        return read

    def deviation(self, background: AnyArray | None = None) -> AnyArray:
        """The deviation of white noise that would be as strong: `white * excess`.

        On a `background` it is at least √(white² + photon · rise), where `rise` is the part of
        `background - level` that exceeds one deviation, and so is not chance.
        """
        xp, white = namespace(self.white, background), self.white
        if background is not None:
            rise = background - self.level
            rise = xp.sign(self.photon) * (rise - xp.clip(rise, -white, white))
            white = xp.hypot(white, xp.sqrt(abs(self.photon)) * xp.sqrt(xp.maximum(rise, 0)))
        return xp.maximum(white, self.white * self.excess)


def fit_noise(
    probes: Probes, scales: AnyArray, grid: Grid, shape: tuple[int, ...], crowding: float
) -> NoiseModel:
    """The model of a signal of this shape, from all its probes. `crowding` is as in `Tuning`.

    Away from structure, a probe is taken to obey

        E residual² = white² + photon · (level - mean level),
        (curvature(σ) / gain(σ))² ~ coloured(σ)² · χ², with D(D + 1)/2 degrees of freedom,

    where `gain` is `laplacian_gain`. `white` and `coloured` are fitted round each probe, robustly,
    and `photon` once for the signal. Then excess = max(coloured / white, 1)^(1 - crowd), where
    `crowd`, from 0 to 1, measures how unevenly the weak curvatures are bright and dark.
    """
    xp, dtype, maps = namespace(probes, scales), probes.level.dtype, as_maps(probes, shape)
    mean = local_mean(shape, scales, grid.spacing)
    wide_mean = local_mean(shape, _WIDER * scales, grid.spacing)
    with np.errstate(all="ignore"):
        quantum = xp.where(maps.valid, maps.step, np.inf).min()
        least = _rounding_deviation(maps, quantum)
        curvature = maps.curvature / per_scale(laplacian_gain(scales, grid), maps)
        unit = xp.maximum(_unit_of(curvature), least)

        def scaled(values: AnyArray) -> AnyArray:
            return xp.clip(values / unit, -_RANGE, _RANGE)

        freedom = hessian_entries(len(shape))
        coloured, quiet = _quiet_variance(scaled(curvature) ** 2 / freedom, freedom, maps, mean)
        residuals = scaled(maps.residual) ** 2
        one_count = xp.where(quantum < np.inf, scaled(quantum), 0)
        white, inliers = _trimmed_variance(residuals, one_count, maps, mean)
        crowd = _crowd(maps, quiet, wide_mean, crowding)

        # Where a mask leaves no whole block, there are no residuals and only the curvatures count.
        has_residuals = maps.clean.any()
        white, crowd = xp.where(has_residuals, white, coloured), xp.where(has_residuals, crowd, 0)
        white = xp.maximum(white, xp.maximum(scaled(least), 1 / _RANGE) ** 2)
        level = mean(maps.level, quiet)
        rise = scaled(maps.level - level)
        photon = _regression_slope(rise[0], (residuals - white)[0], (inliers * quiet)[0])

        unit_or_nan = xp.where(maps.valid.any(), unit, np.nan)
        return NoiseModel(
            log_scales=xp.log(scales).astype(dtype),
            white=unit_or_nan * xp.sqrt(white),
            excess=xp.maximum(coloured / white, 1) ** ((1 - crowd) / 2),
            level=level,
            slope=tuple(xp.abs(mean(slope, quiet)) for slope in maps.slope),
            photon=unit_or_nan * photon,
            least=least,
            coverage=maps.valid.astype(dtype).mean(),
        )


def gradient_noise(maps: Probes, scales: AnyArray, grid: Grid, mean: Mean) -> AnyArray:
    """Like `coloured` in `fit_noise`, but from the gradients. A sloping background raises it."""
    xp, orders = namespace(maps, scales), axis_orders(1, grid.ndim)
    gains = [per_scale(noise_gain(scales, [order], 1, grid), maps) for order in orders]
    size = xp.abs(functools.reduce(xp.hypot, map(xp.divide, maps.slope, gains)))
    unit = _unit_of(size)
    squares = xp.minimum(size / unit, _RANGE) ** 2 / grid.ndim
    return unit * xp.sqrt(_quiet_variance(squares, grid.ndim, maps, mean)[0])


def per_scale(values: AnyArray, maps: Probes) -> AnyArray:
    """One value for each scale, with the dtype and the rank of the maps."""
    return values.astype(maps.level.dtype).reshape(-1, *[1] * (maps.level.ndim - 1))


def _rounding_deviation(maps: Probes, quantum: AnyArray) -> AnyArray:
    """q/√12 for a signal that was rounded to steps of q; at least the resolution of its floats."""
    xp, limits = namespace(maps, quantum), np.finfo(maps.level.dtype)
    # Grey levels are counted where the steps are small, since one far brighter object would make
    # any drawing seem to have many.
    graded = range_without_outliers(maps.level, maps.valid & (maps.step <= _MANY_TONES * quantum))
    step = xp.where(quantum < np.inf, xp.minimum(quantum, graded / _MANY_TONES), 0)
    resolution = float(limits.eps) * _geometric_mean(xp.abs(maps.level))
    return xp.maximum(xp.maximum(step / math.sqrt(12), resolution), float(limits.tiny))


def _unit_of(sizes: AnyArray) -> AnyArray:
    """A unit in which the squares of these sizes neither overflow nor underflow."""
    smallest = float(np.finfo(sizes.dtype).tiny) * _RANGE
    return namespace(sizes).maximum(_geometric_mean(sizes), smallest)


def _geometric_mean(sizes: AnyArray) -> AnyArray:
    """The geometric mean of the sizes that are not 0."""
    xp, counted = namespace(sizes), sizes > 0
    logs = xp.log(xp.where(counted, sizes, 1))
    return xp.where(counted.any(), xp.exp(logs.sum() / counted.astype(logs.dtype).sum()), 0)


def _weights(maps: Probes, counted: AnyArray) -> AnyArray:
    """The weight of each probe before any fit: less where the signal is constant."""
    xp = namespace(maps)
    weight = xp.where(maps.step < np.inf, 1, TUNING.blank_weight).astype(maps.level.dtype)
    return xp.where(counted, weight, 0)


def _quiet_variance(
    squares: AnyArray, freedom: float, maps: Probes, mean: Mean
) -> tuple[AnyArray, AnyArray]:
    """The variance v of the quietest population of squares s ~ v χ²/k, and each square's weight.

    With k the degrees of freedom and t the tolerance, weights exp(-k s / (2 t v)) leave s a χ²
    variable, of mean v t / (1 + t). That is iterated, from the geometric mean.
    """
    xp, floor, tolerance = namespace(squares), _RANGE**-2, TUNING.tolerance
    weight = _weights(maps, maps.valid)
    variance = xp.exp(mean(xp.log(squares + floor), xp.where(squares > floor, weight, 0)))
    for _ in range(_REWEIGHTINGS):
        exponent = freedom * squares / (2 * tolerance * variance)
        quiet = weight * xp.exp(-xp.minimum(exponent, _DEEPEST_WEIGHT))
        variance = mean(squares, quiet) * (1 + 1 / tolerance) + floor
    return variance, quiet


def _trimmed_variance(
    squares: AnyArray, one_count: AnyArray, maps: Probes, mean: Mean
) -> tuple[AnyArray, AnyArray]:
    """The mean square without outliers, and the weights of the rest. One count is no outlier."""
    xp, weight = namespace(squares), _weights(maps, maps.clean)
    variance = mean(squares**0.25, weight) ** 4 / _ROOT_MOMENT  # a start that outliers hardly move
    for _ in range(_TRIMMINGS):
        inliers = xp.where(squares <= TUNING.outlier**2 * variance + one_count**2, weight, 0)
        variance = mean(squares, inliers)
    return variance, inliers


def _crowd(maps: Probes, quiet: AnyArray, mean: Mean, bound: float) -> AnyArray:
    """How far the weak curvatures are those of a crowd of spots or lines, from 0 to 1.

    The imbalance is |mean(laplacian / curvature)|, which is 0 in noise. The result rises as that
    goes from `bound` / 2 to `bound`. It falls again for two other causes of imbalance: clipping,
    which leaves constant places, and a bent background, which is rounder than any spot's flank.
    """
    xp, dtype = namespace(maps, quiet), maps.level.dtype
    balance = xp.where(maps.curvature > 0, maps.laplacian / maps.curvature, 0)
    local = xp.abs(mean(balance, quiet))
    # Probes that fall in step with a regular crowd miss it in places.
    overall = local.mean(axis=tuple(range(1, local.ndim)), keepdims=True)
    crowded = 2 * xp.maximum(local, overall) / bound - 1
    # Blurred further, a regular crowd becomes a wave, which is symmetric but still no noise.
    crowded = xp.stack([crowded[: k + 1].max(axis=0) for k in range(len(crowded))])
    # A bent background stands out of the noise better at the next scale.
    roundness = xp.maximum(local, xp.concatenate([local[1:], local[-1:]]))
    unbent = (1 + _FLANK - 2 * roundness) / (1 - _FLANK)
    constant = mean((maps.step == np.inf).astype(dtype), maps.valid.astype(dtype))
    unclipped = 2 - 2 * constant / bound
    return xp.clip(xp.minimum(xp.minimum(crowded, unbent), unclipped), 0, 1)


def _regression_slope(x: AnyArray, y: AnyArray, weight: AnyArray) -> AnyArray:
    """Σ w sign(x) y / Σ w |x|: the slope of y against x, on which a far x has little leverage."""
    xp = namespace(y)
    spread = xp.sum(weight * xp.abs(x))
    return xp.where(spread > 0, xp.sum(weight * xp.sign(x) * y) / spread, 0)


def noise_gain(sigmas: AnyArray, orders: Sequence[Order], gamma: float, grid: Grid) -> AnyArray:
    """For each level, the deviation of a sum of normalised derivatives of unit white noise.

    That is the norm of the kernel. Its square is a sum over pairs of terms of products over the
    axes, each factor being (1/π) ∫ H₁(ω) H₂*(ω) dω from 0 to π, by Parseval's theorem.

    Args:
        sigmas: The scales, of shape `(levels,)` or `(levels, D)`, in the units of the spacing.
        orders: The terms of the sum: `[(2, 0), (0, 2)]` is the Laplacian.
        gamma: The exponent of scale normalisation.
        grid: Gives the method and the spacing.
    """
    sigmas = sigmas if is_traced(sigmas) else np.asarray(sigmas)
    xp = namespace(sigmas)
    per_axis = xp.broadcast_to(sigmas.reshape(len(sigmas), -1), (len(sigmas), grid.ndim))

    @functools.cache
    def covariance(axis: int, first: int, second: int) -> Any:
        sigma, spacing = per_axis[:, axis], grid.spacing[axis]
        in_samples = sigma[:, None] / spacing
        scale = (sigma**gamma / spacing) ** (first + second)
        if grid.method.is_own:  # its spectrum may go on past a Gaussian's, so its taps are summed
            return scale * _product_of_taps(grid, sigma / spacing, first, second)
        top = xp.minimum(math.pi, _TOP_FREQUENCY / in_samples)
        omega = top * (xp.arange(_STEPS, dtype=sigmas.dtype)[None] + 0.5) / _STEPS
        one, other = (_transfer(grid.method, omega, in_samples, n) for n in (first, second))
        phase = (1j ** (first - second)).real
        return phase * scale * xp.mean(one * other * top, axis=1) / math.pi

    pairs = itertools.product(orders, repeat=2)
    return xp.sqrt(sum(math.prod(map(covariance, range(grid.ndim), *pair)) for pair in pairs))


def laplacian_gain(sigmas: AnyArray, grid: Grid) -> AnyArray:
    """`noise_gain` of the normalised Laplacian, σ² ∇²L."""
    return noise_gain(sigmas, axis_orders(2, grid.ndim), 1, grid)


def axis_orders(order: int, ndim: int) -> list[Order]:
    """The derivative of this order along each axis in turn, such as `[(2, 0), (0, 2)]`."""
    return [tuple(row) for row in (order * np.eye(ndim, dtype=int)).tolist()]


def _product_of_taps(grid: Grid, sigmas: AnyArray, *orders: int) -> AnyArray:
    """Σₙ T₁(n) T₂(n) for the kernels of two orders, at each σ in samples."""
    widest = max(grid.max_sigma or [math.inf]) / min(grid.spacing)
    method = grid.method.up_to(widest if is_traced(sigmas) else float(sigmas.max()))
    radius = int(support_radius(method, method.bound, max(orders), grid.tolerance))

    def product(sigma: AnyArray) -> AnyArray:
        first, second = map(whole_kernel, half_kernels(method, sigma, orders, radius), orders)
        return (first * second).sum()

    if is_traced(sigmas):
        return jax.vmap(product)(sigmas)
    return np.array([product(sigma) for sigma in sigmas], sigmas.dtype)


def _transfer(method: Discretisation, omega: AnyArray, sigma: AnyArray, order: int) -> AnyArray:
    """The spectrum of a derivative kernel, without its factor i^order.

    Unlike the method's own `transfer`, this runs in NumPy for concrete scales.
    """
    xp = namespace(omega, sigma)

    def sampled(omega: AnyArray, order: int) -> Any:
        """Sampling sums the aliases of the Gaussian's spectrum, times a sinc for each box."""
        waves = (omega + 2 * math.pi * alias for alias in _ALIASES)
        return sum(
            w**order * xp.exp(-((sigma * w) ** 2) / 2) * xp.sinc(w / math.tau) ** method.boxes
            for w in waves
        )

    if not method.differences:
        return sampled(omega, order)
    chord = 2 * xp.sin(omega / 2)
    difference = chord ** (order - order % 2) * xp.sin(omega) ** (order % 2)  # equation 13
    if method.diffuses:
        return difference * xp.exp(-((sigma * chord) ** 2) / 2)
    return difference * sampled(omega, 0) / sampled(0 * sigma, 0)
