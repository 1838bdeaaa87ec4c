"""Turning an object's methods into CasADi functions, by running them once on symbols.

The same lines then serve as Python, as the fast step, and as exported C. For that, the methods calculate with
`algebra`, branch on values only through `where` and `when`, and `start` sets every attribute that they change.
All floats and arrays in the object are arguments of the result. Its other values, and the whole of any part that is
`BuiltIn`, are built in.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import is_symbolic, where
from nmpc_orc.codegen.compiled import BufferedCall, linked_once

T = TypeVar("T")
Path = tuple[Any, ...]
_conditions: list[ca.SX] = []


class BuiltIn:
    """A part whose numbers are built into the traced functions."""

    key: str


class Method(NamedTuple):
    size: int
    run: Callable[[Any, Any], Any]
    """(the object, a vector of that size) -> a vector or None."""


class Program(NamedTuple):
    constants: np.ndarray
    functions: dict[str, ca.Function]
    """start: (constants, given) -> (fixed, memory). The others: (fixed, memory, given) -> (changed memory, results)."""


def traced(machine: Any, methods: Mapping[str, Method], key: object) -> Program:
    """`key` holds whatever else the methods depend on, apart from the package's own source."""
    structure: list[Any] = [key, *((name, method.size) for name, method in methods.items())]
    numbers = np.concatenate([np.ravel(one, "F") for one in _leaves(machine, structure).values()])
    used, functions = linked_once("traces", repr(structure), lambda: _trace(machine, methods))
    return Program(numbers[used], functions)


class Running:
    """A program with its memory."""

    def __init__(self, program: Program) -> None:
        self._calls = {name: BufferedCall(function) for name, function in program.functions.items()}
        self._start = self._calls.pop("start")
        self._start.inputs["constants"][:] = program.constants

    def start(self, given: Any) -> None:
        started = self._start(given=given)
        self._memory = started["memory"].copy()
        for call in self._calls.values():
            call.inputs["fixed"][:] = started["fixed"]

    def __call__(self, method: str, given: Any) -> np.ndarray:
        """The results, which its next call overwrites."""
        outputs = self._calls[method](memory=self._memory, given=given)
        self._memory[:] = outputs["changed"]
        return outputs["results"]


def when(condition: Any, machine: Any, action: Callable[[], T], otherwise: T) -> T:
    """`action() if condition else otherwise`, where the action may change the machine, and nothing else."""
    if not is_symbolic(condition):
        return action() if condition else otherwise
    before = _leaves(machine)
    _conditions.append(condition)
    try:
        result = action()
    finally:
        _conditions.pop()
    chosen = _mapped(
        machine, lambda path, new: new if new is before[path] else where(condition, new, before[path])
    )
    vars(machine).update(vars(chosen))
    others = _leaves(otherwise)
    return _mapped(result, lambda path, value: where(condition, value, others[path]))


def call(function: ca.Function, *arguments: Any) -> list[Any]:
    """A costly function: it is not copied into the trace, and is skipped within a `when` that does not hold."""
    if not is_symbolic(*arguments):
        results = [one.full() for one in function.call(list(arguments))]
        return [one.item() if one.size == 1 else one[:, 0] if one.shape[1] == 1 else one for one in results]
    symbols = function.mx_in()
    if _conditions:
        nothing = [ca.MX.zeros(function.sparsity_out(index)) for index in range(function.n_out())]
        function = ca.Function.if_else("if_needed", function, ca.Function("skipped", symbols, nothing))
        arguments, symbols = (functools.reduce(ca.times, _conditions), *arguments), function.mx_in()
    apart = ca.Function("apart", symbols, function.call(symbols), {"never_inline": True})
    return apart.call([ca.SX(one) for one in arguments])


def _trace(machine: Any, methods: Mapping[str, Method]) -> tuple[list[int], dict[str, ca.Function]]:
    machine = _mapped(machine, _symbol)
    constants, given = (
        _flat(_leaves(machine).values()),
        {name: ca.SX.sym(name, one.size) for name, one in methods.items()},
    )
    methods["start"].run(machine, given["start"])
    first, machine = _flat(_leaves(machine).values()), _mapped(machine, _symbol)
    before, outcomes = _leaves(machine), {}
    for name in [name for name in methods if name != "start"]:
        results = methods[name].run(twin := _mapped(machine, lambda _, leaf: leaf), given[name])
        after = _leaves(twin)
        assert after.keys() == before.keys(), f"start must set {after.keys() ^ before.keys()}"
        outcomes[name] = _flat(after[path] for path in before), _flat([] if results is None else [results])

    state = _flat(before.values())
    names = [one.element_hash() for one in state.nonzeros()]
    changing = sorted(
        {
            index
            for after, _ in outcomes.values()
            for index, one in enumerate(after.nonzeros())
            if one.element_hash() != names[index]
        }
    )
    needed = _used(
        state, [part for after, results in outcomes.values() for part in (after[changing], results)]
    )
    kept, fixed = ([index for index in needed if (index in changing) == changes] for changes in (True, False))
    used = _used(constants, [first[needed]])
    functions = {
        "start": _function(
            "start",
            {"constants": constants[used], "given": given["start"]},
            {"fixed": first[fixed], "memory": first[kept]},
        )
    }
    for name, (after, results) in outcomes.items():
        arguments = {"fixed": state[fixed], "memory": state[kept], "given": given[name]}
        functions[name] = _function(name, arguments, {"changed": after[kept], "results": results})
    return used, functions


def _function(name: str, inputs: dict[str, ca.SX], outputs: dict[str, ca.SX]) -> ca.Function:
    return ca.Function(
        name,
        list(map(ca.vec, inputs.values())),
        list(map(ca.vec, outputs.values())),
        list(inputs),
        list(outputs),
    )


def _used(symbols: ca.SX, expressions: list[ca.SX]) -> list[int]:
    found = {one.element_hash() for one in ca.symvar(_flat(expressions))}
    return [index for index, one in enumerate(symbols.nonzeros()) if one.element_hash() in found]


def _symbol(_: Path, leaf: Any) -> ca.SX:
    return ca.SX.sym("number", *getattr(leaf, "shape", ()))


def _flat(leaves: Any) -> ca.SX:
    return ca.densify(ca.SX(ca.veccat(*leaves)))


def _leaves(tree: Any, structure: list[Any] | None = None, path: Path = ()) -> dict[Path, Any]:
    """`structure` gets all that is built in."""
    structure = [] if structure is None else structure
    if isinstance(tree, float | np.ndarray | ca.SX):
        structure.append(getattr(tree, "shape", ()))
        return {path: tree}
    if (branches := _branches(tree)) is None:
        structure.append(tree.key if isinstance(tree, BuiltIn) else tree)
        return {}
    structure.append((type(tree), *(getattr(name, "name", name) for name in branches)))
    found: dict[Path, Any] = {}
    for name, branch in branches.items():
        found.update(_leaves(branch, structure, (*path, name)))
    return found


def _mapped(tree: Any, change: Callable[[Path, Any], Any], path: Path = ()) -> Any:
    """A copy with other leaves."""
    if isinstance(tree, float | np.ndarray | ca.SX):
        return change(path, tree)
    if (branches := _branches(tree)) is None:
        return tree
    changed = {name: _mapped(branch, change, (*path, name)) for name, branch in branches.items()}
    if isinstance(tree, dict):
        return changed
    if isinstance(tree, tuple | list):
        return getattr(tree, "_make", type(tree))(changed.values())
    twin = object.__new__(type(tree))
    vars(twin).update(changed)
    return twin


def _branches(tree: Any) -> dict[Any, Any] | None:
    if isinstance(tree, str | int | Enum | type | BuiltIn | None):
        return None
    if isinstance(tree, dict):
        return tree
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    if dataclasses.is_dataclass(tree):  # without what it has cached
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    return vars(tree)
