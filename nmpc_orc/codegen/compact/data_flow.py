"""A CasADi function as a sequence of scalar operations and of calls, in which each value is assigned only once."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

_UNARY_FUNCTIONS = (
    "fabs sqrt exp expm1 log log1p floor ceil erf sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
)
_BINARY_FUNCTIONS = "pow atan2 hypot fmod remainder copysign"
_EXPRESSIONS = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_INV: "1 / {}",
    ca.OP_TWICE: "2 * {}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_LT: "{} < {}",
    ca.OP_LE: "{} <= {}",
    ca.OP_EQ: "{} == {}",
    ca.OP_NE: "{} != {}",
    ca.OP_NOT: "{} == 0",
    ca.OP_AND: "{} != 0 && {} != 0",
    ca.OP_OR: "{} != 0 || {} != 0",
    ca.OP_IF_ELSE_ZERO: "{} != 0 ? {} : 0",
    ca.OP_SIGN: "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    ca.OP_FMIN: "{0} < {1} || {1} != {1} ? {0} : {1}",
    ca.OP_FMAX: "{0} > {1} || {1} != {1} ? {0} : {1}",
    ca.OP_CONSTPOW: "pow({}, {})",
    **{getattr(ca, f"OP_{name.upper()}"): name + "({})" for name in _UNARY_FUNCTIONS.split()},
    **{getattr(ca, f"OP_{name.upper()}"): name + "({}, {})" for name in _BINARY_FUNCTIONS.split()},
}
"""The C expression of each of CasADi's scalar operations."""
_SUM, _DIFFERENCE, _PRODUCT, _NEGATION, _VALUE_OR_ZERO = (
    _EXPRESSIONS[code] for code in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NOT, ca.OP_IF_ELSE_ZERO)
)
_CHOICE = "{} != 0 ? {} : {}"
_PLUS_PRODUCT, _MINUS_PRODUCT = "{} + {} * {}", "{} - {} * {}"
COMMUTING = {_SUM, _PRODUCT, _PLUS_PRODUCT, _MINUS_PRODUCT}
"""The last two operands of these expressions may be swapped."""


@dataclass(eq=False)
class Block:
    """Numbers that lie side by side in memory, such as an argument or a call's result."""

    size: int


class Entry(NamedTuple):
    """One number of a block."""

    block: Block
    position: int


class Constant(NamedTuple):
    text: str
    """The number as Python writes it, by which NaN equals itself."""


@dataclass(eq=False)
class Operation:
    """A scalar operation, which also stands for its result."""

    expression: str
    """A format string of C, with a field for each operand."""
    operands: tuple["Value", ...]


Value = Entry | Constant | Operation


class FunctionCall:
    """The call of a function, with the values of its arguments and a block for each result."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.arguments: list[list[Value]] = [[] for _ in range(function.n_in())]
        self.results = [Block(function.nnz_out(index)) for index in range(function.n_out())]

    @property
    def operands(self) -> Iterator[Value]:
        return (value for argument in self.arguments for value in argument)


class DataFlow(NamedTuple):
    arguments: list[Block]
    steps: list[Operation | FunctionCall]
    results: list[list[Value]]


def data_flow(function: ca.Function) -> DataFlow:
    """Return the steps of an SX or MX function, with common pairs of operations joined into one."""
    arguments = [Block(function.nnz_in(index)) for index in range(function.n_in())]
    if function.is_a("SXFunction"):
        results: list[list[Value]] = [[] for _ in range(function.n_out())]
        steps = list(_scalar_steps(function, arguments, results, {}))
    else:
        steps, results = _matrix_steps(function, arguments)
    for step in steps:
        _join_choice(step)
    steps = _needed(steps, results)
    readers = Counter(value for step in steps for value in step.operands)
    readers.update(value for result in results for value in result)
    for step in steps:
        _join_product(step, readers)
    return DataFlow(arguments, _needed(steps, results), results)


def _scalar_steps(
    function: ca.Function,
    arguments: Sequence[Block],
    results: Sequence[list[Value]],
    producers: dict[Block, FunctionCall],
) -> Iterator[Operation | FunctionCall]:
    """Yield the steps of an SX function, and append the values of its results to the lists in `results`.

    An argument that has a call in `producers` is that call's result. The call is yielded before its first use.
    """
    variables: dict[int, Value] = {}
    nodes = function.instructions_sx()
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_CONST:
            variables[targets[0]] = Constant(repr(function.instruction_constant(index)))
        elif code == ca.OP_INPUT:
            block = arguments[sources[0]]
            if producer := producers.get(block):
                for result in producer.results:
                    del producers[result]
                yield producer
            variables[targets[0]] = Entry(block, sources[1])
        elif code == ca.OP_OUTPUT:
            assert len(results[targets[0]]) == targets[1], "CasADi writes each result in order"
            results[targets[0]].append(variables[sources[0]])
        elif code == ca.OP_CALL:
            call, given = FunctionCall(nodes[index].which_function()), iter(sources)
            for number, argument in enumerate(call.arguments):
                argument += (variables[next(given)] for _ in range(call.function.nnz_in(number)))
            entries = (Entry(block, position) for block in call.results for position in range(block.size))
            variables.update(zip(targets, entries, strict=True))
            yield call
        else:
            operation = Operation(_EXPRESSIONS[code], tuple(variables[source] for source in sources))
            variables[targets[0]] = operation
            yield operation


def _matrix_steps(
    function: ca.Function, arguments: list[Block]
) -> tuple[list[Operation | FunctionCall], list[list[Value]]]:
    """Return the steps and the results of an MX function.

    All that lies between its calls is expanded into one SX function. That takes the arguments and the calls' results,
    and gives the calls' arguments and the results. So slicing and joining matrices leave no operation behind.
    """
    nodes = [function.instruction_MX(index) for index in range(function.n_instructions())]
    call_nodes = [node for node in nodes if node.op() == ca.OP_CALL]
    # CasADi may write a result in several parts.
    parts = [node for node in nodes if node.op() == ca.OP_OUTPUT]
    parts.sort(key=lambda part: (part.info()["ind"], part.info()["offset"]))
    returned = [node.get_output(index) for node in call_nodes for index in range(node.n_out())]
    symbols = [ca.MX.sym("returned", result.sparsity()) for result in returned]
    passed = [node.dep(index) for node in [*call_nodes, *parts] for index in range(node.n_dep())]
    pairs = [pair for pair in zip(returned, symbols, strict=True) if pair[0].nnz()]
    if pairs:
        passed = ca.graph_substitute(passed, *map(list, zip(*pairs, strict=True)))
    between = ca.Function("between", [*function.mx_in(), *symbols], passed).expand()

    # The lists of the calls' arguments are filled in as the steps are read.
    calls = [FunctionCall(node.which_function()) for node in call_nodes]
    part_values: list[list[Value]] = [[] for _ in parts]
    producers = {block: call for call in calls for block in call.results}
    filled = [*(argument for call in calls for argument in call.arguments), *part_values]
    steps = list(_scalar_steps(between, [*arguments, *producers], filled, producers))
    results: list[list[Value]] = [[] for _ in range(function.n_out())]
    for part, values in zip(parts, part_values, strict=True):
        results[part.info()["ind"]] += values
    return steps, results


def _operands_if(value: Value, expression: str) -> tuple[Value, ...]:
    """Return the value's operands if it is an operation with this expression, and else none."""
    return value.operands if isinstance(value, Operation) and value.expression == expression else ()


def _join_choice(step: Operation | FunctionCall) -> None:
    """Turn (c ? a : 0) + (!c ? b : 0), which is how CasADi writes a choice, into c ? a : b."""
    if not isinstance(step, Operation) or step.expression != _SUM:
        return
    cases = [_operands_if(operand, _VALUE_OR_ZERO) for operand in step.operands]
    if all(cases):
        for (condition, then), (opposite, otherwise) in (cases, cases[::-1]):
            if _operands_if(opposite, _NEGATION) == (condition,):
                step.expression, step.operands = _CHOICE, (condition, then, otherwise)


def _join_product(step: Operation | FunctionCall, readers: Counter[Value]) -> None:
    """Take a product that nothing else reads into the sum or the difference that does."""
    if not isinstance(step, Operation) or step.expression not in (_SUM, _DIFFERENCE):
        return
    is_sum = step.expression == _SUM
    for other, term in (step.operands, step.operands[::-1])[: 1 + is_sum]:
        if (factors := _operands_if(term, _PRODUCT)) and readers[term] == 1:
            step.expression, step.operands = _PLUS_PRODUCT if is_sum else _MINUS_PRODUCT, (other, *factors)
            return


def _needed(
    steps: list[Operation | FunctionCall], results: list[list[Value]]
) -> list[Operation | FunctionCall]:
    """Return the steps without the operations on which no result and no call depends."""
    needed = {value for result in results for value in result}
    kept = []
    for step in reversed(steps):
        if isinstance(step, FunctionCall) or step in needed:
            kept.append(step)
            needed.update(step.operands)
    return kept[::-1]
