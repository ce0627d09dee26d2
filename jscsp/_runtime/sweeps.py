"""Sweeps: a *pointwise* function, which works on each sample alone, of every level of a signal.

The filtered axes come last. A *map* is an array with a value for each sample of the signal. Levels
are filtered in groups, and memory holds the maps of one group at a time, so it does not grow with
the number of levels.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree
from jscsp._arguments.installation import full_like, varying_alike
from jscsp._runtime.bank import Bank, Levels, Raw
from jscsp._runtime.devices import Device, ballast, fenced, likely_device
from jscsp._runtime.filters import derivatives
from jscsp._runtime.native import calls, library
from jscsp._runtime.native.program import Code, translate
from jscsp._runtime.operation import Arrays, Operation, Shaped, Shapes, Tangents
from jscsp._runtime.portable.passes import is_split, smoothed_fields, take_differences
from jscsp._runtime.programs import jit
from jscsp._runtime.tables import rows_of
from jscsp._runtime.taps import no_taps, portable_table

State = TypeVar("State")
Result = TypeVar("Result")
Value = TypeVar("Value")
Bands: TypeAlias = tuple[float, ...]  # as in `Bank`
_Slots: TypeAlias = tuple[Arrays, Arrays]  # a fold's results and memory

MOST_MAPS = 56  # that a sweep may hold; more would save launches and cost memory
_SPECTRAL_MAPS = 12  # that a level holds in frequency, where spectra are twice the signal's length
_HEADROOM = 2.0**20  # a value within this factor of overflow can only stand for a missing one
# A fold with more words of code loops over the levels of a group. Written out for each level, it
# would take longer to compile than the saved launches are worth.
_LONG_CODE = 1500


class Fold(NamedTuple):
    """How each sample's state changes from level to level. All its numbers start at zero.

    Attributes:
        watch: `(raw, results, memory, maps)` to `(results, memory, wanted, notes)`. It runs on
            every sample, and its notes are values for `record` at the same level.
        record: `(raw, results, notes, maps)` to `results`. It counts only where `wanted`, and the
            native engine runs it nowhere else, so costly work belongs here.
        results: How many numbers each sample returns.
        memory: How many more it keeps from level to level.
    """

    watch: Callable[..., tuple[Arrays, Arrays, jax.Array, Arrays]]
    record: Callable[..., Arrays]
    results: int
    memory: int


@dataclasses.dataclass(frozen=True)
class Static:
    """`functools.partial(function, first)`, but compared by value and not by identity.

    As a static argument of `jit`, one that is made anew for each call then compiles only once.
    """

    function: Callable[..., Any]
    first: Hashable

    def __call__(self, *rest: object) -> Any:
        return self.function(self.first, *rest)


def map_levels(
    x: jax.Array, levels: Levels, bank: Bank, function: Callable[[Raw], jax.Array]
) -> jax.Array:
    """`function` of each level, stacked along a new first axis."""
    return _Map(bank, function, translate(function, bank, x)).run(x, levels)[0]


def stack_levels(
    x: jax.Array, levels: Levels, bank: Bank, function: Callable[[Raw], Arrays], results: int
) -> jax.Array:
    """So many results of `function` at each level, along a new last axis, level by level."""
    return _Stack(bank, function, translate(function, bank, x), results).run(x, levels)[0]


def fold_levels(
    x: jax.Array, levels: Levels, bank: Bank, fold: Fold, parameters: AnyArray, maps: Arrays = ()
) -> Arrays:
    """The fold's results. `parameters` has a column for each level, and `maps` the shape of `x`."""
    code = translate(fold, bank, x, len(parameters), len(maps))
    return _Fold(bank, fold, code).run(x, levels, *maps, parameters=parameters)


@jax.custom_jvp
def times(values: jax.Array, factor: jax.Array) -> jax.Array:
    """The product, but a value that is not finite adds nothing to the factor's gradient."""
    return values * factor


@times.defjvp
def _product_rule(primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    (values, factor), (values_dot, factor_dot) = primals, tangents
    finite = jnp.where(jnp.isfinite(values), values, 0)
    return times(values, factor), values_dot * factor + finite * factor_dot


@dataclasses.dataclass(frozen=True)
class Reader:
    """A sweep's two steps: filtering a group of levels into maps, and reading a level from those.

    If the sweep is to be `differentiable`, the maps are the results of `derivatives`, which has
    rules for that. Otherwise they are the recipe's few fields, and reading takes the differences.
    """

    bank: Bank
    device: Device
    differentiable: bool

    def by_level(self, sigma: AnyArray, taps: AnyArray) -> Levels:
        """The levels along the first axis. Their kernels are made together, before any loop."""
        table = taps if self.differentiable else portable_table(self.bank, Levels(sigma, taps))
        none = np.reshape(no_taps(sigma.dtype), (sigma.shape[1], 0))
        return Levels(sigma.T, table[:, None] if table.size else none)

    def group_size(self, levels: int, dtype: np.dtype, room: int = MOST_MAPS) -> int:
        """The size of the fewest and most even groups that fit in the `room` of so many maps."""
        maps = _SPECTRAL_MAPS
        if self.bank.gaussian.is_bounded:
            fields = len(self.bank.portable_recipe(dtype).filters)
            maps = 2 + fields * (1 + is_split(self.bank, dtype))  # two for the passes between
        if self.differentiable:
            maps += 3 * len(self.bank.every_filter)  # each with its cotangent and a residual
        groups = -(-levels // max(room // maps, 1))
        return -(-levels // groups)

    def halo(self, dtype: np.dtype) -> list[int]:
        """How many samples the maps lose at each end of each axis when they are read."""
        if self.differentiable:
            return [0] * len(self.bank.wanted[0])
        return self.bank.portable_recipe(dtype).halo

    def maps(self, x: jax.Array, group: Levels, margin: int = 0, bands: Bands = ()) -> PyTree:
        """The maps of a group's levels, stacked. The signal's filtered axes come last."""
        count, ndim = group.sigma.shape
        axes, margins = tuple(range(-ndim, 0)), (margin,) * ndim

        def one(band: float, level: Levels) -> PyTree:
            bank = self.bank._replace(gaussian=self.bank.gaussian._replace(band=band), bands=())
            if self.differentiable:
                return derivatives(x, level, Bank(bank.gaussian, bank.every_filter), axes, margins)
            is_mapped = count > 1 and self.device != "cpu"
            return smoothed_fields(x, level, bank, axes, margins, self.device, is_mapped=is_mapped)

        if count == 1:
            return rows_of(one(max(bands, default=1), rows_of(group, 0)), np.newaxis)
        if self.device == "cpu":
            return lax.map(functools.partial(one, 1), group)
        stacks = [
            jax.vmap(functools.partial(one, band))(rows_of(group, run))
            for band, run in _runs(bands or (1,) * count)
        ]
        return jax.tree.map(lambda *ys: jnp.concatenate(ys), *stacks)

    @property
    def bands(self) -> Bands:
        """Each level's band, where that saves more than it costs.

        A CPU would compile its loop for each. A volume's axes are seldom longer than a block.
        """
        return () if self.device == "cpu" or len(self.bank.wanted[0]) > 2 else self.bank.bands

    def read(
        self,
        maps: PyTree,
        sigma: Iterable[jax.Array],
        parameters: Iterable[jax.Array] = (),
        first_axis: int | None = None,
    ) -> Raw:
        """One level from its maps, whose filtered axes come last, or from `first_axis` on."""
        ndim, count = len(self.bank.wanted[0]), len(self.bank.wanted)
        first = -ndim if first_axis is None else first_axis
        if not self.differentiable:
            maps = take_differences(maps, self.bank, range(first, first + ndim))
        # A rate is Σ_a ∂L/∂t_a dt_a/d log σ, and dt/d log σ is σ² or σ: see `Factor`.
        growth = [each ** (1 + self.bank.gaussian.method.diffuses) for each in sigma]
        rates: list[Any] = [
            sum(times(maps[start + axis], growth[axis]) for axis in range(ndim))
            for start in range(count, len(maps), ndim)
        ]
        return Raw(maps[:count], rates, list(sigma), list(parameters))

    def apply(self, function: Callable[..., Result], raw: Raw, *state: PyTree) -> Result:
        """`function(raw, *state)`, with no gradient from samples that read a NaN or the like.

        Even where a loss leaves such samples out, they would hand back zero times NaN.
        """
        if not self.differentiable:
            return function(raw, *state)
        largest = float(np.finfo(raw.values[0].dtype).max) / _HEADROOM
        sound = jnp.ones_like(raw.values[0], bool)
        for value in (*raw.values, *raw.rates):
            sound &= jnp.abs(value) < largest
        for result in jax.tree.leaves(function(*lax.stop_gradient((raw, *state)))):
            sound &= jnp.isfinite(result)
        inputs = jax.tree.map(lambda y: jnp.where(sound, y, lax.stop_gradient(y)), (raw, *state))
        return function(*inputs)


def scan_groups(
    step: Callable[[State, PyTree, AnyArray, Bands], tuple[State, Result]],
    state: State,
    levels: PyTree,
    size: int,
    bands: Bands = (),
    rim: int = 0,
) -> tuple[State, Result]:
    """`lax.scan` of `step(state, group, numbers, bands)` over groups of `size` levels.

    `levels` has a row for each level. A group also gets `rim` levels on each side, and a number
    past an end stands for the level there. A sole group has no rim, and its numbers are concrete.
    """
    count = len(jax.tree.leaves(levels)[0])
    if size >= count:
        return step(state, levels, np.arange(count, dtype=np.int32), bands)
    numbers = np.add.outer(np.arange(0, count, size), np.arange(-rim, size + rim)).astype(np.int32)
    rows = np.clip(numbers, 0, count - 1)
    # Groups that share a loop take the widest of their bands.
    widest = [(max(bands[k] for k in row),) * len(row) if bands else () for row in rows]
    parts: list[Result] = []
    for own, run in _runs(widest):

        def body(state: State, group: PyTree, own: Bands = own) -> tuple[State, Result]:
            return step(state, group[0], group[1], own)

        groups = rows_of(levels, rows[run])
        if parts and len(numbers) > 2:  # or XLA may filter these before it is done with the last
            state, groups = lax.optimization_barrier((state, groups))
        # Two groups are written out, and so share what does not depend on the level.
        state, results = lax.scan(
            jax.checkpoint(body, prevent_cse=size > 1),  # such a loop may be written out
            state,
            (groups, numbers[run]),
            unroll=size > 1 and len(numbers) == 2,
        )
        parts.append(results)
    return state, jax.tree.map(lambda *ys: lax.collapse(jnp.concatenate(ys), 0, 2)[:count], *parts)


def over_groups(
    step: Callable[[State, PyTree, AnyArray], State],
    start: Callable[[PyTree], State],
    reader: Reader,
    x: jax.Array,
    levels: Levels,
    size: int,
    margin: int,
    rim: int = 0,
) -> State:
    """`state = step(state, maps, numbers)` for each group of levels, from `start(maps)` on."""
    count, levels = levels.sigma.shape[1], reader.by_level(*levels)
    maps_of = jax.jit(lambda group, bands: reader.maps(x, group, margin, bands), static_argnums=1)
    first = jax.tree.map(lambda y: y[: size + 2 * rim * (size < count)], levels)
    state = varying_alike(start(maps_of.eval_shape(first, ())), x)

    def visit(state: State, group: Levels, numbers: AnyArray, bands: Bands) -> tuple[State, None]:
        return step(state, maps_of(group, bands), numbers), None

    return scan_groups(visit, state, levels, size, reader.bands, rim)[0]


def _runs(values: Sequence[Value]) -> Iterator[tuple[Value, slice]]:
    """Each run of equal values, and where it lies."""
    end = 0
    for value, run in itertools.groupby(values):
        start, end = end, end + len(list(run))
        yield value, slice(start, end)


@dataclasses.dataclass(frozen=True)
class OnLevels(Operation):
    """An operation on the levels of a bank, with one definition for values and for derivatives."""

    bank: Bank

    def form(self, reader: Reader, *operands: Any) -> Arrays:
        """The definition in jax.numpy, on the levels as this reader gives them."""
        raise NotImplementedError

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        return self.form(Reader(self.bank, device, differentiable=False), *operands)

    def differentiable(self, device: Device, *operands: jax.Array) -> Arrays:
        return self.form(Reader(self.bank, device, differentiable=True), *operands)


@dataclasses.dataclass(frozen=True)
class Pointwise(OnLevels):
    """An operation with a pointwise function or a `Fold`, and the native code for that, if any.

    Its operands are the signal, the levels' σ, taps and parameters, and then a subclass's own.
    """

    function: Any
    code: Code | None

    def run(
        self, x: AnyArray, levels: Levels, *own: AnyArray, parameters: AnyArray | None = None
    ) -> Arrays:
        """The results. A function without code may close over tracers, so it is traced in place."""
        operands = x, *levels, levels.sigma[:0] if parameters is None else parameters, *own
        return _traced_in_place(self, *operands) if self.code is None else self(*operands)

    def call_native(self, job: str, operands: Arrays, **options: int) -> Arrays:
        """Run a job of handlers.cc with this operation's code."""
        assert self.code is not None
        x, sigma, taps, *others = operands
        table, described = calls.describe(self.bank, Levels(sigma, taps), x.shape, last_axis=-1)
        described |= {
            "code": self.code.main,
            "record": self.code.record,
            "constants": np.frombuffer(self.code.constants),
            "notes": self.code.notes,
        }
        shapes = self.shapes(*operands)
        if job != "windows":  # which reads only a few samples
            others += ballast(x, sigma.shape[1])
        return library.call(job, shapes, (x, table, sigma, *others), described | options)


@jit(0)
def _traced_in_place(operation: Pointwise, *operands: jax.Array) -> Arrays:
    return operation.differentiable(likely_device(), *varying_alike(operands))


@dataclasses.dataclass(frozen=True)
class _Map(Pointwise):
    def shapes(self, x: Shaped, sigma: Shaped, *_: Shaped) -> Shapes:
        return [((sigma.shape[1], *x.shape), x.dtype)]

    def native(self, *operands: jax.Array) -> Arrays:
        return self.call_native("sweep", operands, slots=1, maps=0, every_level=1)

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        x, sigma, taps, _ = operands

        def respond(maps: PyTree, sigma: AnyArray) -> jax.Array:
            return reader.apply(self.function, reader.read(maps, sigma))

        def step(_: None, group: Levels, __: AnyArray, bands: Bands) -> tuple[None, jax.Array]:
            return None, jax.vmap(respond)(reader.maps(x, group, 0, bands), group.sigma)

        # On a CPU, a single level stays in the cache.
        size = 1 if reader.device == "cpu" else reader.group_size(sigma.shape[1], x.dtype)
        return [scan_groups(step, None, reader.by_level(sigma, taps), size, reader.bands)[1]]

    def transposed(self, cotangents: Tangents, *operands: Any) -> Tangents:
        """The sum of the levels' transposes, for a function that is linear."""
        reader = Reader(self.bank, likely_device(), differentiable=True)
        (stack,) = jax.tree.leaves(cotangents)

        def add_level(total: jax.Array, item: tuple[jax.Array, Levels]) -> tuple[jax.Array, None]:
            cotangent, level = item

            def forward(x: jax.Array) -> jax.Array:
                maps = reader.maps(x, rows_of(level, np.newaxis))
                return self.function(reader.read(rows_of(maps, 0), level.sigma))

            return total + jax.linear_transpose(forward, total)(cotangent)[0], None

        levels = reader.by_level(*operands[1:3])
        zeros = full_like(stack[0], 0)
        return [lax.scan(add_level, zeros, (stack, levels))[0], None, None, None]


@dataclasses.dataclass(frozen=True)
class _Stack(Pointwise):
    results: int

    def shapes(self, x: Shaped, sigma: Shaped, *_: Shaped) -> Shapes:
        return [((*x.shape, sigma.shape[1] * self.results), x.dtype)]

    def native(self, *operands: jax.Array) -> Arrays:
        # To handlers.cc, 2 means that the levels are interleaved along the last axis.
        return self.call_native("sweep", operands, slots=self.results, maps=0, every_level=2)

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        x, sigma, taps, _ = operands

        def step(
            stack: jax.Array, group: Levels, numbers: AnyArray, _: Bands
        ) -> tuple[jax.Array, None]:
            raw = reader.read(rows_of(reader.maps(x, group), 0), group.sigma[0])
            level = jnp.stack(reader.apply(self.function, raw), axis=-1)
            start = numbers[0] * self.results
            return lax.dynamic_update_slice_in_dim(stack, level, start, -1), None

        levels = reader.by_level(sigma, taps)
        return [scan_groups(step, jnp.zeros(*self.shapes(x, sigma)[0]), levels, 1)[0]]


@dataclasses.dataclass(frozen=True)
class _Fold(Pointwise):
    def shapes(self, x: Shaped, *_: Shaped) -> Shapes:
        return [(x.shape, x.dtype)] * self.function.results

    def native(self, *operands: jax.Array) -> Arrays:
        maps = len(operands[4:])
        slots = self.function.results + maps + self.function.memory
        return self.call_native("sweep", operands, slots=slots, maps=maps, every_level=0)

    def form(self, reader: Reader, *operands: jax.Array) -> Arrays:
        fold: Fold = self.function
        x, sigma, taps, parameters, *given = operands
        count, on_cpu = sigma.shape[1], reader.device == "cpu"
        zeros = full_like(x, 0)

        def update(raw: Raw, state: _Slots, is_level: jax.Array) -> _Slots:
            # Unfenced, a CPU would work out the notes anew for each result.
            watch = functools.partial(fenced, fold.watch) if on_cpu else fold.watch
            results, memory, wanted, notes = watch(raw, *state, given)
            pairs = zip(fold.record(raw, results, notes, given), results, strict=True)
            return [jnp.where(wanted & is_level, *pair) for pair in pairs], list(memory)

        @jax.jit  # traced once for all the levels of a group
        def advance(state: _Slots, stack: PyTree, level: Arrays) -> _Slots:
            """The state after the k-th level of a group. A number past the end is padding."""
            k, sigma, parameters, number = level
            if not (on_cpu or reader.differentiable):  # one launch then reads each map once
                state, stack, k = lax.optimization_barrier((state, stack, k))
            pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
            maps = jax.tree.map(lambda y: pick(y, k, keepdims=False), stack)
            step = functools.partial(update, is_level=number < count)
            return reader.apply(step, reader.read(maps, sigma, parameters), state)

        def step(
            state: _Slots, group: tuple[Levels, jax.Array], numbers: AnyArray, bands: Bands
        ) -> tuple[_Slots, None]:
            stack, size = reader.maps(x, group[0], 0, bands), len(numbers)
            rows = np.arange(size, dtype=np.int32), group[0].sigma, group[1], numbers
            if size > 1 and self.code is not None and len(self.code.record) > _LONG_CODE:
                return lax.scan(lambda state, row: (advance(state, stack, row), None), state, rows)
            for k in range(size):
                state = advance(state, stack, rows_of(rows, k))
            return state, None

        levels = reader.by_level(sigma, taps)
        start: _Slots = [zeros] * fold.results, [zeros] * fold.memory
        old_and_new = 2 * (fold.results + fold.memory)
        size = 1 if on_cpu else reader.group_size(count, x.dtype, MOST_MAPS - old_and_new)
        (results, _), _ = scan_groups(step, start, (levels, parameters.T), size, reader.bands)
        return results
