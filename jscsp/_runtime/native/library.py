"""Loading the compiled engine, which may be missing or unfit, and calling it."""

import ctypes
import dataclasses
import functools
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jscsp._arguments.checks import AnyArray

Shapes = Sequence[tuple[tuple[int, ...], np.dtype]]  # the shape and dtype of each result

_FILE = "engine.so"  # on every platform: ctypes takes any name, but wheel repair tools need this
_TARGET = "jscsp"  # the name of the custom call in XLA
_INTERFACE = 8  # as in handlers.cc; a binary with another number is stale, and is passed over


@dataclasses.dataclass(frozen=True)
class Engine:
    """Which engine runs on the CPU. Accelerators always run the portable one.

    Attributes:
        name: `"native"` or `"portable"`.
        reason: Why it is the portable one; empty for the native one.
        vector_bits: The width of the native engine's vectors; 0 for the portable one.
    """

    name: str
    reason: str = ""
    vector_bits: int = 0

    def __str__(self) -> str:
        return f"{self.name} engine ({self.reason or f'{self.vector_bits}-bit vectors'})"


@functools.cache
def engine() -> Engine:
    """Which engine runs on the CPU, and if it is the portable one, why.

    Both give the same results up to rounding. Set `JSCSP_NATIVE=0` before the first call of any
    function to choose the portable one.

    Examples:
        >>> jscsp.engine().name in ("native", "portable")
        True
    """
    if os.environ.get("JSCSP_NATIVE") == "0":
        return Engine("portable", "JSCSP_NATIVE=0")
    if not (built := _built()):
        where = Path(__file__).parents[2]
        return Engine("portable", f"{where} has no native one; install it with a C++17 compiler")
    try:
        return Engine("native", vector_bits=8 * _register(ctypes.CDLL(built)))
    except (OSError, AttributeError, RuntimeError) as error:
        return Engine("portable", f"the native one cannot be used: {error}")


def call(
    job: str, shapes: Shapes, operands: Sequence[AnyArray], options: Mapping[str, object]
) -> Sequence[jax.Array]:
    """Run a job of handlers.cc. Integer options, and tuples of them, get 64 bits."""
    shared = {"vector_bytes": engine().vector_bits // 8, "rank": len(shapes[0][0])}
    attributes = {
        name: np.array(value, np.int64)[()] if isinstance(value, int | tuple) else value
        for name, value in {**shared, **options}.items()
    }
    results = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    run = jax.ffi.ffi_call(_TARGET, results, vmap_method="expand_dims")
    return run(*operands, job=job, **attributes)


def cancel() -> None:
    """Make the jobs that are running end with an error."""
    ctypes.CDLL(_built()).jscsp_cancel()


def _built() -> str | None:
    """The path of the compiled engine, if there is one."""
    # An editable install keeps the sources in one folder and what it built in another.
    paths = (Path(folder, _FILE) for folder in sys.modules[str(__package__)].__path__)
    return next((str(path) for path in paths if path.exists()), None)


def _register(library: ctypes.CDLL) -> int:
    """Hand the handler to XLA, and return the bytes in a vector."""
    if library.jscsp_interface() != _INTERFACE:
        raise RuntimeError("it was built from other sources; install jscsp again")
    library.jscsp_jaxlib_version.restype = ctypes.c_char_p
    built_for = library.jscsp_jaxlib_version().decode()
    if _release(built_for) > _release(jaxlib.__version__):
        raise RuntimeError(f"it was built for jaxlib {built_for}, newer than {jaxlib.__version__}")
    # A handler that XLA refuses while the backend starts would stop the backend.
    jax.devices("cpu")
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.jscsp_handler), platform="cpu")
    return library.jscsp_widest_vector()


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
