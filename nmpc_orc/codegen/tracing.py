"""Turning an object's methods into CasADi functions, by running them once on symbols.

The same lines then serve as Python, as the fast step, and as exported C. For that, the methods must calculate with
`algebra` and branch on values only through `where` and `when`, and `start` must set every attribute that they change.

The object is treated as a tree of attributes, dicts, tuples and lists. Its *leaves* are its floats and arrays, and they
become arguments of the traced functions, so changing one needs no new trace. Its other values, and the whole of any
part that is `BuiltIn`, are built into the functions. The leaves' numbers are passed in three vectors:

    constants   the numbers before `start`
    fixed       the numbers after `start` that the other methods only read
    memory      the numbers after `start` that some other method changes
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import is_symbolic, where
from nmpc_orc.codegen.compiled import BufferedCall, linked_once

T = TypeVar("T")
_TreePath = tuple[Any, ...]
"""The attribute names, keys and indices that lead from a tree's root to a leaf."""
_conditions: list[ca.SX] = []
"""The conditions of the `when` calls that are being traced, with the innermost last."""


class BuiltIn:
    """A part of a traced object whose numbers are built into the traced functions."""

    key: str
    """A text that changes whenever those numbers do."""


class Method(NamedTuple):
    """A method to trace."""

    size: int
    """The length of the vector that it is given."""
    run: Callable[[Any, Any], Any]
    """It takes the object and that vector, and returns a vector or None."""


class Program(NamedTuple):
    """The traced methods of one object."""

    constants: np.ndarray
    functions: dict[str, ca.Function]
    """`start` maps (constants, given) to (fixed, memory). The others map (fixed, memory, given) to (changed, results),
    where `changed` is the new memory."""


def traced(instance: Any, methods: Mapping[str, Method], key: object) -> Program:
    """Trace the methods, one of which must be called `start`, or take their trace from the cache.

    `key` must hold whatever they depend on, apart from the instance and the package's own source.
    """
    structure: list[Any] = [key, *((name, method.size) for name, method in methods.items())]
    numbers = np.concatenate([np.ravel(leaf, "F") for leaf in _leaves(instance, structure).values()])
    used, functions = linked_once("traces", repr(structure), lambda: _trace(instance, methods))
    return Program(numbers[used], functions)


class Running:
    """A program with its memory. It stands in for the object that was traced."""

    def __init__(self, program: Program) -> None:
        self._calls = {name: BufferedCall(function) for name, function in program.functions.items()}
        self._start = self._calls.pop("start")
        self._start.inputs["constants"][:] = program.constants

    def start(self, given: Any) -> None:
        """Run the method `start`, which must come before any other."""
        started = self._start(given=given)
        self._memory = started["memory"].copy()
        for call in self._calls.values():
            call.inputs["fixed"][:] = started["fixed"]

    def __call__(self, method: str, given: Any) -> np.ndarray:
        """Run a method and return its results, which its next call overwrites."""
        outputs = self._calls[method](memory=self._memory, given=given)
        self._memory[:] = outputs["changed"]
        return outputs["results"]


def when(condition: Any, instance: Any, action: Callable[[], T], otherwise: T) -> T:
    """Return `action() if condition else otherwise`. The action may change `instance`, and nothing else.

    With a symbolic condition, the action is always traced. Each leaf that it changes, and each leaf of its result, then
    becomes a choice between the two cases.
    """
    if not is_symbolic(condition):
        return action() if condition else otherwise
    before = _leaves(instance)
    _conditions.append(condition)
    try:
        result = action()
    finally:
        _conditions.pop()
    chosen = _mapped(
        instance, lambda path, new: new if new is before[path] else where(condition, new, before[path])
    )
    vars(instance).update(vars(chosen))
    others = _leaves(otherwise)
    return _mapped(result, lambda path, value: where(condition, value, others[path]))


def call(function: ca.Function, *arguments: Any) -> list[Any]:
    """Call a costly CasADi function on numbers or on symbols.

    A trace keeps it as a call, instead of copying its operations. Within a `when` whose condition does not hold, that
    call is skipped.
    """
    if not is_symbolic(*arguments):
        return [_simplest_form(result.full()) for result in function.call(list(arguments))]
    symbols = function.mx_in()
    if _conditions:
        zeros = [ca.MX.zeros(function.sparsity_out(index)) for index in range(function.n_out())]
        function = ca.Function.if_else("if_needed", function, ca.Function("skipped", symbols, zeros))
        arguments = (functools.reduce(ca.times, _conditions), *arguments)
        symbols = function.mx_in()
    apart = ca.Function("apart", symbols, function.call(symbols), {"never_inline": True})
    return apart.call([ca.SX(argument) for argument in arguments])


def repeat(count: int, instance: Any, method: Method, given: Any) -> None:
    """Run a method of `instance` so many times with the same vector. It must return nothing.

    A trace holds the method's operations only once, and calls them. Like any `call`, that is skipped within a `when`
    whose condition does not hold.
    """
    if not is_symbolic(given):
        for _ in range(count):
            method.run(instance, given)
        return
    copy = _mapped(instance, _symbol)
    before = _leaves(copy)
    method.run(copy, argument := ca.SX.sym("given", method.size))
    after = {path: leaf for path, leaf in _leaves(copy).items() if leaf is not before[path]}
    others = [path for path in before if path not in after]
    constants = _flat(before[path] for path in others)
    used = _used(constants, list(after.values()))
    inputs = [_flat(before[path] for path in after), ca.vertcat(constants[used], argument)]
    once = ca.Function("once", inputs, [_flat(after.values())], {"cse": True})

    first, shared = once.mx_in()
    last = functools.reduce(lambda state, _: once(state, shared), range(count), first)
    leaves = _leaves(instance)
    values = (
        _flat(leaves[path] for path in after),
        ca.vertcat(_flat(leaves[path] for path in others)[used], given),
    )
    [result] = call(ca.Function("repeated", [first, shared], [last]), *values)
    parts = ca.vertsplit(result, [0, *itertools.accumulate(before[path].numel() for path in after)])
    changed = {path: part.reshape(before[path].shape) for path, part in zip(after, parts, strict=True)}
    vars(instance).update(vars(_mapped(instance, lambda path, leaf: changed.get(path, leaf))))


def _simplest_form(matrix: np.ndarray) -> Any:
    """Return a single entry as a float, a column as a 1-D array, and any other matrix as it is."""
    if matrix.size == 1:
        return matrix.item()
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def _trace(instance: Any, methods: Mapping[str, Method]) -> tuple[list[int], dict[str, ca.Function]]:
    """Return the indices of the instance's numbers that are the program's constants, and the program's functions."""
    instance = _mapped(instance, _symbol)
    constants = _flat(_leaves(instance).values())
    given = {name: ca.SX.sym(name, method.size) for name, method in methods.items()}
    methods["start"].run(instance, given["start"])
    started = _flat(_leaves(instance).values())

    # Each other method runs on its own copy of the started instance, whose leaves are new symbols.
    instance = _mapped(instance, _symbol)
    before = _leaves(instance)
    state = _flat(before.values())
    next_states, results = {}, {}
    for name in [name for name in methods if name != "start"]:
        copy = _mapped(instance, lambda _, leaf: leaf)
        returned = methods[name].run(copy, given[name])
        after = _leaves(copy)
        assert after.keys() == before.keys(), f"start must set {after.keys() ^ before.keys()}"
        next_states[name] = _flat(after[path] for path in before)
        results[name] = _flat([] if returned is None else [returned])

    # Only the numbers that some method reads are passed on.
    changing = _changing(state, list(next_states.values()))
    needed = _used(state, [*(after[changing] for after in next_states.values()), *results.values()])
    memory = [index for index in needed if index in changing]
    fixed = [index for index in needed if index not in changing]
    used = _used(constants, [started[needed]])

    arguments = {"constants": constants[used], "given": given["start"]}
    functions = {"start": _function("start", arguments, {"fixed": started[fixed], "memory": started[memory]})}
    for name, next_state in next_states.items():
        arguments = {"fixed": state[fixed], "memory": state[memory], "given": given[name]}
        functions[name] = _function(
            name, arguments, {"changed": next_state[memory], "results": results[name]}
        )
    return used, functions


def _function(name: str, inputs: dict[str, ca.SX], outputs: dict[str, ca.SX]) -> ca.Function:
    return ca.Function(
        name,
        list(map(ca.vec, inputs.values())),
        list(map(ca.vec, outputs.values())),
        list(inputs),
        list(outputs),
    )


def _changing(symbols: ca.SX, next_values: list[ca.SX]) -> list[int]:
    """Return the indices at which any of `next_values` is something other than the symbol itself."""
    hashes = [symbol.element_hash() for symbol in symbols.nonzeros()]
    return sorted(
        {
            index
            for values in next_values
            for index, value in enumerate(values.nonzeros())
            if value.element_hash() != hashes[index]
        }
    )


def _used(symbols: ca.SX, expressions: list[ca.SX]) -> list[int]:
    """Return the indices of the symbols that occur in the expressions."""
    found = {symbol.element_hash() for symbol in ca.symvar(_flat(expressions))}
    return [index for index, symbol in enumerate(symbols.nonzeros()) if symbol.element_hash() in found]


def _symbol(_: _TreePath, leaf: Any) -> ca.SX:
    """Return a new symbol with the leaf's shape."""
    return ca.SX.sym("number", *getattr(leaf, "shape", ()))


def _flat(leaves: Any) -> ca.SX:
    """Stack the leaves into one dense column."""
    return ca.densify(ca.SX(ca.veccat(*leaves)))


def _leaves(tree: Any, structure: list[Any] | None = None, path: _TreePath = ()) -> dict[_TreePath, Any]:
    """Return each leaf by its path. All that a trace builds in, such as shapes and texts, is added to `structure`."""
    structure = [] if structure is None else structure
    if isinstance(tree, float | np.ndarray | ca.SX):
        structure.append(getattr(tree, "shape", ()))
        return {path: tree}
    if (branches := _branches(tree)) is None:
        structure.append(tree.key if isinstance(tree, BuiltIn) else tree)
        return {}
    structure.append((type(tree), *(getattr(name, "name", name) for name in branches)))
    found: dict[_TreePath, Any] = {}
    for name, branch in branches.items():
        found.update(_leaves(branch, structure, (*path, name)))
    return found


def _mapped(tree: Any, change: Callable[[_TreePath, Any], Any], path: _TreePath = ()) -> Any:
    """Return a copy of the tree, in which each leaf is replaced by `change(its path, the leaf)`."""
    if isinstance(tree, float | np.ndarray | ca.SX):
        return change(path, tree)
    if (branches := _branches(tree)) is None:
        return tree
    changed = {name: _mapped(branch, change, (*path, name)) for name, branch in branches.items()}
    if isinstance(tree, dict):
        return changed
    if isinstance(tree, tuple | list):
        return getattr(tree, "_make", type(tree))(changed.values())
    copy = object.__new__(type(tree))
    vars(copy).update(changed)
    return copy


def _branches(tree: Any) -> dict[Any, Any] | None:
    """Return a node's children by name or index, or None for a value that is built in."""
    if isinstance(tree, str | int | Enum | type | BuiltIn | None):
        return None
    if isinstance(tree, dict):
        return tree
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    if dataclasses.is_dataclass(tree):  # Its cached properties are left out.
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    return vars(tree)
