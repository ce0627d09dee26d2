"""The results of detectors and fits as named columns."""

import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jscsp._arguments.checks import PyTree, Values
from jscsp._arguments.results import array_order
from jscsp._detection.blobs.detect import Blobs
from jscsp._detection.curves.detect import Curves, with_filtered_axes_last
from jscsp._detection.paths.result import Paths
from jscsp._fitting.blobs import BlobFit, BlobFitDetails
from jscsp._fitting.curves import CurveFit
from jscsp._fitting.deblend import Spots
from jscsp._fitting.own_model import PatchFit
from jscsp._fitting.scale import ScaleFit, ScaleFitDetails
from jscsp._scale_space.estimate import ScaleEstimate

Columns = dict[str, np.ndarray]
_OF_EVERY_FIT = ("frame", "converged", "misfit", "status", "loss", "steps")

# A vector's columns are named as y_normal and x_normal are, except for these two.
_ENDINGS = {"position": "", "position_error": "_error"}


def table(result: object, *, spacing: Values = 1.0, per_path: bool = False) -> Columns:
    """A result as named NumPy columns, ready for `pandas.DataFrame`, astropy or trackpy.

    The names are those of the command's CSV. Rows that are not valid are left out. A batch gets a
    first column `frame`, which counts through its items in array order. The columns `z`, `y` and
    `x` follow the order of the signal's own axes, in whatever order `axes` listed them.

    Args:
        result: What a detector, a tracer, a fit, `deblend` or `select_scale` returned.
        spacing: The `spacing` of the detection. Only `Curves` need it, as they hold no positions.
        per_path: For `Paths`, a row for each path in place of one for each point.

    Examples:
        >>> blobs = jscsp.detect_blobs(jscsp.models.blob((41, 41), 3.0), [1, 2, 4, 8])
        >>> print(list(jscsp.table(blobs)))
        ['y', 'x', 'sigma', 'response']
    """
    if per_path and not isinstance(result, Paths):
        raise TypeError(f"per_path needs Paths, got {type(result).__name__}")
    if isinstance(result, Paths):
        return _of_paths(result) if per_path else _of_path_points(result)
    if isinstance(result, Curves):
        return _of_curves(result, spacing)
    if isinstance(result, Blobs):
        return _rows(_fields(result, "position sigma response"), np.asarray(result.valid))
    if isinstance(result, Spots):
        fields = _fields(result, "position sigma position_error flux flux_error")
        fields["sigma"] = np.broadcast_to(fields["sigma"][..., None], result.flux.shape)
        return _rows(fields, np.asarray(result.valid))
    if isinstance(result, BlobFit | BlobFitDetails):
        fields = _fields(
            result, "position sigma amplitude background position_error sigma_error converged"
        )
        if isinstance(result, BlobFitDetails):
            fields |= _fields(result, "flux flux_error misfit status")
            if result.covariance is not None:
                fields |= _of_covariances(result)
        return _rows(fields, np.ones(result.converged.shape, bool))
    if isinstance(result, CurveFit):
        names = "position sigma normal amplitude background position_error sigma_error converged"
        return _rows(_fields(result, names + " misfit status"), np.ones(result.status.shape, bool))
    if isinstance(result, PatchFit):
        fields = _of_parameters(result.parameters, result.errors, "parameter", result.status.ndim)
        fields |= _fields(result, "converged misfit status")
        return _rows(fields, np.ones(result.status.shape, bool))
    if isinstance(result, ScaleFitDetails):
        rank = result.converged.ndim
        fields = _of_parameters(result.sigma, result.sigma_error, "sigma", rank)
        fields |= _of_parameters(result.free, result.free_error, "free", rank)
        fields |= _fields(result, "loss converged steps")
        return {name: column.ravel() for name, column in fields.items()}
    if isinstance(result, ScaleEstimate | ScaleFit):
        fields = {name: np.asarray(value) for name, value in result._asdict().items()}
        rank = fields["found" if "found" in fields else "converged"].ndim
        return _flat({name: y.reshape(-1, *y.shape[rank:]) for name, y in fields.items()})
    raise TypeError(f"table takes the result of a detector or a fit, got {type(result).__name__}")


def _fields(result: object, names: str) -> Columns:
    """The named fields of a result, with the components of vectors put in array order."""
    fields = {name: np.asarray(getattr(result, name)) for name in names.split()}
    for name, values in fields.items():
        # Those with as many axes as `position` are vectors.
        if "position" in fields and values.ndim == fields["position"].ndim:
            fields[name] = values[..., array_order(result, values.shape[-1])]
    return fields


def _of_covariances(fit: BlobFitDetails) -> Columns:
    """The entries on and above the diagonal, named as yx_covariance is, and then their errors."""
    ndim = fit.position.shape[-1]
    named = zip(_axis_names(ndim), array_order(fit, ndim), strict=True)
    pairs = list(itertools.combinations_with_replacement(named, 2))
    matrices = _fields(fit, "covariance covariance_error").items()
    return {f"{a}{b}_{name}": y[..., i, j] for name, y in matrices for (a, i), (b, j) in pairs}


def _of_parameters(values: PyTree, errors: PyTree, name: str, rank: int) -> Columns:
    """A column for each number of a user's pytree, named by its keys and indices; then its error.

    The first `rank` axes of each leaf count the fits. A name begins with `name` if it has no key,
    or would be that of another column.
    """
    columns = {}
    for ending, tree in ("", values), ("_error", errors):
        for path, leaf in jax.tree.leaves_with_path(tree):
            for index in np.ndindex(leaf.shape[rank:]):
                words = [*(jax.tree_util.keystr((key,)).strip("[].'") for key in path), *index]
                is_taken = not words or str(words[0]).isdigit() or words[0] in _OF_EVERY_FIT
                words = [name, *words] if is_taken else words
                columns["_".join(map(str, words)) + ending] = np.asarray(leaf)[(..., *index)]
    return columns


def _axis_names(count: int) -> Sequence[str]:
    return "zyx"[-count:] if count <= 3 else [f"axis{k}" for k in range(count)]


def _rows(fields: Columns, valid: np.ndarray) -> Columns:
    """The columns of the valid rows. The last axis of `valid` runs over the rows of one signal."""
    return _frames(valid, 1) | _flat({name: values[valid] for name, values in fields.items()})


def _frames(chosen: np.ndarray, ndim: int) -> Columns:
    """The column `frame` of the chosen entries, if a batch precedes the last `ndim` axes."""
    if chosen.ndim <= ndim:
        return {}
    return {"frame": np.flatnonzero(chosen) // max(math.prod(chosen.shape[-ndim:]), 1)}


def _flat(fields: Columns) -> Columns:
    """The fields as columns: one for each component of a vector."""
    columns = {}
    for name, values in fields.items():
        if values.ndim == 1:
            columns[name] = values
            continue
        axes = _axis_names(values.shape[1])
        columns |= {
            axis + _ENDINGS.get(name, f"_{name}"): values[:, k] for k, axis in enumerate(axes)
        }
    return columns


def _of_curves(curves: Curves, spacing: Values) -> Columns:
    position, sigma = map(np.asarray, curves.points(spacing))
    ndim, maps = position.shape[-1], with_filtered_axes_last(curves)
    position, mask = position[~np.isnan(sigma)][:, array_order(curves, ndim)], np.asarray(maps.mask)
    fields = {name: y[mask] for name, y in _fields(maps, "sigma response normal").items()}
    return _frames(mask, ndim) | _flat({"position": position, **fields})


def _of_path_points(paths: Paths) -> Columns:
    columns = _flat(_fields(paths, "position sigma response path"))
    rows = _of_paths(paths)
    return columns | {
        name: rows[name][columns["path"]] for name in ("component", "fibre", "fibre_length")
    }


def _of_paths(paths: Paths) -> Columns:
    first, last = np.asarray(paths.ends).T
    return {
        "path": np.arange(len(first)),
        "length": np.asarray(paths.length),
        "sigma": np.asarray(paths.mean_sigma),
        **_fields(paths, "saliency closed"),
        "first_junction": first,
        "last_junction": last,
        **_fields(paths, "component fibre"),
        "fibre_length": np.asarray(paths.fibre_length)[np.asarray(paths.fibre)],
    }
