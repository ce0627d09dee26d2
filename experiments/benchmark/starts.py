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
        for call, limit in _FIRST_CALLS.items():
            first, second = map(float, _python(_FIRST_CALL.format(call), paths[0]).split())
            results.target(f"first call in a new process, s: {call}", first, most=limit)
            results.target(f"first call with another shape, s: {call}", second, most=limit)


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
