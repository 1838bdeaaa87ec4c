"""C source of an SX function for several columns at once, with each operation as one vector instruction."""

import itertools
import re

import casadi as ca

from nmpc_orc.codegen.c_source import (
    DECLARATION,
    DEFINITION,
    VARIABLE,
    generated,
    in_pieces,
    parameters_for,
    statements_of,
)

_ARITHMETIC = re.compile(r"  a\d+=\((a\d+[-+*/]|-)a\d+\);")
_READ = re.compile(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\] : 0")
_WRITE = re.compile(r"  if \(res\[(\d+)\]!=0\) res\[\d+\]\[(\d+)\]=(a\d+);")


def in_lanes(function: ca.Function, lanes: int) -> ca.Function:
    """Its last argument serves every lane."""
    mapped = function.map(lanes)
    symbols = [*mapped.mx_in()[:-1], function.mx_in()[-1]]
    return ca.Function(mapped.name(), symbols, mapped.call(symbols))


def c_source_in_lanes(function: ca.Function, lanes: int) -> str:
    """Of `in_lanes`. No argument or result of it may be left out."""
    sizes = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
    starts, inputs = [0, *itertools.accumulate(sizes)], function.n_in()

    def widened(line: str) -> str:
        if _ARITHMETIC.fullmatch(line):
            return line
        if write := _WRITE.fullmatch(line):
            return f"  w[{starts[inputs + int(write[1])] + int(write[2])}]={write[3]};"
        target, _, value = line.removesuffix(";").partition("=")
        if read := _READ.fullmatch(value):
            return f"{target}=w[{starts[int(read[1])] + int(read[2])}];"
        each = (VARIABLE.sub(rf"\g<0>[{lane}]", value) for lane in range(lanes))
        return f"{target}=(casadi_lanes){{{', '.join(each)}}};"

    # Arguments and results are moved in loops. A statement for each number makes the code a third longer, and slower.
    def taken(index: int) -> str:
        size = sizes[index]
        each = (f"arg[{index}][i+{lane * size * (index < inputs - 1)}]" for lane in range(lanes))
        return f"  for (i=0; i<{size}; i++) all[{starts[index]}+i]=(casadi_lanes){{{', '.join(each)}}};\n"

    def given(index: int) -> str:
        size, start = sizes[inputs + index], starts[inputs + index]
        each = (f"to[i+{lane * size}]=all[{start}+i][{lane}];" for lane in range(lanes))
        return f"  for (i=0, to=res[{index}]; i<{size}; i++) {{ {' '.join(each)} }}\n"

    def replaced(found: re.Match[str]) -> str:
        name, signature, body = found.groups()
        if name == "casadi_f0":
            return (
                f"static int {name}{signature}  casadi_lanes all[{starts[-1]}];\n  casadi_real *to;\n  int i;\n"
                + "".join(map(taken, range(inputs)))
                + "  if (casadi_widened(0, 0, iw, all)) return 1;\n"
                + "".join(map(given, range(function.n_out())))
                + "  return 0;\n}"
            )
        if not body.startswith(DECLARATION):  # CasADi's own loop over the lanes
            return ""
        head = f"static int casadi_widened({parameters_for('casadi_lanes')}) {{\n"
        kind = f"typedef double casadi_lanes __attribute__((vector_size({8 * lanes})));\n"
        return kind + in_pieces(name, head, list(map(widened, statements_of(body))), "casadi_lanes")

    return DEFINITION.sub(replaced, generated(in_lanes(function, lanes)))
