"""Running a traced function in NumPy. That is slower than XLA, but starts seconds sooner."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jscsp._sites.primitives import RULES

_OVERHEAD = 3000  # of one operation, in elements
_TRIPS = 6  # that a loop is taken to make
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2")


class UnknownPrimitiveError(Exception):
    """The function does something that has no rule here."""


class Program:
    """A jaxpr as a function of NumPy arrays. `work` is about how many elements a call makes."""

    def __init__(self, closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        self._inputs, self._outputs, self.work = jaxpr.invars, jaxpr.outvars, 0
        constants = map(np.asarray, getattr(closed, "consts", ()))
        self._constants = dict(zip(jaxpr.constvars, constants, strict=True))
        self._steps = []
        needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
        for equation in reversed(jaxpr.eqns):
            if needed.intersection(equation.outvars):
                last_uses = {a for a in equation.invars if not isinstance(a, Literal)} - needed
                needed |= last_uses
                self._steps.append((self._rule(equation), equation, last_uses))
        self._steps.reverse()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        known = self._constants | dict(zip(self._inputs, arguments, strict=True))

        def read(atom: Any) -> np.ndarray:
            return (
                np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]  # type: ignore[attr-defined]
            )

        for rule, equation, last_uses in self._steps:
            results = rule(*map(read, equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for variable, result in zip(equation.outvars, results, strict=True):
                known[variable] = np.asarray(result, variable.aval.dtype)
            for variable in last_uses:
                del known[variable]
        return list(map(read, self._outputs))

    def _rule(self, equation: Any) -> Callable[..., Any]:
        name, options = equation.primitive.name, equation.params
        if name in RULES:
            is_view = name in ("broadcast_in_dim", "slice", "squeeze", "transpose")
            self.work += _OVERHEAD + (0 if is_view else math.prod(equation.outvars[0].aval.shape))
            return functools.partial(RULES[name], options)
        if name in _CALLS:
            return self._inner(options.get("jaxpr") or options["call_jaxpr"])
        if name == "cond":
            branches = list(map(self._inner, options["branches"]))
            return lambda index, *operands: branches[int(index)](*operands)
        if name == "while":
            test, body = (
                self._inner(options[f"{part}_jaxpr"], _TRIPS) for part in ("cond", "body")
            )
            return functools.partial(
                _while, test, body, options["cond_nconsts"], options["body_nconsts"]
            )
        if name == "scan" and not options["reverse"]:
            body, length = self._inner(options["jaxpr"], options["length"]), options["length"]
            # What is scanned over has one more axis outside the body than inside.
            scanned = [
                a.aval.ndim > b.aval.ndim
                for a, b in zip(equation.invars, body._inputs, strict=True)
            ]
            stacked = [
                a.aval.ndim > b.aval.ndim
                for a, b in zip(equation.outvars, body._outputs, strict=True)
            ]
            return functools.partial(_scan, body, length, sum(scanned), sum(stacked))
        raise UnknownPrimitiveError(name)

    def _inner(self, closed: Any, trips: int = 1) -> "Program":
        program = Program(closed)
        self.work += trips * program.work
        return program


def _while(
    test: Program, body: Program, for_test: int, for_body: int, *operands: Any
) -> Sequence[Any]:
    state: Sequence[Any] = operands[for_test + for_body :]
    # Under vmap each row has a test of its own, and keeps its state once that fails.
    while (going := test(*operands[:for_test], *state)[0]).any():
        new = body(*operands[for_test : for_test + for_body], *state)
        state = [np.where(going.T, a.T, b.T).T for a, b in zip(new, state, strict=True)]
    return state


def _scan(body: Program, length: int, scanned: int, stacked: int, *operands: Any) -> list[Any]:
    given, columns = list(operands[: len(operands) - scanned]), operands[len(operands) - scanned :]
    rows, state = [], []
    for k in range(length):
        results = body(*given, *(column[k] for column in columns))
        state, row = results[: len(results) - stacked], results[len(results) - stacked :]
        given[len(given) - len(state) :] = state
        rows.append(row)
    return [*state, *map(np.stack, zip(*rows, strict=True))]
