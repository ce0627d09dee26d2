"""The sweeps beside those of the first release, which had no native engine, from git's history."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jscsp
from experiments.benchmark.detectors import signals
from experiments.benchmark.filters import LEVELS
from experiments.benchmark.race import Results

_COMMIT = "967d512"
# An editable install would answer `import jscsp` before the working folder does.
_SERVER = f"""
import importlib.machinery, sys
sys.meta_path.insert(0, importlib.machinery.PathFinder)
import jax, numpy as np, jscsp
assert not hasattr(jscsp, "engine")
x = jax.device_put(np.load("signal.npy"))
for name in sys.stdin:
    jax.block_until_ready(getattr(jscsp, name.strip())(x, {LEVELS.tolist()}))
    print(flush=True)
"""


def measure(results: Results) -> None:
    archive = subprocess.run(["git", "archive", _COMMIT, "jscsp"], capture_output=True, check=False)
    if archive.returncode:
        print(f"no commit {_COMMIT} here, so nothing is compared with it", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        for name, x in signals().items():
            np.save(Path(folder, "signal.npy"), x)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, **pipes) as server:
                for sweep in ("select_scale", "detect_edges", "detect_ridges"):
                    _race(results, f"{sweep}, {name}", server, sweep, x)


def _race(results: Results, case: str, server: subprocess.Popen, sweep: str, x: np.ndarray) -> None:
    def released() -> None:
        print(sweep, file=server.stdin, flush=True)
        if not server.stdout.readline():
            sys.exit(f"{case}: the first release failed")

    ours = functools.partial(getattr(jscsp, sweep), jnp.asarray(x), LEVELS)
    times = results.race(f"{case}, 12 levels", {"jscsp": ours, _COMMIT: released})
    results.target(f"{_COMMIT} / now, {case}", times[_COMMIT] / times["jscsp"], least=3)
