"""Work on many small patches of a signal, such as fits, in batches that share a shape.

The work is written once, for arrays with a row for each patch, and runs in three ways.

- On NumPy arrays nothing is compiled, and an iteration drops each row as soon as it is done.
- A plain call on JAX arrays loops in Python over batches of a fixed size, so that what is compiled
  does not depend on the number of rows.
- A traced call visits every row, in a compiled loop. A single trip is written out: to differentiate
  a loop, JAX would make two of it and of every loop inside, which is slow to compile.
"""

import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree, namespace
from jscsp._arguments.installation import varying_alike
from jscsp._runtime.devices import by_device, runs_natively
from jscsp._runtime.programs import jit
from jscsp._runtime.tables import Shape, by_row, rows_of

State = TypeVar("State")
Result = TypeVar("Result")
_Way: TypeAlias = Literal["numpy", "compiled", "traced"]
# The shape of a group's patches, its rows' numbers, and its stacked batches with `counts`.
_Group: TypeAlias = tuple[Shape, np.ndarray, tuple[PyTree, AnyArray]]

# A compiled batch stays in the cache, and does not wait long for its slowest row. One in NumPy is
# larger, since each operation costs a call.
_BATCH_SAMPLES, _BATCH_ROWS, _NUMPY_SAMPLES = 2**17, 256, 2**20
_NUMPY_THREADS = 2  # more would mostly wait for Python's lock
# Once glibc has freed a block of so many bytes, it keeps smaller ones for reuse. Until then each
# temporary array gets new pages, which doubles the time. The block itself is never touched.
_LARGE_BLOCK = 30 * 2**20
_ACCELERATOR_BATCHES = 64  # an accelerator takes up to so many batches at once
# Compiled half-widths are rounded up to 6 · 1.5ᵏ. A finer series would waste less and compile more.
_SMALLEST_HALF_WIDTH, _SIZE_RATIO = 6, 1.5
# Fitting so many samples takes about as long as one more group costs: in compiling, or in NumPy.
_WORTH_COMPILING, _WORTH_A_GROUP = 4_000_000, 200_000


class Batches(NamedTuple):
    """Loops over the `active` rows of a table.

    A batch may be padded, so a function is also given `counts`, which marks the rows that count.

    Attributes:
        groups: The shapes of the patches, each with the numbers of the rows that have it.
        way: Which of the three ways the work runs in.
    """

    groups: list[tuple[Shape, np.ndarray]]
    way: _Way

    @property
    def traced(self) -> bool:
        """Whether the call is under a transformation."""
        return self.way == "traced"

    def signals(self, arrays: Result) -> Result:
        """The signals to cut patches from. Their kind of array decides how the patches are run."""
        return jax.tree.map(np.asarray if self.way == "numpy" else jnp.asarray, arrays)

    def map(
        self, function: Callable[..., Result], rows: PyTree, active: AnyArray, old: Result
    ) -> Result:
        """`old`, with its active rows replaced by those of `function(shape, batch, counts)`."""
        groups = list(self._batches(rows, active))
        if not self.traced:
            return self._map_plainly(function, groups, old)
        for shape, index, batches in groups:
            new = _map_compiled(functools.partial(function, shape), batches)
            old = jax.tree.map(functools.partial(_replaced, index, active), old, new)
        return old

    def fold(
        self, function: Callable[..., State], rows: PyTree, active: AnyArray, state: State
    ) -> State:
        """`state` after `function(shape, batch, counts, state)` on each batch."""

        def step(shape: Shape, batch: tuple[PyTree, AnyArray], state: State) -> State:
            return function(shape, *batch, state)

        for shape, _, batches in self._batches(rows, active):
            state = self.loop(functools.partial(step, shape), batches, state)
        return state

    def loop(self, step: Callable[[PyTree, State], State], items: PyTree, state: State) -> State:
        """`state` after `step(item, state)` for each of `items` along their first axis."""
        if self.traced and len(jax.tree.leaves(items)[0]) > 1:
            return lax.scan(lambda state, item: (step(item, state), None), state, items)[0]
        for item in _unstacked(items):
            state = step(item, state)
        return state

    def _map_plainly(
        self, function: Callable[..., Result], groups: list[_Group], old: Result
    ) -> Result:
        jobs = [(shape, *batch) for shape, _, batches in groups for batch in _unstacked(batches)]
        if not jobs:
            return old
        if self.way == "numpy" and len(jobs) > 1:
            np.empty(_LARGE_BLOCK, np.uint8)
            with ThreadPoolExecutor(_NUMPY_THREADS) as pool:
                parts = list(pool.map(lambda job: function(*job), jobs))
        else:
            parts = [function(*job) for job in jobs]
        index = np.concatenate([index for _, index, _ in groups])
        counts = np.concatenate([counts for _, _, counts in jobs])

        def replaced(old: AnyArray, *parts: AnyArray) -> AnyArray:
            result = np.array(old)
            result[index] = np.concatenate(parts)[counts]
            return result

        return jax.tree.map(replaced, old, *parts)

    def _batches(self, rows: PyTree, active: AnyArray) -> Iterator[_Group]:
        for shape, members in self.groups:
            index = members if self.traced else members[active[members]]
            if not (count := len(index)):
                continue
            size = min(max(_BATCH_SAMPLES // math.prod(shape), 1), _BATCH_ROWS)
            if self.way == "numpy":
                size = math.ceil(count / math.ceil(count * math.prod(shape) / _NUMPY_SAMPLES))
            size = min(size, count) if self.traced else size
            padded = np.resize(index, (-(-count // size), size))
            counts = active[padded] & (np.arange(padded.size).reshape(padded.shape) < count)
            yield shape, index, (rows_of(rows, padded), counts)


def plan_batches(
    half_width: np.ndarray, signal_shape: Shape, *, traced: bool, needs_jax: bool
) -> Batches:
    """Batches for patches with a row of `half_width` each; a row of NaN counts as small.

    Widths are rounded up if that saves compiling. Patches that are too few to be worth a group of
    their own join the next larger one. Work that `needs_jax` never runs in NumPy.
    """
    way: _Way = "traced" if traced else "numpy" if runs_natively() and not needs_jax else "compiled"
    half_width = np.nan_to_num(half_width)
    if way != "numpy" and not (traced and (half_width == half_width[:1]).all()):
        needed = np.maximum(half_width, _SMALLEST_HALF_WIDTH)
        powers = np.ceil(np.log(needed / _SMALLEST_HALF_WIDTH) / math.log(_SIZE_RATIO) - 1e-9)
        half_width = np.ceil(_SMALLEST_HALF_WIDTH * _SIZE_RATIO**powers)
    largest, worth = half_width.max(axis=1), _WORTH_A_GROUP if way == "numpy" else _WORTH_COMPILING

    def shape_for(rows: np.ndarray) -> Shape:
        return tuple(map(int, np.minimum(2 * half_width[rows].max(axis=0) + 1, signal_shape)))

    groups: list[np.ndarray] = []
    for size in np.unique(largest)[::-1]:
        rows = np.flatnonzero(largest == size)
        if groups and len(rows) * math.prod(shape_for(groups[-1])) < worth:
            rows = np.concatenate([groups.pop(), rows])
        groups.append(rows)
    return Batches([(shape_for(rows), rows) for rows in groups], way)


def numpy_or_jit(*static: int, donated: tuple[int, ...] = ()) -> Callable[..., Callable[..., Any]]:
    """`jit`, unless all the arrays are NumPy's: then the function simply runs."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = jit(*static, donated=donated)(function)

        @functools.wraps(function)
        def call(*arguments: object) -> Result:
            with np.errstate(all="ignore"):  # as in JAX, a NaN or an overflow is only a value
                return (function if namespace(arguments) is np else compiled)(*arguments)

        return call

    return decorate


def until_done(
    step: Callable[[PyTree, State], tuple[State, AnyArray]], rows: PyTree, state: State
) -> State:
    """Repeat `state, done = step(rows, state)`. Each row keeps its state from when it is done."""
    count = len(jax.tree.leaves(state)[0])
    if namespace(rows, state) is np:
        final, index = jax.tree.map(np.array, state), np.arange(count)
        while len(index):
            state, done = step(rows, state)
            if done.any():
                for column, new in zip(*map(jax.tree.leaves, (final, state)), strict=True):
                    column[index[done]] = new[done]
                rows, state, index = rows_of((rows, state, index), np.flatnonzero(~done))
        return final

    def advance(carry: tuple[State, AnyArray]) -> tuple[State, AnyArray]:
        state, done = step(rows, carry[0])
        return by_row(carry[1], carry[0], state), done | carry[1]

    first = varying_alike((state, jnp.zeros(count, bool)), rows)
    return lax.while_loop(lambda carry: ~jnp.all(carry[1]), advance, first)[0]


def cut_patches(signals: AnyArray, corner: AnyArray, shape: Shape) -> AnyArray:
    """A patch for each row of `corner`: the number of a signal, then its first sample in it."""
    if isinstance(signals, np.ndarray):
        windows = np.lib.stride_tricks.sliding_window_view(signals, (1, *shape))
        return windows[tuple(corner.T)][:, 0]
    return jax.vmap(lambda first: lax.dynamic_slice(signals, first, (1, *shape))[0])(corner)


def add_patches(signals: AnyArray, corner: AnyArray, patches: AnyArray) -> AnyArray:
    """The signals, with patches added where `cut_patches` would cut them. NumPy's are changed."""
    if isinstance(signals, np.ndarray):
        boxes = zip(corner.tolist(), np.add(corner, (1, *patches.shape[1:])).tolist(), strict=True)
        for patch, (first, end) in zip(patches, boxes, strict=True):
            signals[tuple(map(slice, first, end))] += patch
        return signals
    axes = tuple(range(signals.ndim))
    return lax.scatter_add(
        signals, corner, patches, lax.ScatterDimensionNumbers(axes[1:], (0,), axes)
    )


def _map_compiled(apply: Callable[..., Result], batches: tuple[PyTree, AnyArray]) -> Result:
    """Apply a function to each batch in a compiled loop, and join the rows of its results."""
    count = len(batches[1])
    at_once = max(n for n in range(1, _ACCELERATOR_BATCHES + 1) if count % n == 0)

    def in_groups(size: int, batches: PyTree) -> Result:
        if size == count:
            return apply(*jax.tree.map(lambda y: lax.collapse(y, 0, 2), batches))
        rows = batches[1].shape[1] * size  # not -1, since a field may be empty
        groups = jax.tree.map(lambda y: y.reshape(count // size, rows, *y.shape[2:]), batches)
        results = lax.map(lambda group: apply(*group), groups)
        return jax.tree.map(lambda y: lax.collapse(y, 0, 2), results)

    singly = functools.partial(in_groups, 1)
    if at_once == 1:
        return singly(batches)
    return by_device(singly, functools.partial(in_groups, at_once), batches)


def _replaced(index: np.ndarray, active: AnyArray, old: AnyArray, new: AnyArray) -> jax.Array:
    if np.array_equal(index, np.arange(len(old))):  # the usual case needs no scatter
        return by_row(active, jnp.asarray(new)[: len(index)], old)
    return jnp.asarray(old).at[index].set(by_row(active[index], new[: len(index)], old[index]))


def _unstacked(tree: Result) -> Iterator[Result]:
    leaves, structure = jax.tree.flatten(tree)
    return (jax.tree.unflatten(structure, item) for item in zip(*leaves, strict=True))
