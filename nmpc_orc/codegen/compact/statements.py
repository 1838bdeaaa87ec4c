"""A function's data flow as C statements, with the indices taken out of their text.

The statements use these names:

    x         the result of the latest operation. A value that only the next operation reads is never stored.
    w         the function's work space
    in, out   its arguments and its results
    NUMBERS   the table of constants
    i         the statement's indices
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from nmpc_orc.codegen.compact.data_flow import (
    COMMUTING,
    Block,
    Constant,
    DataFlow,
    Entry,
    FunctionCall,
    Operation,
    Value,
)

Index = int | Entry | Constant
"""An entry stands for its place in the work space, and a constant for its place in the table."""
Pointer = str | Entry | tuple[Constant, ...]
"""An expression in `in` or `out`, a place in the work space, or a row of constants."""


class TableStatement(NamedTuple):
    """A statement that the loop over the tables runs."""

    text: str
    indices: tuple[Index, ...]

    @property
    def blocks(self) -> list[Block]:
        return [index.block for index in self.indices if isinstance(index, Entry)]


class CallStatement(NamedTuple):
    """A loop that calls a function `rounds` times."""

    function: ca.Function
    rounds: int
    arguments: list[tuple[Pointer, int]]
    """Each argument's start, and how far it advances from one call to the next."""
    results: list[tuple[Pointer, int]]
    work: Entry
    """The start of the called function's work space."""

    @property
    def blocks(self) -> list[Block]:
        pointers = [self.work, *(pointer for pointer, _ in [*self.arguments, *self.results])]
        return [pointer.block for pointer in pointers if isinstance(pointer, Entry)]


def statements_of(
    flow: DataFlow, work_size: Callable[[ca.Function], int], is_in_place: bool
) -> list[TableStatement | CallStatement]:
    """Return the statements of a data flow. `work_size` gives the size of a called function's work space.

    With `is_in_place`, all arguments are read before any result is written, so that they may share their memory.
    """
    return _StatementWriter(flow, work_size, is_in_place).statements()


class _StatementWriter:
    """Decides where each value is kept, and writes the statements."""

    def __init__(self, flow: DataFlow, work_size: Callable[[ca.Function], int], is_in_place: bool) -> None:
        self._flow = flow
        self._work_size = work_size
        self._passed_on = {} if is_in_place else {block: f"in[{n}]" for n, block in enumerate(flow.arguments)}
        """The blocks that a call may use where the caller has them, by their C expression."""
        self._last_read = {value: time for time, step in enumerate(flow.steps) for value in step.operands}
        self._places: dict[Value, Entry] = {}
        self._gathered: dict[tuple[FunctionCall, int], Block] = {}
        self._plan_arguments()
        self._destinations: dict[Value, list[tuple[int, int]]] = defaultdict(list)
        for number, result in enumerate(flow.results):
            for position, value in enumerate(result):
                self._destinations[value].append((number, position))
        self._written_by_calls = self._whole_results()
        self._latest: Value | None = None

    def statements(self) -> list[TableStatement | CallStatement]:
        """Copy the arguments that are used from the work space, run the steps, and write the remaining results."""
        body: list[TableStatement | CallStatement] = []
        for time, step in enumerate(self._flow.steps):
            body += self._operation(step, time) if isinstance(step, Operation) else self._call(step)
        for number, result in enumerate(self._flow.results):
            if number not in self._written_by_calls.values():
                body += self._remaining_results(number, result)
        used = {block for statement in body for block in statement.blocks}
        copies = [
            TableStatement("copy(w + i[0], in[i[1]], i[2])", (Entry(block, 0), number, block.size))
            for number, block in enumerate(self._flow.arguments)
            if block in used and block.size
        ]
        return [*copies, *body]

    def _plan_arguments(self) -> None:
        """Give a block to each call's argument that has to be gathered. A value that ends there is stored there."""
        for time, step in enumerate(self._flow.steps):
            if not isinstance(step, FunctionCall):
                continue
            for number, (values, _) in enumerate(_looped(step)[2]):
                if _is_contiguous(values) or all(isinstance(value, Constant) for value in values):
                    continue
                block = self._gathered[step, number] = Block(len(values))
                for position, value in enumerate(values):
                    if isinstance(value, Operation) and self._last_read[value] == time:
                        self._places.setdefault(value, Entry(block, position))

    def _whole_results(self) -> dict[Block, int]:
        """Return the calls' results that are the function's results and nothing else, with the number of each."""
        read = {value.block for value in self._last_read if isinstance(value, Entry)}
        return {
            first.block: number
            for number, result in enumerate(self._flow.results)
            if result
            and isinstance(first := result[0], Entry)
            and first.block not in read
            and first.block not in self._flow.arguments
            and first.block.size == len(result)
            and _is_contiguous(result)
            and all(len(self._destinations[value]) == 1 for value in result)
        }

    def _source(self, value: Value) -> tuple[str, Index | None]:
        """Return the array that holds a value and its index there, or "x" and None."""
        if value is self._latest:
            return "x", None
        if isinstance(value, Constant):
            return "NUMBERS", value
        return "w", value if isinstance(value, Entry) else self._places[value]

    def _operation(self, operation: Operation, time: int) -> Iterator[TableStatement]:
        """Yield the statement that computes and stores the value, and those that put it among the results."""
        sources = [self._source(operand) for operand in operation.operands]
        if operation.expression in COMMUTING:  # A fixed order makes for fewer different statements.
            sources[-2:] = sorted(sources[-2:], key=lambda source: source[0])
        indices: list[Index] = []
        operands = []
        for array, index in sources:
            operands.append(array if index is None else f"{array}[i[{len(indices)}]]")
            indices += [] if index is None else [index]
        text = f"x = {operation.expression.format(*operands)}"
        last_read = self._last_read.get(operation, time)
        if last_read > time + 1 or isinstance(self._flow.steps[last_read], FunctionCall):
            text = f"w[i[{len(indices)}]] = {text}"
            indices.append(self._places.setdefault(operation, Entry(Block(1), 0)))
        self._latest = operation
        yield TableStatement(text, tuple(indices))
        for destination in self._destinations.get(operation, ()):
            yield TableStatement("out[i[0]][i[1]] = x", destination)

    def _call(self, call: FunctionCall) -> Iterator[TableStatement | CallStatement]:
        """Yield the statements that gather the arguments, and then the call."""
        self._latest = None
        function, count, looped = _looped(call)
        arguments: list[tuple[Pointer, int]] = []
        for number, (values, stride) in enumerate(looped):
            pointer: Pointer
            if block := self._gathered.get((call, number)):
                pointer = Entry(block, 0)
                for position, array, index, length in self._runs(values):
                    if index != (target := Entry(block, position)):
                        yield _copy("w", [target], array, index, length)
            elif values and isinstance(first := values[0], Entry):
                name = self._passed_on.get(first.block)
                pointer = f"{name} + {first.position}" if name else first
            else:
                pointer = tuple(value for value in values if isinstance(value, Constant))
            arguments.append((pointer, stride))
        results: list[tuple[Pointer, int]] = [
            (
                f"out[{self._written_by_calls[block]}]"
                if block in self._written_by_calls
                else Entry(block, 0),
                block.size // count,
            )
            for block in call.results
        ]
        yield CallStatement(function, count, arguments, results, Entry(Block(self._work_size(function)), 0))

    def _remaining_results(self, number: int, result: list[Value]) -> Iterator[TableStatement]:
        """Yield the statements that copy those values into a result that no operation has put there."""
        copied = [None if isinstance(value, Operation) else value for value in result]
        for position, array, index, length in self._runs(copied):
            yield _copy("out[i[0]]", [number, position], array, index, length)

    def _runs(self, values: Sequence[Value | None]) -> list[tuple[int, str, Index, int]]:
        """Split values into runs that one statement can copy: (position, array, index there, length). Skip None."""
        runs: list[tuple[int, str, Index, int]] = []
        following: Value | None = None
        for position, value in enumerate(values):
            if value is None:
                following = None
                continue
            index = self._places[value] if isinstance(value, Operation) else value
            if index == following:
                runs[-1] = (*runs[-1][:3], runs[-1][3] + 1)
            else:
                runs.append((position, "NUMBERS" if isinstance(index, Constant) else "w", index, 1))
            following = index if isinstance(index, Constant) else Entry(index.block, index.position + 1)
        return runs


def _copy(target: str, target_indices: list[Index], array: str, index: Index, length: int) -> TableStatement:
    """Return the statement that copies a run from the work space, or repeats a constant."""
    to, source, count = (f"i[{len(target_indices) + offset}]" for offset in (-1, 0, 1))
    if length == 1:
        return TableStatement(f"{target}[{to}] = {array}[{source}]", (*target_indices, index))
    text = (
        f"copy({target} + {to}, w + {source}, {count})"
        if array == "w"
        else f"fill({target} + {to}, {array}[{source}], {count})"
    )
    return TableStatement(text, (*target_indices, index, length))


def _looped(call: FunctionCall) -> tuple[ca.Function, int, list[tuple[list[Value], int]]]:
    """Return the function to call, how often, and each argument with its stride.

    The call of a mapped function becomes a loop. An argument that is the same in each round is passed only once.
    """
    if call.function.class_name() != "Map":
        return call.function, 1, [(argument, 0) for argument in call.arguments]
    function, count = call.function.info()["f"], call.function.info()["n"]
    firsts = [argument[: len(argument) // count] for argument in call.arguments]
    arguments = [
        (first, 0) if first * count == whole else (whole, len(first))
        for first, whole in zip(firsts, call.arguments, strict=True)
    ]
    return function, count, arguments


def _is_contiguous(values: list[Value]) -> bool:
    """Return whether the values lie side by side in one block."""
    if not values or not isinstance(first := values[0], Entry):
        return False
    return values == [Entry(first.block, first.position + offset) for offset in range(len(values))]
