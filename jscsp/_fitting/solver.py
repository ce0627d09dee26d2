"""The one solver for patches: weighted least squares or Poisson's likelihood, for any model.

With the samples y, their weights w and the model's mean μ, the parameters θ minimise

    Σᵤ w(u) d(μ(u; θ), y(u)) + Σᵢ stiffnessᵢ θᵢ²,

where d is (μ - y)², or the Poisson deviance. Every array has a row for each patch.
"""

import enum
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, held_fixed, namespace
from jscsp._arguments.functions import Trace
from jscsp._fitting.jacobians import Jacobian, outer
from jscsp._fitting.least_squares import (
    Linearisation,
    as_minimum,
    diagonal,
    inner,
    levenberg_marquardt,
    matmul,
    positive_inverse,
    resolution,
    times,
)
from jscsp._runtime import by_row
from jscsp._scale_space.algebra import safe_divide, safe_sqrt

MIN_CONTRAST = 5  # standard errors of a structure's height; a fit to noise alone stays below them
MIN_SIGMA = 2  # standard errors of σ; a hot pixel has a width that cannot be told from 0
# Below this mean, in photons, the variance is held constant. The deviance then stays finite on a
# background of zero, and at samples that read noise has made negative.
_DARKEST = 0.1
# A fit is at its minimum if the next step is under this share of a standard error. Without noise
# the errors are near 0, so a few times the solver's `resolution` is allowed on top.
_MAX_REMAINING_STEP, _SPARE_RESOLUTIONS = 0.1, 4


class FitStatus(enum.IntEnum):
    """Why a fit failed, or that it did not."""

    CONVERGED = 0
    BAD_START = 1  # not finite, outside the signal, or on the same sample as another
    NO_DATA = 2  # too few valid samples, a NaN among them, or all equal
    TOO_NARROW = 3  # the width cannot be told from 0; `fixed_sigma` helps
    TOO_WIDE = 4
    MOVED_AWAY = 5
    TOO_FAINT = 6
    NO_MINIMUM = 7


class PoissonLikelihood(NamedTuple):
    """Photon noise on a shifted and scaled patch: its variance is photon · (μ + offset)."""

    offset: AnyArray  # what was subtracted from each sample
    photon: AnyArray  # the value of one photon

    def weight(self, mean: AnyArray) -> Any:
        """`photon` over the variance. Gauss-Newton with these weights is Fisher's scoring."""
        return 1 / namespace(self).maximum(mean + self.offset, _DARKEST * self.photon)

    def variance(self, mean: AnyArray, values: AnyArray, weight: AnyArray) -> Any:
        """The variance over `photon`, which is the mean unless a background was subtracted.

        Its noise then makes samples negative. They are about half of those that show it, so the
        variance is at least twice their squared residuals, averaged over the whole patch.
        """
        xp = namespace(self)
        below = xp.where(values + self.offset < 0, values - mean, 0)
        least = 2 * safe_divide(inner(weight, below**2), weight.sum(axis=1))
        return xp.maximum(mean + self.offset, least[:, None] / self.photon)

    def deviance(self, mean: AnyArray, values: AnyArray) -> Any:
        """2 ∫ (m - y) weight(m) dm, from the value y to the mean μ.

        With the offset added to both, that is 2 (μ - y - y ln(μ / y)). The part of the integral
        that lies below `_DARKEST` is quadratic.
        """
        xp, floor = namespace(self), _DARKEST * self.photon - self.offset
        high_mean, high_values = xp.maximum(mean, floor), xp.maximum(values, floor)
        step = high_mean - high_values
        log_ratio = xp.log1p(step * self.weight(values))
        dark = (mean - high_mean) * (mean + high_mean - 2 * values)
        dark += (high_values - values) ** 2
        return 2 * (step - (values + self.offset) * log_ratio) + dark / (_DARKEST * self.photon)


class Samples(NamedTuple):
    """Flattened patches that are scaled from 0 to 1: a sample's own value is low + span · value."""

    values: AnyArray  # 0 where they take no part, and all 0 in a patch that cannot be fitted
    low: AnyArray
    span: AnyArray
    weight: AnyArray  # w: the outer product of `profiles`, times any `mask`
    profiles: tuple[AnyArray, ...]
    mask: AnyArray | None  # as 0 and 1
    poisson: PoissonLikelihood | None

    def weight_at(self, mean: AnyArray) -> Any:
        """W: the weight w, times that of any photon noise."""
        return self.weight if self.poisson is None else self.weight * self.poisson.weight(mean)


class Solution(NamedTuple):
    """The parameters at the end of a fit, and what its normal equations say of them.

    The weights W need not be inverse variances V, so the covariance is the sandwich s² H⁻¹ S H⁻¹,
    with the `curvature` H = JᵀWJ and the `scatter` S = JᵀWVWJ. With photon noise, the `variance`
    s² is the value of a photon. Otherwise it is estimated as misfit / (Σ w - trace(H⁻¹ S)).
    """

    parameters: AnyArray
    mean: AnyArray
    misfit: AnyArray  # the weighted root mean square of the residuals, in the units of the signal
    curvature: AnyArray
    scatter: AnyArray
    variance: AnyArray
    covariance: AnyArray
    is_settled: AnyArray  # for each parameter, whether another step would hardly change it

    @property
    def errors(self) -> Any:
        """The standard error of each parameter."""
        return safe_sqrt(diagonal(self.covariance))

    def contrast_error(self, is_linear: np.ndarray) -> Any:
        """The error of the first parameter, if all were known but those in which μ is linear."""
        xp, identity = namespace(self), np.eye(len(is_linear), dtype=self.mean.dtype)[None]
        known = xp.where(np.outer(is_linear, is_linear)[None], self.curvature, identity)
        row = positive_inverse(known)[:, 0]
        return xp.sqrt(self.variance * inner(times(self.scatter, row), row))


class PatchModel(Protocol):
    """A model of each patch of a batch, as a pytree. Its mean is scaled as the `Samples` are."""

    @property
    def has_units(self) -> bool:
        """False if every parameter is of order 1."""

    @property
    def stiffness(self) -> AnyArray | float:
        """The penalty on the square of each parameter."""

    def mean(self, parameters: AnyArray) -> AnyArray:
        """The mean μ of each sample."""

    def linearised(self, parameters: AnyArray) -> tuple[AnyArray, Jacobian]:
        """μ, and its derivatives in the parameters."""

    def is_plausible(self, parameters: AnyArray) -> AnyArray:
        """Whether the search is worth going on with."""

    def rule_out(self, solution: Solution, samples: Samples) -> Mapping[FitStatus, AnyArray]:
        """For each reason not to believe a fit, the most telling first: where it does not apply."""


_Problem: TypeAlias = tuple[PatchModel, Samples]


def scaled_samples(
    values: AnyArray,
    profiles: tuple[AnyArray, ...],
    mask: AnyArray | None,
    gain: AnyArray | None,
    known_light: AnyArray | float = 0,
) -> Samples:
    """Patches less any `known_light`, with the outer product of `profiles` as their weights."""
    xp, count = namespace(values), len(values)
    weight = outer(profiles).reshape(count, -1)
    if mask is not None:
        mask = mask.reshape(count, -1).astype(values.dtype)
        weight = weight * mask
    rest, valid = values.reshape(count, -1) - known_light, weight > 0
    low = xp.min(xp.where(valid, held_fixed(rest), np.inf), axis=1, keepdims=True)
    high = xp.max(xp.where(valid, held_fixed(rest), -np.inf), axis=1, keepdims=True)
    # XLA's least and greatest value may pass over a NaN.
    is_finite = xp.all(xp.isfinite(rest) | ~valid, axis=1, keepdims=True)
    has_data = is_finite & (high > low) & xp.isfinite(high - low)
    low, span = xp.where(has_data, low, 0), xp.where(has_data, high - low, 1)
    scaled, poisson = xp.where(valid & has_data, rest - low, 0) / span, None
    if gain is not None:
        poisson = PoissonLikelihood(xp.where(valid, (known_light + low) / span, 1), gain / span)
    return Samples(scaled, low[:, 0], span[:, 0], weight, profiles, mask, poisson)


def solve(
    model: PatchModel,
    samples: Samples,
    start: AnyArray,
    max_steps: AnyArray,
    traced: bool,
    waits: AnyArray | bool = False,
) -> tuple[Solution, AnyArray]:
    """The fit of each patch from its `start`, and its `FitStatus`.

    The parameters for which `waits` is True are held in the first step.
    Only a `traced` call pays for making the solution differentiable in the samples and the model.
    """
    problem = model, samples
    xp, (start, fixed) = namespace(samples), held_fixed((start, problem))
    has_data = xp.any(samples.values > 0, axis=1)
    has_data &= xp.sum(samples.weight > 0, axis=1) > start.shape[1]
    best = levenberg_marquardt(
        lambda at, problem: (_linearise(at, problem)[0], problem[0].is_plausible(at)),
        start,
        fixed,
        xp.where(has_data, max_steps, 0),
        model.has_units,
        waits,
    )
    solution = _solution(best, *fixed)
    status = xp.full(len(start), FitStatus.CONVERGED, np.int32)
    tests = {FitStatus.NO_DATA: has_data, **fixed[0].rule_out(solution, fixed[1])}
    for reason in reversed(tests):
        status = xp.where(tests[reason], status, np.int32(reason))
    if traced:
        solution = _differentiable(solution, problem, status == FitStatus.CONVERGED.value)
    return solution, status


def if_converged(status: AnyArray, numbers: list[AnyArray], otherwise: float) -> list[AnyArray]:
    """The numbers of the fits, with another value in the rows of those that failed."""
    return by_row(status == FitStatus.CONVERGED.value, numbers, [otherwise] * len(numbers))


@jax.custom_jvp
def _differentiable(solution: Solution, problem: _Problem, converged: AnyArray) -> Solution:
    """`solution`, with the derivatives of `_of_problem`, which only they have to pay for."""
    del problem, converged
    return solution


@_differentiable.defjvp
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    solution, problem, converged = primals
    return jax.jvp(functools.partial(_of_problem, solution, converged), (problem,), tangents[1:2])


def _of_problem(solution: Solution, converged: AnyArray, problem: _Problem) -> Solution:
    """The solution as a function of the problem.

    A failed fit would send NaN back to the samples, and to the arrays of a user's function, that it
    shares with good fits. So a copy of a good fit, without derivatives, stands in for it.
    """
    own = jnp.arange(len(converged), dtype=np.int32)
    row = jnp.where(converged, own, jnp.argmax(converged).astype(np.int32))

    def replaced(y: Trace | AnyArray) -> Trace | AnyArray:
        return y if isinstance(y, Trace) else by_row(converged, y, held_fixed(jnp.asarray(y))[row])

    problem = jax.tree.map(replaced, problem, is_leaf=lambda y: isinstance(y, Trace))
    best = as_minimum(_total_misfit, solution.parameters[row], problem, converged[row])
    return by_row(converged, _solution(best, *problem), solution)


def residual_structure(
    solution: Solution, samples: Samples, where: AnyArray | bool = True
) -> tuple[AnyArray, AnyArray]:
    """How surely some residuals hold light that the model lacks, and its root mean square.

    Such light makes the products p of the weighted residuals at adjacent samples positive. For
    independent noise of any variances their mean is 0, and Σ p / √(Σ p²) is about standard normal.
    """
    mean, samples = held_fixed((solution.mean, samples))
    xp, shape = namespace(mean), [len(mean), *(profile.shape[1] for profile in samples.profiles)]
    weight, axes = xp.where(where, samples.weight_at(mean), 0), tuple(range(1, len(shape)))
    residuals = (xp.sqrt(weight) * (mean - samples.values)).reshape(shape)
    products = [y[:, 1:] * y[:, :-1] for y in (xp.moveaxis(residuals, axis, 1) for axis in axes)]
    total, squares = (sum(xp.sum(p**n, axis=axes) for p in products) for n in (1, 2))
    size = samples.span * safe_sqrt(safe_divide(total, len(axes) * weight.sum(axis=1)))
    return total / xp.sqrt(squares + np.finfo(mean.dtype).tiny), size


def _linearise(parameters: AnyArray, problem: _Problem) -> tuple[Linearisation, AnyArray, Jacobian]:
    """The normal equations, μ and J. W is w, times the weight of any photon noise."""
    (model, samples), xp = problem, namespace(parameters, problem)
    mean, jacobian = model.linearised(parameters)
    weighted, dense = samples.weight * (mean - samples.values), samples.mask
    if samples.poisson is not None:
        photons = samples.poisson.weight(mean)
        weighted, dense = weighted * photons, photons if dense is None else photons * dense
    stiffness = model.stiffness * xp.ones_like(parameters)
    penalty = np.eye(parameters.shape[1], dtype=parameters.dtype)[None] * stiffness[:, None]
    linear = Linearisation(
        _misfit(parameters, mean, model, samples),
        jacobian.project(weighted) + stiffness * parameters,
        jacobian.gram(samples.profiles, dense) + penalty,
    )
    return linear, mean, jacobian


def _total_misfit(parameters: jax.Array, problem: _Problem) -> jax.Array:
    model, samples = problem
    return jnp.sum(_misfit(parameters, model.mean(parameters), model, samples))


def _misfit(parameters: AnyArray, mean: AnyArray, model: PatchModel, samples: Samples) -> Any:
    """The sum that a fit minimises, as at the top of this module."""
    values, poisson = samples.values, samples.poisson
    each = (mean - values) ** 2 if poisson is None else poisson.deviance(mean, values)
    return inner(samples.weight, each) + inner(model.stiffness * parameters, parameters)


def _solution(parameters: AnyArray, model: PatchModel, samples: Samples) -> Solution:
    xp, eps = namespace(parameters), float(np.finfo(parameters.dtype).eps)
    linear, mean, jacobian = _linearise(parameters, (model, samples))
    inverse, dense, total = positive_inverse(linear.curvature), samples.mask, samples.weight.sum(1)
    if samples.poisson is not None:
        spread = samples.poisson.variance(mean, samples.values, samples.weight)
        spread = spread * samples.poisson.weight(mean) ** 2
        dense = spread if dense is None else spread * dense
    scatter = jacobian.gram([profile**2 for profile in samples.profiles], dense)
    if samples.poisson is None:
        variance = linear.misfit / (total - xp.sum(inverse * scatter, axis=(1, 2))) + eps**2
    else:
        variance = samples.poisson.photon[:, 0]
    covariance = variance[:, None, None] * matmul(matmul(inverse, scatter), inverse)

    unit = xp.sqrt(diagonal(inverse)) if model.has_units else 1
    least = _SPARE_RESOLUTIONS * (resolution(parameters.dtype) * unit + eps * xp.abs(parameters))
    allowed = _MAX_REMAINING_STEP * xp.sqrt(diagonal(covariance)) + least
    is_settled = xp.abs(times(inverse, linear.slope)) < allowed
    misfit = samples.span * safe_sqrt(linear.misfit / total)
    return Solution(
        parameters, mean, misfit, linear.curvature, scatter, variance, covariance, is_settled
    )
