"""The compact C of a CasADi function gives the numbers that CasADi gives."""

import ctypes

import casadi as ca
import numpy as np
import pytest

from nmpc_orc.codegen.compact.data_flow import Block
from nmpc_orc.codegen.compact.source import compact_source
from nmpc_orc.codegen.compact.work_space import offsets_of

UNARY = [ca.fabs, ca.sqrt, ca.exp, ca.expm1, ca.log, ca.tanh, ca.sign, ca.logic_not, ca.floor, ca.atan]
UNARY += [lambda a: -a, lambda a: a * a, lambda a: 2 * a, lambda a: 1 / a, lambda a: a**0.3]
BINARY = [ca.plus, ca.minus, ca.times, ca.rdivide] * 3
BINARY += [ca.fmin, ca.fmax, ca.lt, ca.le, ca.eq, ca.ne, ca.logic_and, ca.logic_or, ca.power]
TERNARY = [lambda a, b, c: a + b * c, lambda a, b, c: a * b - c, lambda a, b, c: ca.if_else(a < 0.5, b, c)]
SPECIAL = [0.0, 1.0, np.nan, np.inf, -np.inf]


def random_scalar_function(rng, operations):
    """Return a function from two vectors to two, with repeated, constant and unchanged entries among its results."""
    arguments = [ca.SX.sym("a", 4), ca.SX.sym("b", 3)]
    values = [*ca.vertsplit(ca.vertcat(*arguments)), ca.SX(0.7), ca.SX(-3)]
    for _ in range(operations):
        count = rng.integers(1, 4)
        operation = rng.choice([UNARY, BINARY, TERNARY][count - 1])
        values.append(operation(*(values[index] for index in rng.integers(len(values), size=count))))
    results = [
        ca.vertcat(*(values[index] for index in rng.integers(len(values), size=size))) for size in (4, 60)
    ]
    return ca.Function("scalar", arguments, results)


def nested_function(rng):
    """Return an SX function that calls a matrix function with a map, a recursion and a switch in it."""
    inner, other = (random_scalar_function(rng, 40) for _ in range(2))
    a, b = ca.MX.sym("a", 4), ca.MX.sym("b", 3)
    mapped, wide = inner.map(5)(a @ ca.DM(rng.random((1, 5))), b)
    accumulated, _ = other.mapaccum(3)(mapped[:, 1], wide[:3, 2:])
    chosen, long = ca.Function.if_else("either", inner, other)(b[0] < 0.5, accumulated[:, 2], [1, 1, 2])
    results = [ca.vertcat(chosen, a[1:], 0, 0, ca.vec(mapped.T)), long]
    matrix = ca.Function("matrix", [a, b], results, {"never_inline": True})
    x, y = ca.SX.sym("x", 4), ca.SX.sym("y", 3)
    first, second = matrix(ca.vertcat(x[:2], x[2] * y[0], 2), y)
    direct = random_scalar_function(rng, 200).call([x, y], True)
    return ca.Function(
        "outer", [x, y], [ca.vertcat(x[3], first[0], y[1] * x[0], x[0]), ca.vertcat(first, second, *direct)]
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_gives_casadis_results_even_in_place_and_for_any_numbers(built, tmp_path, seed):
    rng = np.random.default_rng(seed)
    function = nested_function(rng)
    source = compact_source(function)
    (tmp_path / "compact.c").write_text(
        f"#include <math.h>\n#include <string.h>\n{source.text}\n"
        "void evaluate(double *x, const double *y, double *z, double *work) {\n"
        f"    const double *const in[] = {{x, y}};\n    double *const out[] = {{x, z}};\n"
        f"    {source.entry}(in, out, work);\n}}\n"
    )
    library = ctypes.CDLL(built(tmp_path, "compact.c", "-shared", "-fPIC"))
    finite = 0
    for _ in range(50):
        given = np.where(rng.random(7) < 0.1, rng.choice(SPECIAL, 7), rng.random(7))
        expected = ca.vertcat(*function(given[:4], given[4:])).full().ravel()
        x, y, z = given[:4].copy(), given[4:].copy(), np.full(function.nnz_out(1), 123.0)
        work = np.full(source.work_size + 100, 456.0)
        library.evaluate(*(array.ctypes for array in (x, y, z, work)))
        np.testing.assert_allclose(np.concatenate([x, z]), expected, rtol=1e-12)
        assert (work[source.work_size :] == 456).all()
        finite += np.isfinite(expected).mean() / 50
    assert finite > 0.5


def test_blocks_share_memory_only_if_they_are_not_needed_at_the_same_time():
    rng = np.random.default_rng(0)
    blocks = [Block(int(size)) for size in rng.choice([1, 1, 1, 2, 7, 40], 300)]
    spans = {block: (start, start + rng.integers(30)) for start, block in enumerate(blocks)}
    offsets = offsets_of([block for block in blocks if time in spans[block]] for time in range(330))
    busiest = 0
    for time in range(330):
        live = [block for block in blocks if spans[block][0] <= time <= spans[block][1]]
        places = [offsets[block] + position for block in live for position in range(block.size)]
        assert len(set(places)) == len(places)
        busiest = max(busiest, len(places))
    assert max(offsets[block] + block.size for block in blocks) < 1.3 * busiest
