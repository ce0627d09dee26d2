"""A stack of features beside scikit-image's, which has the same three kinds at the same scales."""

import functools
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
from skimage.feature import multiscale_basic_features

import jscsp
from experiments.benchmark.filters import noise
from experiments.benchmark.race import Results
from experiments.memory import peak_bytes

SIGMAS = (0.5, 1, 2, 4, 8, 16)
FEATURES = ("smoothed", "gradient_magnitude", "hessian_eigenvalues")
_FIRST_CALL = """
import numpy as np, jscsp
from skimage.feature import multiscale_basic_features
from experiments import timing
x = np.random.default_rng(0).random({}, np.float32)
print(timing.seconds(lambda: jscsp.feature_stack(x, {}, {})))
print(timing.seconds(lambda: multiscale_basic_features(x)))
"""


def measure(results: Results) -> None:
    for shape in ((1024, 1024), (96, 96, 96)):
        x, name = noise(*shape), "×".join(map(str, shape))
        ours = functools.partial(jscsp.feature_stack, jnp.asarray(x), SIGMAS, FEATURES)
        every = functools.partial(jscsp.feature_stack, jnp.asarray(x), SIGMAS)
        theirs = functools.partial(multiscale_basic_features, x)
        calls = {"jscsp": ours, "jscsp, every feature": every, "scikit-image": theirs}
        times = results.race(f"features, {name}", calls)
        ratio = times["scikit-image"] / times["jscsp"]
        results.target(f"scikit-image / feature_stack, {name}", ratio, least=15)
        for which in ("jscsp", "jscsp, every feature"):
            ratio = peak_bytes(calls[which]) / results.outputs[which].values.nbytes
            results.target(f"peak memory / result, {name}: {which}", ratio, most=1.5)
        script = [sys.executable, "-c", _FIRST_CALL.format(shape, SIGMAS, FEATURES)]
        first, rival = np.array(subprocess.check_output(script).split(), float)
        results.target(f"first feature_stack / scikit-image's, {name}", first / rival, most=1)
