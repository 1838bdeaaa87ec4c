"""The linear system of an implicit integration step, solved by sparse Gaussian elimination of the extended Jacobian.

For the rates f(x) with the Jacobian J, a shift s and a right-hand side r, the system is

    (s I - J) k = r

J is dense wherever f holds a running sum, such as the flow along a chain of cells. So J is never formed. Instead, the
result of every elementary operation in f gets an unknown of its own, its differential u:

    u_i = sum over the operands j of (partial derivative of operation i by j) u_j      for each operation
    s k_i = r_i + the differential of f_i                                              for each state, with u_i = k_i

This extended system is large, but each row has at most three entries. Its unknowns are eliminated symbolically in the
order of Markowitz's rule, which picks the one that causes the fewest multiplications. That finds a banded or bordered
structure without being told of it, and the work for a chain of cells is linear in their number.

The pivots are on the diagonal, in an order that is fixed beforehand. They tend to 1 or s as s grows, so an integrator
that shortens its step after an inaccurate result also cures a small pivot.
"""

import functools
import heapq
from collections import defaultdict
from dataclasses import dataclass, field

import casadi as ca

_SUBSTITUTION_WEIGHT = 0.5
"""A right-hand side counts as this much of a column, and a result that is needed as this much of a row.

The value is empirical. With 0, the substitutions take four times as many operations.
"""


@dataclass
class _Equation:
    """The equation `diagonal` u = `right` + the sum of `terms[j]` u_j, for one unknown u."""

    diagonal: ca.SX | float = 1.0
    right: ca.SX | None = None
    """None stands for 0."""
    terms: dict[int, ca.SX] = field(default_factory=dict)


def solve_shifted(rates: ca.SX, x: ca.SX, shift: ca.SX, right: ca.SX) -> ca.SX:
    """Return the expression of k in (shift I - J) k = right, where J is the Jacobian of the rates by the symbols x.

    `ca.extract_parametric` splits it into a factorisation, and a cheap substitution for each right-hand side.
    """
    equations = _extended_system(rates, x)
    for index, entry in enumerate(ca.vertsplit(right)):
        equations[index].diagonal, equations[index].right = shift, entry
    order = _eliminate(equations, x.numel())

    # Back substitution. Most unknowns are not needed for it, and are skipped.
    needed = set(range(x.numel()))
    for index in order:
        if index in needed:
            needed.update(equations[index].terms)
    solution: dict[int, ca.SX] = {}
    for index in filter(needed.__contains__, reversed(order)):
        equation = equations[index]
        known = ca.SX(0) if equation.right is None else equation.right
        solution[index] = sum((factor * solution[other] for other, factor in equation.terms.items()), known)
    return ca.vertcat(*(solution[index] for index in range(x.numel())))


def _extended_system(rates: ca.SX, x: ca.SX) -> list[_Equation]:
    """Return an equation for each state, and then one for each operation whose result depends on the states."""
    function = ca.Function("rates", [x], [ca.densify(rates)], {"allow_free": True})
    equations = [_Equation() for _ in range(x.numel())]
    # CasADi evaluates a function as a list of instructions on registers. This has each register's unknown, if any.
    unknown_in: dict[int, int | None] = {}
    for number, result in enumerate(ca.vertsplit(function.instructions_sx())):
        operation = function.instruction_id(number)
        operands, targets = function.instruction_input(number), function.instruction_output(number)
        if operation == ca.OP_INPUT:
            unknown_in[targets[0]] = operands[1]
        elif operation == ca.OP_OUTPUT:
            if (unknown := unknown_in[operands[0]]) is not None:
                equations[targets[1]].terms[unknown] = ca.SX(1)
        else:
            terms = _differential(operation, result, [unknown_in[register] for register in operands])
            unknown_in[targets[0]] = len(equations) if terms else None
            if terms:
                equations.append(_Equation(terms=terms))
    return equations


def _differential(operation: int, result: ca.SX, unknowns: list[int | None]) -> dict[int, ca.SX]:
    """Return an operation's partial derivatives that are not zero, by the unknowns of its operands."""
    terms: dict[int, ca.SX] = {}
    if any(unknown is not None for unknown in unknowns):
        partials = _partials(operation, len(unknowns)).call([*map(result.dep, range(len(unknowns)))])
        for unknown, partial in zip(unknowns, partials, strict=True):
            if unknown is not None and not partial.is_zero():
                terms[unknown] = terms[unknown] + partial if unknown in terms else partial
    return terms


@functools.cache
def _partials(operation: int, count: int) -> ca.Function:
    """Return the function from the operands of an elementary operation to its partial derivatives."""
    operands = ca.vertsplit(ca.SX.sym("operands", count))
    result = (ca.SX.unary if count == 1 else ca.SX.binary)(operation, *operands)
    return ca.Function("partials", operands, [ca.densify(ca.jacobian(result, each)) for each in operands])


def _eliminate(equations: list[_Equation], states: int) -> list[int]:
    """Eliminate all unknowns, and return their order.

    Afterwards each equation has a diagonal of 1, and its terms are those of unknowns that come later in the order.
    """
    users: dict[int, set[int]] = defaultdict(
        set
    )  # This has the remaining equations in which each unknown occurs.
    for index, equation in enumerate(equations):
        if index in equation.terms:
            equation.diagonal -= equation.terms.pop(index)
        for other in equation.terms:
            users[other].add(index)
    needed = set(range(states))

    def cost(index: int) -> float:
        """Return Markowitz's count of multiplications, less the number of entries that the elimination removes."""
        equation = equations[index]
        in_row, in_column = len(equation.terms), len(users[index])
        columns = in_row + _SUBSTITUTION_WEIGHT * (equation.right is not None)
        rows = in_column + _SUBSTITUTION_WEIGHT * (index in needed)
        return rows * columns - in_row - in_column

    queue = sorted((cost(index), index) for index in range(len(equations)))
    order: dict[int, None] = {}
    while queue:
        queued_cost, index = heapq.heappop(queue)
        if index in order or queued_cost != cost(index):
            continue
        order[index] = None
        pivot = equations[index]
        _normalise(pivot)
        for user in users[index]:
            _substitute(pivot, index, equations[user], user)
        for other in pivot.terms:
            users[other] = (users[other] | users[index]) - {index, other}
        if index in needed:
            needed.update(pivot.terms)
        for neighbour in users[index].union(pivot.terms):
            heapq.heappush(queue, (cost(neighbour), neighbour))
    return list(order)


def _normalise(equation: _Equation) -> None:
    """Divide an equation by its diagonal."""
    if isinstance(equation.diagonal, ca.SX):
        inverse = 1 / equation.diagonal
        equation.terms = {other: inverse * factor for other, factor in equation.terms.items()}
        equation.right = None if equation.right is None else inverse * equation.right
        equation.diagonal = 1.0


def _substitute(pivot: _Equation, pivot_index: int, equation: _Equation, index: int) -> None:
    """Replace the pivot's unknown in another equation by the right side of the pivot's equation."""
    multiplier = equation.terms.pop(pivot_index)
    for other, factor in pivot.terms.items():
        product = multiplier * factor
        if other == index:
            equation.diagonal = equation.diagonal - product
        else:
            equation.terms[other] = equation.terms[other] + product if other in equation.terms else product
    if pivot.right is not None:
        product = multiplier * pivot.right
        equation.right = product if equation.right is None else equation.right + product
