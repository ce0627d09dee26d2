"""What differs between the versions of JAX that are supported."""

import functools
from typing import Any

import jax
from jax import lax

if hasattr(lax, "pcast"):
    _vary = functools.partial(lax.pcast, to="varying")
    enable_x64, auto_axes = jax.enable_x64, jax.sharding.auto_axes
else:  # before JAX 0.8
    _vary = lax.pvary  # type: ignore[attr-defined]
    from jax.experimental import enable_x64  # type: ignore[attr-defined,no-redef]  # noqa: F401
    from jax.experimental.shard import auto_axes  # type: ignore[no-redef]  # noqa: F401


def varying_alike(tree: Any, *others: Any) -> Any:
    """Inside a `shard_map`, `tree` typed to differ on every device where any array given does."""
    anywhere = frozenset().union(*map(_varies_over, jax.tree.leaves((tree, others))))

    def vary(x: Any) -> Any:
        missing = anywhere - _varies_over(x)
        return _vary(x, tuple(missing)) if missing else x

    return jax.tree.map(vary, tree) if anywhere else tree


def _varies_over(x: Any) -> frozenset[Any]:
    if not isinstance(x, jax.core.Tracer):
        return frozenset()
    kind: Any = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
