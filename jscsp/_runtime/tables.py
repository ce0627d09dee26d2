"""Tables: pytrees of arrays with a row for each site, such as a maximum. Their lengths vary.

A search is a plain function that builds a table, as a named tuple with a column `valid`. It is
written once, with the operations of this module, and runs in two ways.

- In a plain call on the native engine the table is in NumPy and has its true length, so next to
  nothing is compiled.
- On any other engine, and under a transformation, the whole search is one program. Its table then
  has a fixed capacity, and dropping a row only clears `valid`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree, is_traced, namespace
from jscsp._arguments.installation import varying_alike
from jscsp._runtime.devices import by_device, runs_natively
from jscsp._runtime.programs import jit
from jscsp._runtime.tiles import Part

Table = TypeVar("Table")
Found = TypeVar("Found", bound="_SiteTable")
Options = TypeVar("Options")
State = TypeVar("State")
Result = TypeVar("Result")
Shape: TypeAlias = tuple[int, ...]

# A table that proves too short grows by this factor, so that few lengths are ever compiled. For the
# same reason a first attempt has room for at least so many results, or for this share of the sites.
_GROWTH = 4
_FIRST_RESULTS, _FIRST_SHARE = 4096, 1 / 64
# How many samples a step reads at a time, which bounds its memory. A compiled step may also read as
# many as the signal has.
_SAMPLES_IN_NUMPY, _SAMPLES_COMPILED = 2**20, 2**17
# An accelerator reads this many times the signal's size in less time than a loop would cost it.
_SIGNALS_WITHOUT_A_LOOP = 16
_SAMPLES_WITHOUT_A_LOOP = 2**19  # so few take a CPU far less time than compiling a loop would


class _SiteTable(Protocol):
    @property
    def valid(self) -> AnyArray: ...
    @property
    def strength(self) -> AnyArray: ...
    def _replace(self, *, valid: AnyArray) -> Self: ...


def run_search(
    search: Callable[[Part, Options, int, int | None], tuple[Found, AnyArray]],
    measure_again: Callable[[Part, Options, Found], Found],
    report: Callable[[Options, Found, AnyArray], Result],
    signals: Part,
    options: Options,
    batch: Shape,
    capacity: int,
    rows: int | None,
) -> Result:
    """Search each signal of a batch, in the way that suits the call.

    Args:
        search: From `(signal, options, capacity, rows)` to a table of at most `rows` results, and
            the number that there were. It may be a local function, but must close over nothing.
        measure_again: From `(signal, options, table)` to the same table, computed from its sites.
            Only this is differentiated: which sites were found has no derivative.
        report: From `(options, table, count)` to the result for one signal.
        signals: The signals, whose leading axes have the shape `batch`.
        options: A pytree, which is passed on.
        capacity: Enough rows for all the sites of any likely signal. A plain call takes more if it
            needs them, and a traced one reports a count of -1.
        rows: The number of rows in the result, or None for as many as the fullest signal needs.
    """
    if runs_natively() and not is_transformed(signals, options):
        found = run_each(lambda signal: search(signal, options, capacity, rows), signals, batch)
        rows = max(int(count) for _, count in found) if rows is None else rows
        reports = [report(options, resized(table, rows), count) for table, count in found]
        return jax.device_put(stacked(reports, batch))

    assert search.__closure__ is None
    program = _Program(search.__code__, search, measure_again, report, len(batch))
    if not is_transformed(signals, options):
        result, most = _until_it_fits(program, capacity, rows, signals, options)
        return _first_rows(result, len(batch), most) if rows is None else result
    if rows is None:
        fixed = lax.stop_gradient((signals, options))
        if is_traced(fixed):
            raise ValueError("under jit or vmap the number of blobs must be fixed: pass max_count")
        # The call is only being differentiated, so its values are known and can be counted.
        _, rows = _until_it_fits(program, capacity, None, *fixed)
    return _compiled(program, capacity, rows, signals, options)[0]


def list_sites(
    find: Callable[[int], tuple[Result, AnyArray]], capacity: int, signal: AnyArray
) -> tuple[Result, AnyArray]:
    """The sites of a signal, and whether they are all of them.

    `find(rows)` gives so many rows of sites, and the number of rows that all would take.
    """
    if is_traced(signal):
        sites, count = find(capacity)
        return sites, count <= capacity
    sites, count = find(capacity // _GROWTH)
    if count > capacity // _GROWTH:
        sites, _ = find(_next_power_of_two(int(count)))
    return resized(sites, int(count)), np.array(True)


def rows_of(table: Table, index: AnyArray | int | slice | tuple[int, ...] | None) -> Table:
    """The rows at this index."""
    return jax.tree.map(lambda column: column[index], table)


def resized(table: Table, rows: int) -> Table:
    """The table with exactly this many rows. New rows hold zeros, and so are not valid."""

    def resized_column(column: AnyArray) -> AnyArray:
        if rows <= len(column):
            return column[:rows]
        xp, spare = namespace(column), (rows - len(column), *column.shape[1:])
        return xp.concatenate([column, xp.zeros(spare, column.dtype)])

    return jax.tree.map(resized_column, table)


def joined(tables: Sequence[Table]) -> Table:
    """The rows of concrete tables, one table after another."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def stacked(items: Sequence[Result], batch: Shape) -> Result:
    """Concrete results of one shape, as one result whose leading axes have the shape `batch`."""
    return jax.tree.map(lambda *ys: np.reshape(ys, batch + np.shape(ys[0])), *items)


def by_row(chosen: AnyArray, these: Table, others: PyTree) -> Table:
    """The `chosen` rows of one table, and the remaining rows of another, which may hold scalars."""
    xp = namespace(chosen, these, others)
    return jax.tree.map(
        lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), these, others
    )


def keep_rows(table: Found, chosen: AnyArray) -> Found:
    """The valid rows that are chosen."""
    if is_traced(table):
        return table._replace(valid=table.valid & chosen)
    chosen = table.valid & chosen
    return table if chosen.all() else rows_of(table, np.flatnonzero(chosen))


def map_rows(step: Callable[[Found], Found], table: Found, reads: int, signal: AnyArray) -> Found:
    """Apply a step that `reads` about so many samples of a signal for each row, in batches."""
    if not is_traced(table):
        size = max(_SAMPLES_IN_NUMPY // reads, 1)
        starts = range(0, max(len(table.valid), 1), size)
        with np.errstate(all="ignore"):
            table = joined([step(rows_of(table, slice(start, start + size))) for start in starts])
        return keep_rows(table, table.valid)
    rows, size = len(table.valid), max(_SAMPLES_COMPILED, signal.size) // reads + 1
    if rows <= size or rows * reads <= _SAMPLES_WITHOUT_A_LOOP:
        return step(table)
    in_batches = functools.partial(_map_valid_rows, step, size)
    if rows * reads <= _SIGNALS_WITHOUT_A_LOOP * signal.size:
        return by_device(in_batches, step, table)
    return in_batches(table)


def count_rows(table: _SiteTable, is_complete: AnyArray) -> AnyArray:
    """The number of valid rows, or -1 if the table had no room for some sites."""
    xp = namespace(table.valid)
    return xp.where(is_complete, xp.sum(table.valid, dtype=np.int32), -1)


def strongest(table: Found, rows: int | None) -> Found:
    """At most so many rows, in the order of falling `strength`."""
    if rows is None or not is_traced(table):
        return rows_of(table, np.argsort(-table.strength, kind="stable")[:rows])
    _, order = lax.top_k(jnp.where(table.valid, table.strength, -1), min(rows, len(table.valid)))
    return rows_of(table, order)


def is_transformed(*values: PyTree) -> bool:
    """Whether work on these values would be traced. Inside a `jit`, even work on constants is."""
    return is_traced((values, jax.device_put(0)))


def run_each(function: Callable[[Part], Result], signals: Part, batch: Shape) -> list[Result]:
    """Call a function on each concrete signal of a batch."""
    if not batch:
        return [function(signals)]
    signals = jax.tree.map(np.asarray, signals)
    return [function(rows_of(signals, index)) for index in np.ndindex(batch)]


def map_signals(function: Callable[..., PyTree], signals: PyTree, batch: Shape) -> PyTree:
    """Map a function over a batch of signals: in NumPy, or with `vmap` under a transformation."""
    if is_transformed(signals):
        return _vmapped(jax.jit(function), len(batch))(signals)
    return jax.device_put(stacked(run_each(function, jax.device_get(signals), batch), batch))


def on_engine(function: Callable[[Table], Result], table: Table, rows: int) -> Result:
    """Call a compiled function of a table, whose results have the rows along their last axis.

    A table in NumPy gets its results in NumPy. It is filled up to `rows` rows, or to one of a few
    greater lengths, so that nothing is compiled for its own length.
    """
    if is_traced(table):
        return function(table)
    count = len(jax.tree.leaves(table)[0])
    while rows < count:
        rows *= 2
    results = jax.block_until_ready(function(resized(table, rows)))  # asarray ignores Ctrl-C
    return jax.tree.map(lambda y: np.asarray(y)[..., :count], results)


def repeated(step: Callable[[State], State], times: int, state: State) -> State:
    """A few rounds of an iteration. A CPU compiles one round, and an accelerator fuses them all."""

    def written_out(state: State) -> State:
        for _ in range(times):
            state = step(state)
        return state

    def looped(state: State) -> State:
        # A gradient then keeps the state alone, and not each value that a round makes of it.
        again = jax.checkpoint(
            lambda state: step(lax.optimization_barrier(state)), prevent_cse=False
        )
        return lax.fori_loop(0, times, lambda _, state: again(state), varying_alike(state))

    return by_device(looped, written_out, state) if is_traced(state) else written_out(state)


@dataclasses.dataclass(frozen=True)
class _Program:
    """What is static in a search. A local function is a new object in every call of the function
    round it, so `search` is known by its code, and equal searches are compiled once."""

    code: CodeType
    search: Callable[..., Any] = dataclasses.field(compare=False)
    measure_again: Callable[..., Any]
    report: Callable[..., Any]
    batch_axes: int


def _until_it_fits(
    program: _Program, capacity: int, rows: int | None, signals: Part, options: PyTree
) -> tuple[PyTree, int]:
    """The result of a compiled search whose tables grow as needed, and its largest count."""
    room = max(_FIRST_RESULTS, int(_FIRST_SHARE * capacity)) if rows is None else rows
    while True:
        result, counts = _compiled(program, capacity, room, signals, options)
        counts = jax.device_get(jax.block_until_ready(counts))  # device_get alone ignores Ctrl-C
        most = int(counts.max())
        if counts.min() < 0:
            capacity *= _GROWTH
        elif rows is None and most > room:
            room = _next_power_of_two(most)
        else:
            return result, most


@jit(0, 1, 2)
def _compiled(
    program: _Program, capacity: int, rows: int, signals: Part, options: PyTree
) -> tuple[PyTree, jax.Array]:
    def of_signal(signal: Part) -> tuple[PyTree, jax.Array]:
        table, count = program.search(*lax.stop_gradient((signal, options)), capacity, rows)
        table = _with_derivatives(program, table, signal, options)
        return program.report(options, resized(table, rows), count), count

    return _vmapped(of_signal, program.batch_axes)(signals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(program: _Program, table: Found, signal: Part, options: PyTree) -> Found:
    """The table as it is. Only a derivative pays for measuring its rows a second time."""
    return table


@_with_derivatives.defjvp
def _with_derivatives_jvp(
    program: _Program, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    found = lax.stop_gradient(primals[0])

    def measured(signal: Part, options: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, program.measure_again(signal, options, found))

    return jax.jvp(measured, primals[1:], tangents[1:])


@jit(1, 2)
def _first_rows(result: Result, axis: int, rows: int) -> Result:
    def cropped(field: jax.Array) -> jax.Array:
        return lax.slice_in_dim(field, 0, rows, axis=axis) if field.ndim > axis else field

    return jax.tree.map(cropped, result)


def _map_valid_rows(step: Callable[[Found], Found], size: int, table: Found) -> Found:
    """A compiled loop over batches of the valid rows. Most rows are spare, so one often does."""
    rows = len(table.valid)
    # The numbers of the valid rows come first, and are followed by one that is out of bounds.
    place = jnp.where(table.valid, jnp.cumsum(table.valid, dtype=np.int32) - 1, rows + size)
    listed = jnp.full(rows + size, rows, np.int32)
    listed = listed.at[place].set(jnp.arange(rows, dtype=np.int32), mode="drop")

    def visit(number: jax.Array, table: Found) -> Found:
        index = lax.dynamic_slice_in_dim(listed, number * size, size)
        given = rows_of(table, jnp.minimum(index, rows - 1))
        given = given._replace(valid=given.valid & (index < rows))

        def put(column: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
            return column if new is old else column.at[index].set(new, mode="drop")

        return jax.tree.map(put, table, given, step(given))

    batches = -(-jnp.sum(table.valid, dtype=np.int32) // size)
    return lax.fori_loop(np.int32(0), batches, visit, table)


def _vmapped(function: Callable[..., Result], axes: int) -> Callable[..., Result]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def _next_power_of_two(count: int) -> int:
    return 1 << count.bit_length()
