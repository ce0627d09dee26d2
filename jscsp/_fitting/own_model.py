"""`fit_patches`: the solver for patches, with a model that the user writes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, PyTree, Values, namespace
from jscsp._arguments.functions import Trace, trace_now
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.installation import varying_alike
from jscsp._arguments.limits import check_limit
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._fitting import patches
from jscsp._fitting.jacobians import Basis, Jacobian, by_autodiff, combination
from jscsp._fitting.least_squares import diagonal, inner, positive_inverse, times, unravel_tree
from jscsp._fitting.patches import Region, Scene
from jscsp._fitting.solver import (
    MIN_CONTRAST,
    FitStatus,
    Samples,
    Solution,
    if_converged,
    scaled_samples,
    solve,
)
from jscsp._kernels.methods import method_named
from jscsp._runtime import jit

_NODES = 4  # of Gauss-Legendre along each axis: a Gaussian of σ = 0.3 is then right to 0.1%
_OVERLAP = 1e-5  # a relative damping, since a model's own constant repeats the one that is added
_MOST_PARAMETERS = 256  # each costs a pass over the patch, and each pair of them another


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PatchFit:
    """The result of `fit_patches`, with a row for each patch. The numbers of a failed fit are NaN.

    Attributes:
        parameters: The fitted values, in the structure of `start`.
        errors: Their standard errors, in the same structure.
        covariance: That of all P numbers, `(N, P, P)`, in the order of `jax.tree.leaves`.
        misfit: The root mean square of the residuals; with a `gain`, the root of the mean deviance.
        status: A `FitStatus` for each fit, which says why it failed.
        converged: Whether it reached a minimum that fixes every parameter.
    """

    parameters: PyTree
    errors: PyTree
    covariance: jax.Array
    misfit: jax.Array
    status: jax.Array
    converged: jax.Array


@takes_arrays
@on_whole_arrays
def fit_patches(
    x: Values,
    position: Values,
    model: Callable[[PyTree, jax.Array], jax.Array],
    start: PyTree,
    radius: Values,
    *,
    mask: Values | None = None,
    gain: float | None = None,
    axes: int | Sequence[int] | None = None,
    spacing: Values = 1.0,
    method: str = "integrated",
    max_steps: int = 100,
) -> PatchFit:
    """Fit a model of your own to the patch round each position, with standard errors.

    The results are differentiable in `x`, and in the arrays that `model` closes over. A fit fails,
    alone, if its start is not finite or lies outside `x`, its patch holds an unmasked NaN, the data
    do not fix every parameter, or a model that is not linear has found nothing above the noise.

    Args:
        x: A signal, image or volume, or with `axes` a batch of them.
        position: The origin of each model, `(N, D)`. In a batch it may be `(*batch, N, D)`.
        model: `model(parameters, offset)`, in `jax.numpy`, is the value at the offsets `(..., D)`
            from the position, for the parameters of one patch. It includes any background.
        start: The starting parameters: any pytree of arrays, each with a row for each position, or
            of numbers that all share. They may have any units.
        radius: How far a patch reaches from its middle sample, a scalar or one for each axis.
        mask: True at the samples to use; it broadcasts to `x`.
        gain: The value of one photon in `x`, for Poisson's likelihood, as in `fit_blobs`.
        axes: The axes of one signal; the others are a batch, and lead each field of the result.
        spacing: The distance between samples. Positions, offsets and `radius` are in its units.
        method: `"integrated"` averages the model over each pixel; `"sampled"` takes its centre.
        max_steps: The most Levenberg-Marquardt steps for one patch.

    Examples:
        >>> def peak(p, offset):
        ...     return p["height"] / (1 + ((offset[..., 0] - p["shift"]) / p["width"]) ** 2)
        >>> signal = 7 / (1 + ((np.arange(41) - 20.3) / 2.5) ** 2)
        >>> start = {"height": 1.0, "shift": 0.0, "width": 1.0}
        >>> fit = jscsp.fit_patches(signal, [[20]], peak, start, 10, method="sampled")
        >>> print(fit.parameters["width"].round(3), fit.converged)
        [2.5] [ True]
    """
    if not callable(model):
        raise TypeError(f"model must be a function of parameters and offsets, got {model!r}")
    boxes = method_named(method, lambda method: method.boxes in (0, 1)).boxes
    max_steps = checks.whole_number("max_steps", max_steps, low=1, high=1_000_000)
    scene = patches.parse_scene(x, position, mask, gain, axes, spacing, keeps_thin_axes=True)
    count, dtype, ndim = len(scene.frame), scene.image.dtype, len(scene.steps)
    first, unravel = _starting_parameters(start, scene)
    reach = np.floor(np.divide(checks.static_lengths("radius", radius, ndim), scene.steps) + 1e-6)
    if reach.max() < 1:
        raise ValueError(f"radius={radius} reaches no other sample at spacing={spacing}")
    half_width = np.broadcast_to(reach.astype(dtype), (count, ndim))

    def value_at(parameters: jax.Array, offset: jax.Array) -> jax.Array:
        return _checked_values(model(unravel(parameters), offset), offset)

    shape = tuple(map(int, np.minimum(2 * reach + 1, scene.image.shape[1:])))
    example = np.zeros(first.shape[1], dtype), np.zeros((*shape, ndim), dtype)
    function = trace_now(value_at, *varying_alike(example, scene, first))
    around, active = patches.place_patches(scene, half_width, half_width, function, first)
    around = around._replace(batches=around.batches._replace(groups=[(shape, np.arange(count))]))
    active &= namespace(first).isfinite(first).all(axis=1)

    static = around.batches.traced, tuple(scene.steps.tolist()), _NODES if boxes else 1
    fit = functools.partial(_fit_batch, *static, function, np.int32(max_steps), scene.gain)
    size = first.shape[1]
    zeros = [np.zeros((count, *[size] * rank), dtype) for rank in (1, 1, 2, 0)]
    unfitted: PyTree = zeros, np.full(count, FitStatus.BAD_START, np.int32)
    numbers, status = around.map(fit, (scene.image, scene.mask), first, active, unfitted)
    parameters, errors, covariance, misfit = if_converged(status, numbers, np.nan)
    converged = status == FitStatus.CONVERGED.value
    fields = unravel(parameters), unravel(errors), covariance, misfit, status, converged
    return PatchFit(*scene.as_result(fields))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OwnModel:
    """A user's function, averaged over the pixels. Each array has a row for each patch."""

    function: Trace
    offsets: Basis  # in samples, along each axis
    low: AnyArray
    span: AnyArray
    steps: tuple[float, ...] = dataclasses.field(metadata={"static": True})
    nodes: int = dataclasses.field(metadata={"static": True})  # along each axis of a pixel
    has_units = True
    stiffness = 0.0

    def mean(self, parameters: AnyArray) -> AnyArray:
        return jax.vmap(self._mean)(parameters, (self.offsets, self.low, self.span))

    def linearised(self, parameters: AnyArray) -> tuple[AnyArray, Jacobian]:
        return by_autodiff(self._mean, parameters, (self.offsets, self.low, self.span))

    def is_curved(self, parameters: AnyArray) -> AnyArray:
        """Whether μ has a second derivative in each parameter; in a height it has none."""

        def bend(direction: jax.Array) -> jax.Array:
            along = (direction[None] + 0 * parameters,)

            def slope(at: AnyArray) -> jax.Array:
                return jax.jvp(self.mean, (at,), along)[1]

            return jnp.any(jax.jvp(slope, (parameters,), along)[1] != 0, axis=1)

        return jax.vmap(bend)(jnp.eye(parameters.shape[1], dtype=parameters.dtype)).T

    def is_plausible(self, parameters: AnyArray) -> AnyArray:
        return jnp.isfinite(parameters).all(axis=1)

    def rule_out(self, solution: Solution, samples: Samples) -> dict[FitStatus, AnyArray]:
        # A peak that is fitted to noise gets a place and a width with small errors, which mean
        # nothing. So the part of μ that is not background must stand out of the noise. Background
        # is a constant, and any term whose derivative does not change with the parameters.
        points = jnp.stack([solution.parameters, solution.parameters + solution.errors])
        here, there = jax.vmap(lambda at: self.linearised(at)[1].basis[0])(points)
        is_background, weight = (here == there).all(axis=2), samples.weight_at(solution.mean)
        terms = jnp.where(is_background[..., None], here, 0)
        signal = _unexplained(solution.mean, terms, weight)
        noise = (MIN_CONTRAST**2 + solution.parameters.shape[1]) * solution.variance
        return {
            FitStatus.TOO_FAINT: is_background.all(axis=1) | ~(signal <= noise),
            FitStatus.NO_MINIMUM: solution.is_settled.all(axis=1),
        }

    def _mean(self, parameters: AnyArray, row: PyTree) -> jax.Array:
        """μ on one patch, by Gauss-Legendre's rule over each pixel."""
        (offsets, low, span), dtype = row, parameters.dtype
        grid = jnp.stack(jnp.meshgrid(*offsets, indexing="ij"), axis=-1)
        places, weights = (
            np.array(list(itertools.product(values / 2, repeat=len(offsets))), dtype)
            for values in np.polynomial.legendre.leggauss(self.nodes)
        )
        steps = np.broadcast_to(np.array(self.steps, dtype), grid.shape)

        def add(total: jax.Array, node: PyTree) -> tuple[jax.Array, None]:
            offset = (grid + jnp.broadcast_to(node[0], grid.shape)) * steps
            value = self.function(*varying_alike((parameters, offset)))
            return total + node[1] * (value - low), None

        zeros = varying_alike(jnp.zeros_like(grid[..., 0]), parameters, row, self.function)
        return lax.scan(add, zeros, (places, weights.prod(axis=1)))[0].ravel() / span


@jit(0, 1, 2)
def _fit_batch(
    traced: bool,
    steps: tuple[float, ...],
    nodes: int,
    function: Trace,
    max_steps: jax.Array,
    gain: jax.Array | None,
    region: Region,
    images: tuple[jax.Array, jax.Array | None],
    start: jax.Array,
    counts: jax.Array,
) -> tuple[list[AnyArray], AnyArray]:
    samples = scaled_samples(images[0], region.windows, images[1], gain)
    model = _OwnModel(function, region.offsets, samples.low, samples.span, steps, nodes)
    waits = lax.stop_gradient(model).is_curved(varying_alike(start, model))
    fit, status = solve(model, samples, start, jnp.where(counts, max_steps, 0), traced, waits)
    return if_converged(status, [fit.parameters, fit.errors, fit.covariance, fit.misfit], 0), status


def _unexplained(values: AnyArray, terms: jax.Array, weight: AnyArray) -> AnyArray:
    """The weighted sum of squares that is left when a constant and these terms are fitted."""
    terms = jnp.concatenate([terms, jnp.ones_like(terms[:, :1])], axis=1)
    basis = Jacobian((terms,))
    gram = basis.gram([weight], None)
    damping = jnp.where(diagonal(gram) > 0, _OVERLAP * diagonal(gram), 1)
    inverse = positive_inverse(gram + jax.vmap(jnp.diag)(damping))
    rest = values - combination((terms,), times(inverse, basis.project(weight * values)))
    return inner(weight, rest**2)


def _starting_parameters(
    start: PyTree, scene: Scene
) -> tuple[AnyArray, Callable[[AnyArray], PyTree]]:
    """`start` as a matrix with a row for each patch, and what turns such rows into pytrees."""
    leaves, structure = jax.tree.flatten(start)
    leaves = [patches.as_start("start", leaf, scene.image.dtype) for leaf in leaves]
    leaves = [y if y.ndim else namespace(y).broadcast_to(y, scene.given) for y in leaves]
    for leaf in leaves:
        if leaf.shape[: len(scene.given)] != scene.given:
            raise ValueError(
                f"each array in start must have a row for each position, and so a shape that "
                f"begins with {scene.given}; got {leaf.shape}"
            )
    shapes = [leaf.shape[len(scene.given) :] for leaf in leaves]
    sizes = list(map(math.prod, shapes))
    if not sum(sizes):
        raise ValueError(f"start must hold at least one parameter, got {start!r}")
    check_limit("the number of parameters", sum(sizes), _MOST_PARAMETERS, "see fit_scale")
    columns = [
        scene.per_row(y).reshape(len(scene.frame), n) for y, n in zip(leaves, sizes, strict=True)
    ]
    unravel = functools.partial(unravel_tree, structure, shapes)
    return namespace(columns).concatenate(columns, axis=1), unravel


def _checked_values(values: jax.Array, offset: jax.Array) -> jax.Array:
    shape = getattr(values, "shape", type(values).__name__)
    if shape == offset.shape[:-1] and jnp.iscomplexobj(values):
        raise ValueError(f"model must return one real value for each offset, got {values.dtype}")
    if shape != offset.shape[:-1]:
        raise ValueError(
            f"model must return one real value for each offset: the shape {offset.shape[:-1]} for "
            f"offsets of shape {offset.shape}; got {shape}"
        )
    return jnp.asarray(values, offset.dtype)
