"""What a new user waits for: whole scripts, the command, and first calls, each in a new process."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jscsp.io
from experiments import pictures
from experiments.benchmark.race import Results

_OURS = """
import sys, numpy as np, jscsp
for path in sys.argv[1:]:
    print(jscsp.detect_blobs(np.load(path), np.geomspace(1, 16, 17), threshold=0.05).count)
"""
_THEIRS = """
import sys, numpy as np
from skimage.feature import blob_log
for path in sys.argv[1:]:
    print(len(blob_log(np.load(path), 1, 16, 17, threshold=0.05, log_scale=True)))
"""
_COMMAND = "import sys; from jscsp._cli import main; sys.exit(main())"
_FIRST_CALL = """
import sys, jax, numpy as np, jscsp
from experiments import timing
picture, sigmas = np.load(sys.argv[1]), np.geomspace(1, 8, 12)
for x in jax.device_put([picture, picture[:-1, :-1]]):
    print(timing.seconds(lambda: jscsp.{}))
"""
_SPOTS = """
import sys, jax, numpy as np, jscsp
x = np.load(sys.argv[1])
blobs = jscsp.detect_blobs(x, np.geomspace(1, 4, 7), threshold=0.2)
jax.block_until_ready(jscsp.{})
"""
_GALAXIES = """
import sys, jax, numpy as np, jscsp
x = np.load(sys.argv[1])
blobs = jscsp.detect_blobs(x, np.geomspace(1, 8, 12))
jax.block_until_ready(jscsp.fit_blobs(x, *blobs[:2], neighbours=True, background="plane"))
"""
_AT_GALAXIES = """
import sys, jax, numpy as np, jscsp
x, sigmas = np.load(sys.argv[1]), np.geomspace(1, 8, 12)
blobs = jscsp.detect_blobs(x, sigmas, threshold=0.01, max_count=880)
jax.block_until_ready(jscsp.select_scale(x, sigmas, position=blobs.position))
"""
_AT_SPOTS = {
    'fit_blobs(x, *blobs[:2], neighbours=True, background="plane")': 5,
    'select_scale(x, np.geomspace(1, 4, 7), "laplacian", at=np.int32(blobs.position + 0.5))': 3.5,
}
_MANY_SHAPES = """
import mmap, pathlib, numpy as np, jscsp
x = np.random.default_rng(0).random((100, 100), np.float32)
for k in range(2000):
    jscsp.detect_blobs(x[: 50 + k % 50, : 50 + k // 50], [1, 2, 4])
    if k in (0, 1999):  # not ru_maxrss, which starts at the parent's
        print(int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 2**20)
"""
_INTERRUPTED = """
import os, signal, threading, time, jax, numpy as np, jscsp
x = jax.device_put(np.random.default_rng(0).random((320, 320, 320), np.float32))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts ignoring it
threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
start = time.perf_counter()
try:
    np.asarray(jscsp.{}(x, np.geomspace(1, 5, 60))[0])
except KeyboardInterrupt:
    np.asarray(jscsp.smooth(np.ones(9), 1))
    print(time.perf_counter() - start - 3)
"""
_FIRST_CALLS = {f"smooth(x, {sigma})": 0.1 for sigma in (1, 16)} | {"jet(x, 2)": 0.1}
_FIRST_CALLS |= {f"detect_{kind}(x, sigmas)": 1.5 for kind in ("blobs", "edges", "ridges")}


def measure(results: Results) -> None:
    hubble = pictures.hubble()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.npy") for k in range(8)]
        for k, path in enumerate(paths):
            np.save(path, hubble[80 * k :, 90 * k :])
        _scripts(results, "one picture", paths[:1], 1.3)
        _scripts(results, "eight pictures of different sizes", paths, 0.7)
        _command(results, Path(folder, "picture.png"), hubble)
        _at_spots(results, Path(folder, "spots.npy"))
        for call, limit in _FIRST_CALLS.items():
            first, second = map(float, _python(_FIRST_CALL.format(call), paths[0]).split())
            results.target(f"first call in a new process, s: {call}", first, most=limit)
            results.target(f"first call with another shape, s: {call}", second, most=limit)
    before, after = map(float, _python(_MANY_SHAPES).split())
    results.target("growth over 2,000 shapes, MB: detect_blobs", after - before, most=500)
    for sweep in ("select_scale", "detect_blobs", "detect_ridges"):
        wait = float(_python(_INTERRUPTED.format(sweep)))
        results.target(f"from Ctrl-C to the end of the next call, s: {sweep}", wait, most=2)


def _at_spots(results: Results, path: Path) -> None:
    rng = np.random.default_rng(0)
    centres = pictures.scattered((17, 17), 15, rng)
    x = pictures.spots((256, 256), centres, rng.uniform(1.3, 2, len(centres)), (1, 1))
    np.save(path, x + rng.normal(0, 0.02, x.shape).astype(np.float32))
    calls = {call: functools.partial(_python, _SPOTS.format(call), path) for call in _AT_SPOTS}
    np.save(galaxies := path.with_name("galaxies.npy"), pictures.hubble()[:400, :450])
    calls["Hubble"] = functools.partial(_python, _GALAXIES, galaxies)
    calls["880 points"] = functools.partial(_python, _AT_GALAXIES, galaxies)
    calls["import jax"] = functools.partial(_python, "import jax")
    times = results.race("a whole script, 289 spots or 825 galaxies", calls)
    ratio = times["Hubble"] / times["import jax"]
    results.target("a whole script that fits Hubble's blobs / import jax", ratio, most=5)
    ratio = times["880 points"] / times["import jax"]
    results.target("a whole script with select_scale at 880 points / import jax", ratio, most=4)
    for call, limit in _AT_SPOTS.items():
        ratio = times[call] / times["import jax"]
        results.target(f"a whole script with {call.split('(')[0]} / import jax", ratio, most=limit)


def _scripts(results: Results, name: str, paths: list[Path], limit: float) -> None:
    scripts = {"jscsp": _OURS, "scikit-image": _THEIRS}
    calls = {who: functools.partial(_python, script, *paths) for who, script in scripts.items()}
    times = results.race(f"a whole script, {name}", calls)
    ratio = times["jscsp"] / times["scikit-image"]
    results.target(f"a whole script / that with blob_log, {name}", ratio, most=limit)


def _command(results: Results, path: Path, hubble: np.ndarray) -> None:
    jscsp.io.write_image(path, np.uint8(255 * hubble[:512, :512]))
    calls = {
        "jscsp blobs": functools.partial(_python, _COMMAND, "blobs", path),
        "import jax": functools.partial(_python, "import jax"),
    }
    times = results.race("a whole process, 512×512", calls)
    results.target("jscsp blobs / import jax", times["jscsp blobs"] / times["import jax"], most=3)


def _python(script: str, *arguments: object) -> bytes:
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True).stdout
