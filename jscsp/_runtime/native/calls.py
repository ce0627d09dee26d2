"""Describing a bank to the native engine, as recipe.h reads it.

The engine runs the recipe's filters, whose results are its first fields. It may derive a further
field from those, and each of the bank's results is then a *reading*: a stencil on the fields.
"""

import functools
import math

import numpy as np

from jscsp._arguments.checks import AnyArray
from jscsp._kernels.differences import difference, half_width
from jscsp._runtime.bank import Bank, Levels, Recipe
from jscsp._runtime.boundary import MODES
from jscsp._runtime.taps import FINEST_NATIVE_STEP, kernels_of, native_table, staging_of

# A weighted sum of central differences: (weight, field, order along each axis).
Sum = list[tuple[float, int, tuple[int, ...]]]


def describe(
    bank: Bank, levels: Levels, shape: tuple[int, ...], last_axis: int
) -> tuple[AnyArray, dict[str, object]]:
    """The table of taps, and the options that every job shares.

    The filtered axes of `shape` are adjacent, and end with the negative `last_axis`.
    """
    end = len(shape) + last_axis + 1
    first = end - len(levels.sigma)
    recipe, table = native_table(bank, levels)
    derived, readings = _sums(bank, recipe)
    terms = [
        (weight * share, (number, field, *offsets))
        for number, parts in enumerate(derived + readings)
        for weight, field, order in parts
        for share, offsets in _stencil(order)
    ]
    kernels = kernels_of(bank.gaussian, recipe)
    staging = staging_of(bank.gaussian, recipe, FINEST_NATIVE_STEP)
    # Differences of the samples themselves are exact as they are.
    cancels = recipe.takes_differences or recipe.cancels_pedestal(bank.gaussian)
    return table, {
        "boxes": staging.boxes if staging and table.shape[-2] > 2 else 0,
        "batch": math.prod(shape[:first]),
        "lengths": shape[first:end],
        "channels": math.prod(shape[end:]),
        "modes": tuple(map(MODES.index, bank.gaussian.modes)),
        "cval": np.float64(bank.gaussian.cval),
        "wide": int(cancels and any(bank.gaussian.coarsest)),
        "symmetries": tuple(kernel.symmetry for each in kernels for kernel in each),
        "derived": len(derived),
        "terms": tuple(word for _, row in terms for word in row),
        "weights": np.array([weight for weight, _ in terms], np.float64),
    }


def _sums(bank: Bank, recipe: Recipe) -> tuple[list[Sum], list[Sum]]:
    """The fields to derive, and the readings: the values, then the rates.

    A rate lacks the first axis' dt/d log σ, which the code from program.py multiplies it by.
    """
    count = len(bank.wanted)
    values: list[Sum] = [[(1.0, *source)] for source in recipe.sources[:count]]
    if bank.aspect is None:
        return [], values
    weights = np.divide(bank.aspect, bank.aspect[0]) ** (1 + bank.gaussian.method.diffuses)
    slopes = iter(recipe.sources[count:])
    rates: list[Sum] = [[(weight, *next(slopes)) for weight in weights] for _ in values]
    if count == 1 or len({field for ((_, field, _),) in values}) > 1:
        return [], values + rates
    # All values are differences of one field, so their rates are those of that field's rate.
    own = values[0][0][2]
    rate: Sum = [(w, field, tuple(np.subtract(n, own).tolist())) for w, field, n in rates[0]]
    return [rate], values + [[(1.0, len(recipe.filters), order)] for ((_, _, order),) in values]


@functools.cache
def _stencil(orders: tuple[int, ...]) -> list[tuple[float, tuple[int, ...]]]:
    """A difference as Σ w (f[i + plus] - f[i + minus]), which is exactly zero for a constant.

    Each term is `(w, (has_minus, *plus, *minus))`.
    """
    zero = (0,) * len(orders)
    if orders == zero:
        return [(1.0, (0, *zero, *zero))]
    lines = (difference(np.eye(2 * half_width(n) + 1), n)[0] for n in orders)
    weights = functools.reduce(np.multiply.outer, lines)
    odd = [axis for axis, n in enumerate(orders) if n % 2]
    terms = []
    for index in np.argwhere(weights):
        offset = tuple((index - np.array(weights.shape) // 2).tolist())
        if not odd and offset != zero:
            terms.append((weights[tuple(index)], (1, *offset, *zero)))
        elif odd and offset[odd[0]] > 0:  # its mirror image has the opposite weight
            mirrored = (-n if axis == odd[0] else n for axis, n in enumerate(offset))
            terms.append((weights[tuple(index)], (1, *offset, *mirrored)))
    return terms
