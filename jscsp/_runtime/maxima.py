"""The local maxima of a pointwise function over space and levels, and its values around them.

The signal is one array with all its axes filtered. Maxima are rows of a table, and are not sorted.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree
from jscsp._arguments.installation import varying_alike
from jscsp._kernels.differences import trim
from jscsp._runtime.bank import Bank, Levels, Raw
from jscsp._runtime.devices import Device, fenced, likely_device
from jscsp._runtime.native.program import translate
from jscsp._runtime.operation import Arrays, Operation, Shaped, Shapes, Tangents, jvp_in
from jscsp._runtime.portable.passes import is_split
from jscsp._runtime.programs import jit
from jscsp._runtime.sweeps import MOST_MAPS, Bands, Pointwise, Reader, over_groups, scan_groups

State = TypeVar("State")

_INDEX = np.dtype(np.int32)
_MOST_HELD = 26  # maps; more would cost memory, and a sample's marks have bits for only 32 levels
_SEARCH_MAPS = 16  # the memory that is set aside, in maps, for searching a group and for its rim


class Sites(NamedTuple):
    """Samples of a scale space."""

    level: AnyArray
    sample: AnyArray  # a flat index into the signal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Held:
    """The fields of every level of a bank, held in memory; empty if they would be too many.

    With them, the portable engine filters once for a search and for all its windows. The native
    engine never reads them, so XLA drops them from its programs.
    """

    maps: tuple[jax.Array, ...] = ()
    bank: Bank | None = dataclasses.field(default=None, metadata={"static": True})


def hold_levels(x: AnyArray, levels: Levels, bank: Bank, reach: int) -> Held:
    """Filter every level in advance, if memory allows, for windows of up to this reach."""
    count = len(bank.portable_recipe(x.dtype).filters) * levels.sigma.shape[1]
    if is_split(bank, x.dtype) or count > _MOST_HELD or not bank.gaussian.is_bounded:
        return Held()
    return Held(tuple(_Hold(bank, reach)(x, *levels)), bank)


def find_maxima(
    x: AnyArray,
    levels: Levels,
    bank: Bank,
    strength: Callable[[Raw], jax.Array],
    floor: AnyArray,
    rows: int,
    held: Held,
) -> tuple[Sites, jax.Array, jax.Array]:
    """The positive maxima from `floor` up, their strengths, and how many there are.

    Among equal neighbours the first wins, so a plateau has one maximum and a constant none. Spare
    rows hold zeros. If there are more maxima than `rows`, only their count is valid.
    """
    operation = _Maxima(bank, strength, translate(strength, bank, x), held.bank, rows)
    level, sample, strengths, count = operation.run(x, levels, floor, *held.maps)
    return Sites(level, sample), strengths, count


@jit(2)
def maxima_of_stack(
    stack: jax.Array, floor: jax.Array, rows: int
) -> tuple[Sites, jax.Array, jax.Array]:
    """`find_maxima` for strengths that are given, with the levels along the first axis."""
    padded = jnp.pad(stack, [(0, 0)] + [(1, 1)] * (stack.ndim - 1), constant_values=-np.inf)

    def step(
        table: Arrays, strengths: jax.Array, numbers: AnyArray, _: Bands
    ) -> tuple[Arrays, None]:
        marks = _marks(strengths, numbers, len(stack), floor, likely_device())
        return _append(table, marks, strengths, numbers), None

    empty = [jnp.zeros(*shape) for shape in _table_shapes(rows, stack.dtype)]
    table, _ = scan_groups(step, varying_alike(empty, stack), padded, _MOST_HELD, rim=1)
    return Sites(*table[:2]), table[2], table[3]


def read_windows(
    x: AnyArray,
    levels: Levels,
    bank: Bank,
    function: Callable[[Raw], Arrays],
    sites: Sites,
    reach: int,
    held: Held,
) -> Arrays:
    """Each of the function's results around each site: `(2 reach + 1, ..., sites)`.

    A site on none of the levels gets zeros.
    """
    operation = _Windows(bank, function, translate(function, bank, x), held.bank, reach)
    return operation.run(x, levels, *sites, *held.maps)


@dataclasses.dataclass(frozen=True)
class _Hold(Operation):
    bank: Bank
    margin: int

    def shapes(self, x: Shaped, sigma: Shaped, _: Shaped) -> Shapes:
        recipe = self.bank.portable_recipe(x.dtype)
        lengths = np.add(x.shape, 2 * np.add(recipe.halo, self.margin)).tolist()
        return [((sigma.shape[1], *lengths), x.dtype)] * len(recipe.filters)

    def portable(self, device: Device, x: jax.Array, sigma: jax.Array, taps: jax.Array) -> Arrays:
        reader = Reader(self.bank, device, differentiable=False)
        maps = reader.maps(x, reader.by_level(sigma, taps), self.margin, reader.bands)
        return jax.tree.leaves(maps)

    def native(self, *operands: jax.Array) -> Arrays:
        return [jnp.zeros(*shape) for shape in self.shapes(*operands)]


@dataclasses.dataclass(frozen=True)
class _AtSites(Pointwise):
    """An operation whose last operands may be held maps, which are then those of `held_bank`."""

    held_bank: Bank | None

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        reader = Reader(self.held_bank or self.bank, device, differentiable=False)
        return self.form(reader, *operands)

    def over_levels(
        self,
        step: Callable[..., State],
        start: Callable[[PyTree], State],
        reader: Reader,
        operands: Arrays,
        held: Arrays,
        margin: int,
        rim: int = 0,
    ) -> State:
        """`over_groups`, with any held maps as the one group."""
        x, levels = operands[0], Levels(*operands[1:3])
        count = levels.sigma.shape[1]
        if held and not reader.differentiable:
            fields = [[y] for y in held]
            return step(start(fields), fields, np.arange(count, dtype=_INDEX))
        size = reader.group_size(count, x.dtype, MOST_MAPS - _SEARCH_MAPS)
        if reader.device == "cpu" and reader.differentiable and not rim:
            size = 1  # which stays in the cache; a rim would then treble the work
        return over_groups(step, start, reader, x, levels, size, margin, rim)


@dataclasses.dataclass(frozen=True)
class _Maxima(_AtSites):
    rows: int

    def shapes(self, x: Shaped, *_: Shaped) -> Shapes:
        return _table_shapes(self.rows, x.dtype)

    def native(self, *operands: jax.Array) -> Arrays:
        # The survey of survey.h takes each level for a Gaussian, and the function for a smooth one.
        is_smoothing = not any(map(any, itertools.chain(*self.bank.wanted)))
        survey = is_smoothing and not (self.bank.is_foreign or self.bank.gaussian.method.is_own)
        return self.call_native("maxima", operands[:5], survey=int(survey))  # without held maps

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        x, sigma, _, _, floor, *held = operands
        count, modes = sigma.shape[1], self.bank.gaussian.modes

        def step(table: Arrays, maps: PyTree, numbers: AnyArray) -> Arrays:
            for axis, halo in enumerate(reader.halo(x.dtype), 1):  # held maps have a wider margin
                spare = (jax.tree.leaves(maps)[0].shape[axis] - x.shape[axis - 1]) // 2 - halo - 1
                maps = jax.tree.map(functools.partial(trim, width=spare, axis=axis), maps)
            scales = sigma.T[jnp.clip(numbers, 0, count - 1)]
            strengths = jax.vmap(lambda *level: self.function(reader.read(*level)))(maps, scales)
            # What lies past an end is no neighbour, unless an axis of 3 or more samples wraps.
            for axis, mode in enumerate(modes, 1):
                if mode != "wrap" or x.shape[axis - 1] <= 2:
                    for end in (0, -1):
                        strengths = strengths.at[(slice(None),) * axis + (end,)].set(-np.inf)
            marks = _marks(strengths, numbers, count, floor, reader.device)
            return _append(table, marks, strengths, numbers)

        def empty(_: PyTree) -> Arrays:
            return [jnp.zeros(*shape) for shape in self.shapes(x)]

        return self.over_levels(step, empty, reader, operands, held, margin=1, rim=1)


@dataclasses.dataclass(frozen=True)
class _Windows(_AtSites):
    reach: int

    def shapes(self, x: Shaped, *others: Shaped) -> Shapes:
        assert self.code is not None
        window, sites = (2 * self.reach + 1,) * x.ndim, others[3].shape
        return [((*window, *sites), x.dtype)] * self.code.outputs

    def native(self, *operands: jax.Array) -> Arrays:
        return self.call_native("windows", operands[:6], reach=self.reach)  # without the held maps

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        """Gather each site's window of the maps, and only then read it and apply the function."""
        x, sigma, _, _, level, sample, *held = operands
        sides = [2 * (self.reach + halo) + 1 for halo in reader.halo(x.dtype)]
        shape = *sides, len(level)

        def step(windows: PyTree, maps: PyTree, numbers: AnyArray) -> PyTree:
            count, *lengths = jax.tree.leaves(maps)[0].shape
            # From a site's index in the signal to that of its window's corner in the maps.
            shifts = ((np.subtract(lengths, x.shape) - sides + 1) // 2).tolist()
            corner = list(map(jnp.add, jnp.unravel_index(sample, x.shape), shifts))
            offsets = np.indices(sides, _INDEX)[..., None]
            if math.prod(lengths) <= np.iinfo(_INDEX).max:  # one flat index is quicker, if it fits
                strides = [math.prod(lengths[axis + 1 :]) for axis in range(x.ndim)]
                corner = [functools.reduce(jnp.add, map(jnp.multiply, corner, strides))]
                offsets, lengths = np.tensordot([strides], offsets, 1).astype(_INDEX), [-1]
            number = jnp.broadcast_to(level - numbers[0], shape)
            places = (jnp.broadcast_to(c, shape) + n for c, n in zip(corner, offsets, strict=True))
            index = jnp.clip(number, 0, count - 1), *places

            def fill(old: jax.Array, stack: jax.Array) -> jax.Array:
                values = stack.reshape(count, *lengths).at[index].get(mode="promise_in_bounds")
                return jnp.where((number >= 0) & (number < count), values, old)

            return jax.tree.map(fill, windows, maps)

        def empty(maps: PyTree) -> PyTree:
            return jax.tree.map(lambda _: jnp.zeros(shape, x.dtype), maps)

        windows = self.over_levels(step, empty, reader, operands, held, margin=self.reach)
        raw = reader.read(windows, self._scales(sigma, level), first_axis=0)
        if self.bank.aspect is None:  # held maps may give rates that were not asked for
            raw = raw._replace(rates=[])
        return self._apply(reader, raw, level, sigma.shape[1])

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        """The function is differentiated at the sites alone, on windows that are read as usual."""
        code, count = translate(_raw_results, self.bank, operands[0]), len(self.bank.wanted)
        read = _RawWindows(self.bank, _raw_results, code, self.held_bank, self.reach)

        def at_sites(x: jax.Array, sigma: jax.Array) -> Arrays:
            windows, level = read(x, sigma, *operands[2:]), operands[4]
            raw = Raw(windows[:count], windows[count:], self._scales(sigma, level), [])
            return self._apply(Reader(self.bank, "cpu", True), raw, level, sigma.shape[1])

        return jvp_in(at_sites, operands[:2], tangents[:2])

    def _scales(self, sigma: jax.Array, level: jax.Array) -> Arrays:
        shape = *[2 * self.reach + 1] * len(sigma), len(level)
        return [jnp.broadcast_to(along[jnp.maximum(level, 0)], shape) for along in sigma]

    def _apply(self, reader: Reader, raw: Raw, level: jax.Array, levels: int) -> Arrays:
        exists = jnp.broadcast_to((level >= 0) & (level < levels), raw.values[0].shape)
        return [jnp.where(exists, result, 0) for result in self._results(reader, raw)]

    def _results(self, reader: Reader, raw: Raw) -> Arrays:
        return reader.apply(self.function, raw)


@dataclasses.dataclass(frozen=True)
class _RawWindows(_Windows):
    """The windows of the bank's own results. They are linear, so a NaN needs no guard."""

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        return Operation.tangents(self, operands, tangents[:2])  # held maps only stand in for these

    def _results(self, reader: Reader, raw: Raw) -> Arrays:
        return self.function(raw)


def _raw_results(raw: Raw) -> Arrays:
    return [*raw.values, *raw.rates]


def _table_shapes(rows: int, dtype: np.dtype) -> Shapes:
    """Those of the maxima's levels, samples and strengths, and of their count."""
    return [((rows,), _INDEX), ((rows,), _INDEX), ((rows,), dtype), ((), _INDEX)]


def _marks(
    strengths: jax.Array, numbers: AnyArray, levels: int, floor: jax.Array, device: Device
) -> jax.Array:
    """For each sample, bit k is set if it is a maximum on the k-th level of a group.

    `strengths` has a margin of 1. Unless the group has all the `levels`, it also has a rim of 1.
    """
    rim, size = int(not isinstance(numbers, np.ndarray)), len(numbers)
    numbers = jnp.asarray(numbers)

    def marks_on(k: jax.Array) -> jax.Array:
        three = [
            lax.dynamic_index_in_dim(strengths, jnp.clip(k + n, 0, size - 1), 0, False)
            for n in (-1, 0, 1)
        ]
        test = functools.partial(fenced, _is_maximum) if device == "cpu" else _is_maximum
        tops = test(three, floor, numbers[k] == 0, numbers[k] == levels - 1)
        return jnp.where(tops & (numbers[k] < levels), np.uint32(1) << k.astype(np.uint32), 0)

    inner = jnp.arange(rim, size - rim, dtype=_INDEX)
    if device != "cpu":
        return jnp.sum(jax.vmap(marks_on)(inner), 0, np.uint32)
    none = jnp.zeros_like(strengths, np.uint32, [n - 2 for n in strengths.shape[1:]])
    none = varying_alike(none, strengths)
    return lax.scan(lambda marks, k: (marks | marks_on(k), None), none, inner)[0]


def _is_maximum(
    maps: Arrays, floor: jax.Array, is_finest: jax.Array, is_coarsest: jax.Array
) -> jax.Array:
    """Where the middle one of three levels is over all its earlier neighbours in space and scale,
    under none of the later ones, and over at least one on its own level."""
    ndim = maps[0].ndim

    def around(y: jax.Array) -> list[jax.Array]:
        starts = itertools.product(range(3), repeat=ndim)
        return [lax.slice(y, start, (np.add(start, y.shape) - 2).tolist()) for start in starts]

    def highest(values: list[jax.Array]) -> jax.Array:
        return functools.reduce(jnp.maximum, values)

    finer, own, coarser = map(around, maps)
    here, before, after = own[3**ndim // 2], own[: 3**ndim // 2], own[3**ndim // 2 + 1 :]
    lower = ((y < here) & (y > -np.inf) for y in before + after)
    slopes_away = functools.reduce(jnp.logical_or, lower)
    tops = (here > highest(before)) & (here >= highest([*after, floor])) & slopes_away
    tops &= (is_finest | (here > highest(finer))) & (is_coarsest | (here >= highest(coarser)))
    return tops & (here > 0) & (here < np.inf)


def _append(table: Arrays, marks: jax.Array, strengths: jax.Array, numbers: AnyArray) -> Arrays:
    """The table of levels, samples, strengths and their count, with a new row for each mark."""
    *columns, count = table
    shape, marks = marks.shape, marks.ravel()
    counts = lax.population_count(marks).astype(_INDEX)
    row = jnp.arange(len(columns[0]), dtype=_INDEX)
    ends = count + jnp.cumsum(counts, dtype=_INDEX)
    # Each sample with marks writes its index into its first row, and the next rows inherit it.
    firsts = jnp.where(counts > 0, ends - counts, len(row))
    noted = jnp.zeros_like(row).at[firsts].set(jnp.arange(len(marks), dtype=_INDEX), mode="drop")
    sample = lax.cummax(noted)
    # A sample's n-th row takes its n-th mark: clear the n lowest bits, and count the zeros below.
    bits, earlier = marks[sample], row - firsts[sample]
    for k in range((len(numbers) - 1) // 2):  # no two marks are on adjacent levels
        bits = jnp.where(earlier > k, bits & (bits - 1), bits)
    level = lax.population_count(~bits & (bits - 1)).astype(_INDEX)
    place = (index + 1 for index in jnp.unravel_index(sample, shape))
    new = jnp.asarray(numbers)[0] + level, sample, strengths.at[level, *place].get(mode="clip")
    is_new = (row >= count) & (row < ends[-1])
    return [*(jnp.where(is_new, *pair) for pair in zip(new, columns, strict=True)), ends[-1]]
