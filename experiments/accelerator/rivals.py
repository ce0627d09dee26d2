"""The sweeps as one would write them with CuPy or PyTorch, and the times of all on the device.

The rivals get our kernels. They take the best level and sample as it is, and prune nothing, so
their selection and their blobs are less work than ours.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, special

import jscsp
from experiments import pictures
from experiments.timing import median_seconds, seconds

_SIGMAS, _SIGMA, _THRESHOLD = np.geomspace(1, 8, 12), 4.0, 0.05
_ROUNDS, _SECONDS = 31, 2
_AGREEMENT = 1e-3  # of the peak

WORK = {
    "smooth": lambda x: jscsp.smooth(x, _SIGMA),
    "scale_space": lambda x: jscsp.scale_space(x, _SIGMAS, "laplacian"),
    "select_scale": lambda x: jscsp.select_scale(x, _SIGMAS),
    "detect_blobs": lambda x: jscsp.detect_blobs(x, _SIGMAS, threshold=_THRESHOLD, max_count=9000),
    "detect_edges": lambda x: jscsp.detect_edges(x, _SIGMAS),
    "gradient of select_scale": jax.grad(
        lambda x: jnp.nansum(jscsp.select_scale(x, _SIGMAS).sigma)
    ),
}


class Library(NamedTuple):
    xp: Any
    place: Callable[[np.ndarray], Any]
    correlate: Callable[[Any, Any, int], Any]  # along an axis, with reflected ends
    dilate: Callable[[Any], Any]  # the greatest value in each 3 × 3 × 3
    fetch: Callable[[Any], np.ndarray]
    wait: Callable[[], None]


def _like_scipy(xp: Any, filters: Any, fetch: Callable, wait: Callable) -> Library:
    dilate = functools.partial(filters.maximum_filter, size=3)
    return Library(xp, xp.asarray, filters.correlate1d, dilate, fetch, wait)


def _cupy() -> Library:
    cupy, filters = map(importlib.import_module, ("cupy", "cupyx.scipy.ndimage"))
    return _like_scipy(cupy, filters, cupy.asnumpy, cupy.cuda.Device().synchronize)


def _torch() -> Library:
    torch = importlib.import_module("torch")
    has_gpu, functional = torch.cuda.is_available(), torch.nn.functional
    torch.backends.cudnn.allow_tf32 = False

    def correlate(x: Any, taps: Any, axis: int) -> Any:
        radius, length = len(taps) // 2, x.shape[axis]
        ends = (x.narrow(axis, start, radius).flip(axis) for start in (0, length - radius))
        padded = torch.cat([next(ends), x, next(ends)], axis)
        return functional.conv2d(padded[None, None], taps.unsqueeze(1 - axis)[None, None])[0, 0]

    return Library(
        torch,
        functools.partial(torch.tensor, device="cuda" if has_gpu else "cpu"),
        correlate,
        lambda stack: functional.max_pool3d(stack[None], 3, 1, 1)[0],
        lambda y: y.cpu().numpy(),
        torch.cuda.synchronize if has_gpu else lambda: None,
    )


RIVALS = {
    "SciPy on the CPU": lambda: _like_scipy(np, ndimage, np.asarray, lambda: None),
    "CuPy": _cupy,
    "PyTorch": _torch,
}


def race(name: str, side: int) -> dict[str, object]:
    """The milliseconds of one piece of work on `side`² samples, by each library that is there."""
    picture = np.pad(pictures.hubble(), (0, side), "symmetric")[:side, :side]
    ours = functools.partial(jax.jit(WORK[name]), jnp.asarray(picture))
    row, calls = {"result": "ok", "seconds": seconds(ours)}, {"jscsp": ours}
    for rival, load in RIVALS.items():
        try:
            library = load()
            if (call := _versions(library, picture).get(name)) is None:
                continue
            theirs, own = library.fetch(call()), ours()
            if (
                isinstance(own, jax.Array)
                and not abs(theirs - own).max() <= _AGREEMENT * abs(own).max()
            ):
                row["result"] = f"WRONG beside {rival}"
            calls[rival] = lambda call=call, wait=library.wait: (call(), wait())
        except ModuleNotFoundError:
            continue
        except Exception as error:  # a rival's failure is not ours
            row[f"{rival} ms"] = type(error).__name__
    # One after another: a GPU would slow its clock down while SciPy runs.
    times = {
        who: median_seconds({who: call}, _ROUNDS, _SECONDS)[who] for who, call in calls.items()
    }
    return row | {f"{who} ms": 1e3 * time for who, time in times.items()}


def _versions(library: Library, picture: np.ndarray) -> dict[str, Callable[[], Any]]:
    xp, x = library.xp, library.place(picture)
    radii = {s: len(jscsp.kernel(float(s))) // 2 for s in (_SIGMA, *_SIGMAS)}
    taps = {
        s: library.place(np.float32(special.ive(np.arange(-r, r + 1), s * s)))
        for s, r in radii.items()
    }
    second = library.place(np.float32([1, -2, 1]))

    def smooth(y: Any, sigma: float) -> Any:
        return library.correlate(library.correlate(y, taps[sigma], 0), taps[sigma], 1)

    def stack() -> Any:
        laplacian = library.correlate(x, second, 0) + library.correlate(x, second, 1)
        return xp.stack([float(s * s) * smooth(laplacian, s) for s in _SIGMAS])

    def blobs() -> Any:
        strength = -stack()
        return xp.argwhere((strength == library.dilate(strength)) & (strength > _THRESHOLD))

    return {
        "smooth": lambda: smooth(x, _SIGMA),
        "scale_space": stack,
        "select_scale": lambda: xp.argmax(abs(stack()), 0),
        "detect_blobs": blobs,
    }
