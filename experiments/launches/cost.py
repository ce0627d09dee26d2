"""What a function would ask of an A100, from XLA's own GPU compiler, on a machine with no GPU.

These are counts read from the optimised program, not times. A loop of unknown length counts as one
trip, and a conditional as its longer branch.
"""

import math
import os
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_DUMP = tempfile.TemporaryDirectory()
# Both are read when JAX first computes, so import this module before that.
jax.config.update("jax_platforms", "cpu")
os.environ["XLA_FLAGS"] = (
    "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    f" --xla_dump_to={_DUMP.name} --xla_dump_hlo_as_text --xla_dump_hlo_module_re=measured"
)


_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_ARITHMETIC = {"add", "subtract", "multiply", "divide"}
_READS_A_PART = {"gather", "dynamic-slice", "slice"}
_WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": -1}  # which operand is written


class Cost(NamedTuple):
    launches: int  # of kernels and library calls
    waits: int  # places where the host waits for the device: conditionals, loops of unknown length
    traffic: float  # bytes read and written, over those of the largest argument
    operations: int  # additions and multiplications, for each element of that argument
    in_products: int  # those of them that are in matrix products
    scratch: float  # temporary memory, over that argument's
    compile_seconds: float  # of CPU time


class _Step(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    rest: str


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, "float32")


def cost(function: Any, *arguments: Any) -> Cost:
    """Compile `function` for arguments of these shapes and types."""
    target = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    arguments = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=device), arguments
    )

    def measured(*values: Any) -> Any:
        return function(*values)

    start = sum(os.times()[:4])
    compiled = jax.jit(measured).lower(*arguments).compile()
    seconds = sum(os.times()[:4]) - start
    # `compiled.as_text()` is None for some programs.
    text = max(Path(_DUMP.name).glob("*after_optimizations.txt")).read_text()
    bodies, entry = _parse(text)
    total = _count(bodies, entry)
    largest = max(jax.tree.leaves(arguments), key=lambda a: a.size)
    size = largest.size * largest.dtype.itemsize
    scratch = compiled.memory_analysis().temp_size_in_bytes
    operations = (
        round(n / largest.size) for n in (total["flops"] + total["others"], total["flops"])
    )
    traffic, *others = (round(y, 1) for y in (total["bytes"] / size, scratch / size, seconds))
    return Cost(total["launches"], total["waits"], traffic, *operations, *others)


def _parse(text: str) -> tuple[dict[str, list[_Step]], str]:
    bodies, entry = {}, ""
    for body in re.finditer(r"^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        lines = re.findall(
            r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(,.*|$)", body[3], re.M
        )
        bodies[body[2]] = [
            _Step(a, b, c, re.findall(r"%([\w.\-]+)", d), e) for a, b, c, d, e in lines
        ]
        entry = body[2] if body[1] else entry
    return bodies, entry


def _arrays(shape: str) -> list[tuple[int, list[int]]]:
    found = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return [(int(bits or 8) // 8, [int(n) for n in sizes.split(",") if n]) for bits, sizes in found]


def _bytes(shape: str) -> int:
    return sum(width * math.prod(sizes) for width, sizes in _arrays(shape))


def _elements(shape: str) -> int:
    """The floats in a result. Arithmetic on indices is left out."""
    return math.prod(_arrays(shape)[0][1]) * shape.startswith("f")


def _called(step: _Step, role: str) -> str:
    return re.search(role + r"=%([\w.\-]+)", step.rest)[1]


def _count(bodies: dict[str, list[_Step]], name: str) -> Counter:
    total, shapes = Counter(), {step.name: step.shape for step in bodies[name]}
    for step in bodies[name]:
        if step.operation in _FREE or step.operation.endswith("-done"):
            continue
        if step.operation == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)"', step.rest)
            trip = _count(bodies, _called(step, "body"))
            if not known:
                trip += _count(bodies, _called(step, "condition")) + Counter(waits=2)
            total += Counter({key: n * int(known[1] if known else 1) for key, n in trip.items()})
        elif step.operation == "conditional":
            names = [n for n in re.findall(r"%([\w.\-]+)", step.rest) if n in bodies]
            total += max((_count(bodies, n) for n in names), key=lambda c: c["launches"]) + Counter(
                waits=1
            )
        elif step.operation == "call":
            total += _count(bodies, _called(step, "to_apply"))
        elif step.operation == "fusion":
            inside = bodies[_called(step, "calls")]
            flops = sum(_flops(s, {t.name: t.shape for t in inside}) for s in inside)
            others = sum(_elements(s.shape) for s in inside if s.operation in _ARITHMETIC)
            total += Counter(
                launches=1, bytes=_fused_bytes(step, inside), flops=flops, others=others
            )
        else:
            # A library call's last result is its workspace.
            results = _arrays(step.shape)[: 1 if "__cu" in step.rest else None]
            moved = sum(w * math.prod(s) for w, s in results) + sum(
                _bytes(shapes[n]) for n in step.operands
            )
            total += Counter(launches=1, bytes=moved, flops=_flops(step, shapes))
    return total


def _flops(step: _Step, shapes: dict[str, str]) -> int:
    axes = re.search(r'lhs_contracting_dim\w*(?:=\{|":\[)([\d,"]*)', step.rest)
    if not axes:
        return 0
    left = _arrays(shapes[step.operands[0]])[0][1]
    depth = math.prod(left[int(k)] for k in re.findall(r"\d+", axes[1]))
    return 2 * depth * math.prod(_arrays(step.shape)[0][1])


def _fused_bytes(fusion: _Step, inside: list[_Step]) -> int:
    size = {step.name: _bytes(step.shape) for step in inside}
    read, written = 0, _bytes(fusion.shape)
    for given in (step.name for step in inside if step.operation == "parameter"):
        uses = [step for step in inside if given in step.operands]
        first = all(step.operands[0] == given for step in uses)
        if uses and first and all(step.operation in _WRITES_A_PART for step in uses):
            written += (
                sum(size[s.operands[_WRITES_A_PART[s.operation]]] for s in uses) - size[given]
            )
        elif first and all(step.operation in _READS_A_PART for step in uses):
            read += min(size[given], sum(size[step.name] for step in uses))
        else:
            read += size[given]
    return read + max(written, 0)
