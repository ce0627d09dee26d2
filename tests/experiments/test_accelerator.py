import functools
import os

import jax.numpy as jnp
import numpy as np
import pytest

from experiments import accelerator
from experiments.accelerator import checks
from experiments.accelerator.cases import CASES, Case
from tests.transformations.functions import FUNCTIONS, OUTSIDE_THE_TABLE


def test_it_holds_every_numerical_function():
    every = {name for f in FUNCTIONS.values() for name in f.names} | OUTSIDE_THE_TABLE
    held = {name for case in CASES.values() for name in case.functions.split()}
    assert held == every - {"engine", "table"}


@pytest.mark.parametrize(
    ("on_device", "result"),
    [
        (lambda x: x**2, "ok"),
        (lambda x: x**2 * 1.01, "WRONG"),
        (lambda x: jnp.where(x > 0.99, np.nan, x**2), "WRONG"),
        (lambda x: x * jnp.round(x, 5), "WRONG"),  # with the right values, and half the gradient
    ],
)
def test_a_wrong_value_or_gradient_is_seen(x64, monkeypatch, on_device, result):
    def square(x, _):
        return on_device(x) if x.dtype == np.float32 else x**2

    monkeypatch.setitem(CASES, "square", Case("", square, np.linspace(0, 1, 50)))
    assert checks.check("square", checks.reference("square"))["result"] == result


@pytest.mark.slow
def test_it_goes_on_past_an_error_and_past_a_crash():
    worker = accelerator.Worker(os.getpid)
    tasks = [
        functools.partial(int, "x"),
        functools.partial(os._exit, 1),
        functools.partial(int, "7"),
    ]
    try:
        error, crash, seven = worker.run(tasks)
    finally:
        worker.close()
    assert error["result"].startswith("FAILED: ValueError: invalid literal")
    assert (crash, seven) == ({"result": "FAILED: the process died"}, 7)
