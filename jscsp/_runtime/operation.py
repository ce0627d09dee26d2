"""One JAX primitive for every operation, so that the engine is chosen as late as lowering.

The native form runs on a CPU, unless the program is exported or XLA has yet to partition it. The
portable form runs everywhere else.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jscsp._arguments.checks import AnyArray, PyTree
from jscsp._arguments.installation import varying_alike
from jscsp._runtime import devices
from jscsp._runtime.devices import Device, runs_natively
from jscsp._runtime.native.library import Shapes
from jscsp._runtime.programs import jit

Arrays: TypeAlias = Sequence[jax.Array]
Tangents: TypeAlias = Sequence[jax.Array | None]  # None stands for zero
Shaped: TypeAlias = AnyArray | ShapedArray | jax.ShapeDtypeStruct
Spec: TypeAlias = tuple[str | tuple[str, ...] | None, ...]  # the mesh axes that split each axis

_primitive = Primitive("jscsp")
_primitive.multiple_results = True


class Operation:
    """A function of arrays with two forms. Subclasses are frozen dataclasses of static options.

    Each subclass names its own operands. Unless it has rules of its own, it is differentiated
    through its portable form.
    """

    # The forms that a CPU runs in a loop under `vmap`: to stay in its cache, or as they branch.
    in_turn: ClassVar[tuple[str, ...]] = ("portable",)

    def __call__(self, *operands: AnyArray) -> list[jax.Array]:
        return _primitive.bind(*varying_alike(operands), operation=self)

    def shapes(self, *operands: Any) -> Shapes:
        """The shape and dtype of each result."""
        raise NotImplementedError

    def portable(self, device: Device, *operands: Any) -> Arrays:
        """The definition in jax.numpy, in the order of work that suits the device."""
        raise NotImplementedError

    def native(self, *operands: Any) -> Arrays:
        """The results from the C++ engine; from the portable form, if the engine lacks it."""
        return self.portable("cpu", *operands)

    def differentiable(self, device: Device, *operands: jax.Array) -> Arrays:
        """The form that JAX differentiates."""
        return self.portable(device, *operands)

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        """The results' tangents, given those of the operands."""
        moving = _given(tangents)
        return _Tangent(self, tuple(moving))(*operands, *moving.values())

    def transposed(self, cotangents: Tangents, *operands: jax.Array | None) -> Tangents:
        """The cotangents of the operands that are None, in which the operation must be linear."""
        raise NotImplementedError("only the linear filters can be transposed; use jax.vjp")

    def sharded_axes(self, *specs: Spec) -> Spec:
        """How the results' first axes lie on a mesh. Only batch axes can be sharded here."""
        return ()

    def mapped(self, axes: tuple[int | None, ...]) -> "Operation":
        """The operation under `vmap`, with these `in_axes` of 0 or None."""
        return _Mapped(self, axes)


@dataclasses.dataclass(frozen=True)
class _Mapped(Operation):
    """An operation on each item of a batch: in turn on a CPU, and all at once elsewhere."""

    inner: Operation
    axes: tuple[int | None, ...]

    def shapes(self, *operands: Shaped) -> Shapes:
        items = [
            x if axis is None else jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
            for x, axis in zip(operands, self.axes, strict=True)
        ]
        count = operands[self.axes.index(0)].shape[0]
        return [((count, *shape), dtype) for shape, dtype in self.inner.shapes(*items)]

    def sharded_axes(self, *specs: Spec) -> Spec:
        items = (spec[axis is not None :] for spec, axis in zip(specs, self.axes, strict=True))
        return *(specs[self.axes.index(0)][:1] or [None]), *self.inner.sharded_axes(*items)

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        # An export may leave the length of its batch open, and a mesh may split it.
        is_known = isinstance(operands[self.axes.index(0)].shape[0], int)
        may_loop = device == "cpu" and is_known and jax.sharding.get_abstract_mesh().empty
        form = functools.partial(self.inner.portable, device)
        return self._each(form, operands, in_turn=may_loop and "portable" in self._item.in_turn)

    def native(self, *operands: jax.Array) -> Arrays:
        return self._each(self.inner.native, operands, in_turn="native" in self._item.in_turn)

    @property
    def _item(self) -> Operation:
        return self.inner._item if isinstance(self.inner, _Mapped) else self.inner

    def _each(self, form: Callable[..., Arrays], operands: Arrays, *, in_turn: bool) -> Arrays:
        if not in_turn:
            return jax.vmap(form, self.axes)(*operands)
        batched = {k: x for k, x in enumerate(operands) if self.axes[k] == 0}
        return lax.map(functools.partial(_call_with, form, operands), batched)

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        rule = jax.vmap(self.inner.tangents, (self.axes, self.axes))
        return rule(tuple(operands), tuple(tangents))

    def transposed(self, cotangents: Tangents, *operands: jax.Array | None) -> Tangents:
        stacks = jax.vmap(self.inner.transposed, (0, *self.axes))(cotangents, *operands)
        pairs = zip(stacks, self.axes, strict=True)
        return [jnp.sum(y, axis=0) if y is not None and axis is None else y for y, axis in pairs]


@dataclasses.dataclass(frozen=True)
class _Tangent(Operation):
    """J v, for an operation's Jacobian J. Its operands are followed by those of v that are not 0.

    As operations, J v and Jᵀ w get their order of work from the device that they are lowered for.
    """

    inner: Operation
    moving: tuple[int, ...]  # the operands that have a tangent

    def shapes(self, *operands: Shaped) -> Shapes:
        return self.inner.shapes(*operands[: -len(self.moving)])

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        primals, dots = operands[: -len(self.moving)], iter(operands[-len(self.moving) :])
        tangents = [next(dots) if k in self.moving else None for k in range(len(primals))]
        return jvp_in(functools.partial(self.inner.differentiable, device), primals, tangents)

    def transposed(self, cotangents: Tangents, *operands: jax.Array | None) -> Tangents:
        primals, given = operands[: -len(self.moving)], _given(cotangents)
        pull_back = _Cotangent(self.inner, self.moving, tuple(given))
        return [*[None] * len(primals), *pull_back(*_given(primals).values(), *given.values())]


@dataclasses.dataclass(frozen=True)
class _Cotangent(Operation):
    """Jᵀ w. The operation's operands are followed by those of w that are not 0."""

    inner: Operation
    moving: tuple[int, ...]
    used: tuple[int, ...]  # the results that have a cotangent

    def shapes(self, *operands: Shaped) -> Shapes:
        return [(operands[k].shape, operands[k].dtype) for k in self.moving]

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        primals, cotangents = operands[: -len(self.used)], list(operands[-len(self.used) :])
        form = functools.partial(self.inner.differentiable, device)

        def used(moving: dict[int, jax.Array]) -> Arrays:
            results = _call_with(form, primals, moving)
            return [results[k] for k in self.used]

        return jax.tree.leaves(jax.vjp(used, {k: primals[k] for k in self.moving})[1](cotangents))


def with_derivative(rule: Callable[..., jax.Array], value: jax.Array, data: PyTree) -> jax.Array:
    """`value`, whose tangent is `rule(value, data, along)`, for a rule that is hashable.

    `along(f)` is the tangent of f(data). This stands in for a `custom_jvp`, which JAX forgets
    inside a scan when it differentiates a gradient again.
    """
    leaves, structure = jax.tree.flatten(data)
    return _Ruled(rule, structure)(lax.stop_gradient(value), *map(jnp.asarray, leaves))[0]


@dataclasses.dataclass(frozen=True)
class _Ruled(Operation):
    rule: Callable[..., jax.Array]
    structure: PyTreeDef

    in_turn = ()

    def __call__(self, *operands: AnyArray) -> list[jax.Array]:
        # The data keep their own types on a mesh, since the rule may hold a trace of them.
        return _primitive.bind(varying_alike(operands[0], operands), *operands[1:], operation=self)

    def shapes(self, value: Shaped, *_: Shaped) -> Shapes:
        return [(value.shape, value.dtype)]

    def sharded_axes(self, *specs: Spec) -> Spec:
        return specs[0]

    def portable(self, device: Device, *operands: jax.Array) -> Arrays:
        return operands[:1]

    def tangents(self, operands: Arrays, tangents: Tangents) -> Arrays:
        def along(function: Callable[[PyTree], jax.Array]) -> jax.Array:
            def of_leaves(*leaves: jax.Array) -> Arrays:
                return [function(self.structure.unflatten(leaves))]

            return jvp_in(of_leaves, operands[1:], tangents[1:])[0]

        return [self.rule(self(*operands)[0], self.structure.unflatten(operands[1:]), along)]


def jvp_in(function: Callable[..., Arrays], operands: Arrays, tangents: Tangents) -> Arrays:
    """The tangents of a function's results. It is not differentiated where a tangent is None."""
    moving = _given(tangents)
    form = functools.partial(_call_with, function, operands)
    return jax.jvp(form, ({k: operands[k] for k in moving},), (moving,))[1]


def _given(values: Tangents) -> dict[int, jax.Array]:
    return {k: value for k, value in enumerate(values) if value is not None}


def _call_with(form: Callable[..., Arrays], operands: Arrays, new: dict[int, jax.Array]) -> Arrays:
    """`form` of the operands, with `new` ones at some positions."""
    return form(*(new.get(k, x) for k, x in enumerate(operands)))


@_primitive.def_abstract_eval
def _abstract(*operands: ShapedArray, operation: Operation) -> list[ShapedArray]:
    # The first operand's type carries the mesh, and the axes of a shard_map that it varies over.
    like = operands[0]
    spec = operation.sharded_axes(*(tuple(x.sharding.spec) for x in operands))
    placed = like.sharding.update(spec=jax.sharding.PartitionSpec(*spec))
    return [like.update(*result, False, sharding=placed) for result in operation.shapes(*operands)]


@_primitive.def_impl
def _run(*operands: jax.Array, operation: Operation) -> Arrays:
    with jax.disable_jit(False):  # only lowering can choose a form, so even this is compiled
        return _compiled(operation, *operands)


@jit(0)
def _compiled(operation: Operation, *operands: jax.Array) -> Arrays:
    return operation(*operands)


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *operands: object, operation: Operation
) -> Any:
    module, device = context.module_context, devices.device_for(platform)
    signal: Any = context.avals_in[0]
    results: Any = context.avals_out
    form: Callable[..., Arrays] = functools.partial(operation.portable, device)
    if 0 in signal.shape or all(0 in y.shape for y in results):
        form = lambda *_: [jnp.zeros(y.shape, y.dtype) for y in results]  # noqa: E731
    elif not module.lowering_parameters.for_export and _is_local(module) and runs_natively(device):
        form = operation.native
    return mlir.lower_fun(form)(context, *operands)


def _is_local(module: mlir.ModuleContext) -> bool:
    """Whether XLA has nothing left to partition: it would gather a custom call's operands."""
    spread = module.axis_context
    if isinstance(spread, mlir.SPMDAxisContext):
        return all(n == 1 or name in spread.manual_axes for name, n in spread.mesh.shape.items())
    return getattr(spread, "num_devices", 1) == 1


def _jvp(operands: Arrays, tangents: Arrays, *, operation: Operation) -> tuple[Arrays, Arrays]:
    return operation(*operands), operation.tangents(operands, _unless_zero(tangents))


def _transpose(cotangents: Arrays, *operands: jax.Array, operation: Operation) -> Tangents:
    given = _unless_zero(cotangents)
    known = [None if ad.is_undefined_primal(x) else x for x in operands]
    if known[1] is None:
        raise ValueError("a filter is linear in the signal, but not in sigma; use jax.vjp")
    found = operation.transposed(given, *known) if _given(given) else [None] * len(known)
    return [y if x is None else None for x, y in zip(known, found, strict=True)]


def _batch(
    _: object, operands: Arrays, axes: Sequence[int | None], *, operation: Operation
) -> tuple[Arrays, Sequence[int | None]]:
    if all(axis is None for axis in axes):  # JAX calls the rule even then
        results = operation(*operands)
        return results, [None] * len(results)
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    mapped = operation.mapped(tuple(None if axis is None else 0 for axis in axes))
    results = _primitive.bind(*moved, operation=mapped)
    return results, [0] * len(results)


def _unless_zero(values: Arrays) -> Tangents:
    return [None if isinstance(value, ad.Zero) else value for value in values]


mlir.register_lowering(_primitive, functools.partial(_lower, "any other"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_primitive, functools.partial(_lower, _platform), platform=_platform)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
