"""Every public function and its gradient on JAX's default device, then the times of the sweeps.

A CPU runs the order of work of an accelerator. The device belongs to one worker process, so that
a crash of its compiler or driver costs one row, and another works out the references on the CPU.
"""

import functools
import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax

from experiments.accelerator import checks, rivals
from experiments.accelerator.cases import CASES
from experiments.report import write_table
from jscsp._runtime import devices

# Of the picture that is timed. A CPU is slow in an accelerator's order, and its times say nothing.
_SIDE, _SIDE_ON_A_CPU = 1024, 128
_MOST_THREADS = 8  # that compile at once
# For a CPU, where compiling would be nearly all of the time.
_QUICK_TO_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"


class Worker:
    """A process that runs tasks in threads, and is started again if it dies."""

    def __init__(self, start: Callable[[], None]) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._new = functools.partial(ProcessPoolExecutor, 1, spawn, start)
        self._pool = self._new()

    def run(self, tasks: Sequence[Callable[[], object]]) -> list:
        """Each task's result, or a row that says why it has none."""
        try:
            return self._pool.submit(_in_threads, tasks).result()
        except BrokenExecutor:
            self._pool = self._new()
            if len(tasks) == 1:
                return [{"result": "FAILED: the process died"}]
            return [self.run([task])[0] for task in tasks]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def run(output: Path, short: bool = False) -> None:
    names = [name for name, case in CASES.items() if case.is_short or not short]
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    groups = [names[k : k + threads] for k in range(0, len(names), threads)]
    device, host, rows = Worker(_on_device), Worker(_in_float64), []
    (described,) = device.run([_describe])
    if isinstance(described, dict):
        sys.exit(f"JAX has no device to run on. {described['result']}")
    if is_cpu := described.startswith("cpu"):
        device.close()
        device = Worker(_on_a_cpu)

    def record(what: str, row: dict) -> None:
        print(f"{what}: {row['result']}", file=sys.stderr)
        rows.append({"device": described, "what": what, **row})
        write_table(output / "accelerator.csv", rows)  # so that an interrupted run keeps its rows

    ahead = ThreadPoolExecutor(1)
    try:
        tasks = ([functools.partial(checks.reference, name) for name in group] for group in groups)
        for group, references in zip(groups, ahead.map(host.run, tasks), strict=True):
            tasks = [
                functools.partial(_check, *pair) for pair in zip(group, references, strict=True)
            ]
            for name, row in zip(group, device.run(tasks), strict=True):
                record(name, row)
        side = _SIDE_ON_A_CPU if is_cpu else _SIDE
        for name in list(rivals.WORK)[: 2 if short else None]:
            record(
                f"time of {name}, {side}²",
                *device.run([functools.partial(rivals.race, name, side)]),
            )
    finally:
        ahead.shutdown(cancel_futures=True)
        host.close()
        device.close()
    print(f"{described}\n")
    write_table(output / "accelerator.csv", rows, show=True, hidden=["device"])
    if failed := [row["what"] for row in rows if row["result"] != "ok"]:
        sys.exit(f"{len(failed)} of {len(rows)} failed: {'; '.join(failed)}")


def _on_device() -> None:
    os.environ["JSCSP_NATIVE"] = "0"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the rivals need room too
    jax.config.update("jax_enable_x64", False)


def _on_a_cpu() -> None:
    os.environ["XLA_FLAGS"] = _QUICK_TO_COMPILE
    _on_device()
    devices.device_for = lambda _: "accelerator"


def _in_float64() -> None:
    os.environ["XLA_FLAGS"] = _QUICK_TO_COMPILE
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)


def _describe() -> str:
    device = jax.devices()[0]
    order = ", in an accelerator's order of work, unoptimised" * (device.platform == "cpu")
    return f"{device.device_kind}{order}, JAX {jax.__version__}"


def _check(name: str, reference: checks.Reference | dict) -> dict:
    if isinstance(reference, dict):
        return {"result": f"the reference {reference['result']}"}
    return checks.check(name, reference)


def _in_threads(tasks: Sequence[Callable[[], object]]) -> list:
    def attempt(task: Callable[[], object]) -> object:
        try:
            return task()
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            return {"result": f"FAILED: {type(error).__name__}: {first_line:.200}"}

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(attempt, tasks))
