"""Every public numerical function under every transformation, against its plain call."""

import contextlib
import functools
import inspect

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jscsp
from tests.transformations.functions import FUNCTIONS, OUTSIDE_THE_TABLE

SCALE = np.float32(0.97)
SCALES = np.float32([0.97, 1.03, 0.94, 1.0])
EXPLICIT, AUTO = AxisType.Explicit, AxisType.Auto
set_mesh = getattr(jax, "set_mesh", None) or jax.sharding.use_mesh


def batch_of(f):
    return np.stack([f.x * gain for gain in np.float32([1, 0.8, 1.3, 1.1])])


def loss_of(results):
    """A number that depends on every result, in a way that no symmetry cancels."""
    weights = (np.cos(np.arange(y.size, dtype=np.float32)).reshape(y.shape) for y in results)
    return sum(jnp.sum(w * y) for w, y in zip(weights, results, strict=True))


def loss(f):
    return lambda x, scale: loss_of(f(x, scale))


@functools.cache
def gradient(name):
    return jax.jit(jax.grad(loss(FUNCTIONS[name]), (0, 1)))


def stacked(function, *columns):
    rows = [jax.device_get(function(*row)) for row in zip(*columns, strict=True)]
    return jax.tree.map(lambda *ys: np.stack(ys), *rows)


def assert_same(actual, expected, tolerance=2e-3):
    for one, other in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert one.shape == other.shape
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, atol=tolerance * (np.abs(other).max() + 1e-3))


def along(function, x, scale, step=2e-3):
    """A direction, and the central difference along it."""
    direction = np.float32(0.1 * np.sin(np.arange(x.size)).reshape(x.shape)), np.float32(1)
    ends = (function(x + h * direction[0], scale + h) for h in np.float32([step, -step]))
    return direction, jax.tree.map(lambda a, b: (np.asarray(a) - b) / (2 * step), *ends)


def check_batched(name, mapped, x=None):
    """`mapped(batch, scale)`, and the gradients of the sum of its items' losses."""
    f, batch = FUNCTIONS[name], batch_of(FUNCTIONS[name])

    def total(batch, scale):
        results = mapped(batch, scale)
        return jnp.sum(jax.vmap(loss_of)(results)), results

    slopes, results = jax.jit(jax.grad(total, (0, 1), has_aux=True))(
        batch if x is None else x, SCALE
    )
    assert_same(results, stacked(f, batch, [SCALE] * 4))
    in_x, in_scale = stacked(gradient(name), batch, [SCALE] * 4)
    assert_same(slopes, (in_x, in_scale.sum()))


def placed(x, shape, kinds, *spec):
    devices = jax.devices()[: np.prod(shape)]
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=kinds, devices=devices)
    return jax.device_put(x, NamedSharding(mesh, P(*spec)))


def jit(name, f):
    assert_same(jax.jit(lambda x: f(x, SCALE))(f.x), f(f.x, SCALE))
    assert_same(jax.jit(f.__call__)(f.x, SCALE), f(f.x, SCALE))


def vmap_over_data(name, f):
    batch = batch_of(f)
    results = jax.vmap(lambda x: f(x, SCALE), -1)(np.moveaxis(batch, 0, -1))
    assert_same(results, stacked(f, batch, [SCALE] * 4))


def vmap_over_scale(name, f):
    assert_same(jax.jit(jax.vmap(lambda s: f(f.x, s)))(SCALES), stacked(f, [f.x] * 4, SCALES))


def vmap_over_both(name, f):
    slopes = jax.jit(jax.vmap(jax.grad(loss(f), (0, 1))))(batch_of(f), SCALES)
    assert_same(slopes, stacked(gradient(name), batch_of(f), SCALES))


def differenced(f):
    """The loss to take finite differences of. Derivatives see no change in a fixed value."""
    if not f.is_held_fixed:
        return loss(f)
    value = f(f.x, SCALE)[0]
    return lambda x, scale: loss_of([value, value * jnp.sum(x**2) * scale])


def grad(name, f):
    direction, expected = along(differenced(f), f.x, SCALE)
    terms = [np.sum(a * b) for a, b in zip(gradient(name)(f.x, SCALE), direction, strict=True)]
    assert float(sum(terms)) == pytest.approx(
        float(expected), abs=0.02 * float(np.abs(terms).sum()) + 2e-3
    )


def jvp(name, f):
    direction, _ = along(lambda *_: 0, f.x, SCALE)
    change = jax.jit(lambda *at: jax.jvp(loss(f), at, direction)[1])(f.x, SCALE)
    terms = [np.sum(a * b) for a, b in zip(gradient(name)(f.x, SCALE), direction, strict=True)]
    assert float(change) == pytest.approx(
        float(sum(terms)), abs=1e-3 * float(np.abs(terms).sum()) + 1e-5
    )


def check_curvature(name, f, curvature):
    slopes = jax.grad(differenced(f), (0, 1)) if f.is_held_fixed else gradient(name)
    direction, expected = along(slopes, f.x, SCALE)
    actual = jax.jit(functools.partial(curvature, direction))(f.x, SCALE)
    size = max(np.abs(y).max() for y in expected)
    for one, other in zip(actual, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=0.03 * size + 5e-3)


def forward_over_reverse(name, f):
    check_curvature(name, f, lambda v, *at: jax.jvp(jax.grad(loss(f), (0, 1)), at, v)[1])


def reverse_over_reverse_in_a_map(name, f):
    def mapped(x, scale):
        return lax.map(lambda item: loss(f)(item, scale), x[None])[0]

    check_curvature(name, f, lambda v, *at: jax.vjp(jax.grad(mapped, (0, 1)), *at)[1](v))


def linear_transpose(name, f):
    def adjoint(scale):
        return jax.linear_transpose(lambda x: loss(f)(x, scale), f.x)(np.float32(1))[0]

    expected = gradient(name)(f.x, SCALE)[0]
    assert_same([adjoint(SCALE), jax.jit(adjoint)(SCALE)], [expected] * 2)


def checkpoint_in_a_scan(name, f):
    step = jax.checkpoint(lambda scale, x: (scale, f(x, scale)))
    check_batched(name, lambda batch, scale: lax.scan(step, scale, batch)[1])


def shard_map(name, f):
    x = placed(batch_of(f), (4,), (AUTO,), "a")

    # As people train: each device differentiates the mean loss in the replicated scale.
    @functools.partial(
        jax.shard_map, mesh=x.sharding.mesh, in_specs=(P("a"), P()), out_specs=(P("a"), P())
    )
    def step(x, scale):
        return jax.grad(lambda x, s: lax.pmean(loss(f)(x[0], s), "a"), (0, 1))(x, scale)

    in_x, in_scale = stacked(gradient(name), batch_of(f), [SCALE] * 4)
    assert_same(jax.jit(step)(x, SCALE), (in_x / 4, in_scale.mean()))


def batch_on_a_mesh(kinds, name, f):
    x = placed(batch_of(f), (2,) * len(kinds), kinds, "a")
    with set_mesh(x.sharding.mesh):
        results = jax.jit(jax.vmap(f, (0, None)))(x, SCALE)
    assert_same(results, stacked(f, batch_of(f), [SCALE] * 4))


def one_device_mesh(name, f):
    x = placed(f.x, (1,), (EXPLICIT,))
    expected = f(f.x, SCALE)
    assert_same(f(x, SCALE), expected)
    with set_mesh(x.sharding.mesh):
        slopes = jax.jit(jax.grad(loss(f), (0, 1)))(x, SCALE)
    assert_same(slopes, gradient(name)(f.x, SCALE))


def signal_on_a_mesh(kinds, spec, name, f):
    x = placed(f.x, (2, 2), kinds, spec)
    expected = jax.tree.leaves(f.raw(f.x, SCALE))
    for call in (f.raw, jax.jit(f.raw, static_argnums=1)):
        for one, other in zip(jax.tree.leaves(call(x, float(SCALE))), expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=2e-3, atol=2e-4)


def export(name, f):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n") + f.x.shape, np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(f, (0, None))))(shape, SCALE)
    assert "@jscsp" not in exported.mlir_module()
    assert_same(exported.call(batch_of(f), SCALE), stacked(f, batch_of(f), [SCALE] * 4))


def debug_nans(name, f):
    expected = f(f.x, SCALE)
    with jax.debug_nans(True):
        assert_same(f(f.x, SCALE), expected)


TRANSFORMATIONS = {
    **{
        check.__name__: check
        for check in (
            *(jit, vmap_over_data, vmap_over_scale, vmap_over_both, grad, jvp),
            *(forward_over_reverse, reverse_over_reverse_in_a_map, linear_transpose),
            *(checkpoint_in_a_scan, shard_map, one_device_mesh, export, debug_nans),
        )
    },
    "batch_on_an_explicit_mesh": functools.partial(batch_on_a_mesh, (EXPLICIT, EXPLICIT)),
    "batch_on_an_automatic_mesh": functools.partial(batch_on_a_mesh, (AUTO, AUTO)),
    "signal_on_a_mixed_mesh": functools.partial(signal_on_a_mesh, (EXPLICIT, AUTO), "a"),
    "signal_on_two_mesh_axes": functools.partial(signal_on_a_mesh, (EXPLICIT,) * 2, ("b", "a")),
    "batch_on_a_mesh_of_one_axis": functools.partial(batch_on_a_mesh, (EXPLICIT,)),
}

REFUSED = {
    (name, transformation): "use jax.shard_map"
    for name in ("fit_scale", "fit_scale, with free parameters")
    for transformation in ("batch_on_an_explicit_mesh", "batch_on_a_mesh_of_one_axis")
}
if jax.__version_info__ < (0, 7):  # it loses track of what varies in `interp`
    REFUSED["blob_snr", "shard_map"] = "varying manual axes"


def applies(f, transformation):
    return {
        "linear_transpose": f.linear,
        "debug_nans": not f.has_nan,
        "signal_on_a_mixed_mesh": f.takes_signal,
        "signal_on_two_mesh_axes": f.takes_signal,
    }.get(transformation, True)


@pytest.mark.parametrize(
    ("name", "transformation"),
    [
        pytest.param(name, transformation, marks=pytest.mark.cell(row, column))
        for row, (name, f) in enumerate(FUNCTIONS.items())
        for column, transformation in enumerate(TRANSFORMATIONS)
        if applies(f, transformation)
    ],
)
@pytest.mark.slow(every=3)
def test_cell(name, transformation):
    if jax.__version_info__ < (0, 7) and "mesh" in transformation and "auto" not in transformation:
        pytest.skip("this JAX lacks many rules for explicit axes")
    remedy = REFUSED.get((name, transformation))
    with pytest.raises(Exception, match=remedy) if remedy else contextlib.nullcontext():
        TRANSFORMATIONS[transformation](name, FUNCTIONS[name])


def test_the_table_holds_every_public_function():
    public = set()
    for name in jscsp.__all__:
        value = getattr(jscsp, name)
        if inspect.ismodule(value):
            members = ((inner, getattr(value, inner)) for inner in value.__all__)
            public |= {f"{name}.{inner}" for inner, f in members if not inspect.isclass(f)}
        elif not inspect.isclass(value):
            public.add(name)
    assert public == {name for f in FUNCTIONS.values() for name in f.names} | OUTSIDE_THE_TABLE
