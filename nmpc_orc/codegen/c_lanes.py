"""C source that evaluates an SX function on several sets of arguments at once, with vector (SIMD) instructions.

Each variable of CasADi's scalar code becomes a vector with one lane for each evaluation, through the vector extension
of GCC and Clang. An arithmetic operation is then one instruction for all lanes. Any other is repeated for each lane.
"""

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

# These match the statements that do plain arithmetic, that read an argument, and that write a result.
_ARITHMETIC = re.compile(r"  a\d+=\((a\d+[-+*/]|-)a\d+\);")
_READ = re.compile(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\] : 0")
_WRITE = re.compile(r"  if \(res\[(\d+)\]!=0\) res\[\d+\]\[(\d+)\]=(a\d+);")


def in_lanes(function: ca.Function, lanes: int) -> ca.Function:
    """Return the function mapped over the lanes, which share its last argument."""
    mapped = function.map(lanes)
    symbols = [*mapped.mx_in()[:-1], function.mx_in()[-1]]
    return ca.Function(mapped.name(), symbols, mapped.call(symbols))


def c_source_in_lanes(function: ca.Function, lanes: int) -> str:
    """Return the C source of `in_lanes(function, lanes)`. Its caller must pass every argument and take every result.

    The entry point gathers the arguments into one array of vectors, runs the vectorised statements on that, and
    scatters the results.
    """
    sizes = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
    starts = [0, *itertools.accumulate(sizes)]  # Each argument and each result starts there in the array.
    inputs = function.n_in()

    def vectorised(line: str) -> str:
        if _ARITHMETIC.fullmatch(line):
            return line
        if write := _WRITE.fullmatch(line):
            return f"  w[{starts[inputs + int(write[1])] + int(write[2])}]={write[3]};"
        target, _, value = line.removesuffix(";").partition("=")
        if read := _READ.fullmatch(value):
            return f"{target}=w[{starts[int(read[1])] + int(read[2])}];"
        per_lane = (VARIABLE.sub(rf"\g<0>[{lane}]", value) for lane in range(lanes))
        return f"{target}=(casadi_lanes){{{', '.join(per_lane)}}};"

    # Arguments and results are moved in loops. A statement for each number makes the code a third longer, and slower.
    def gather(index: int) -> str:
        size = sizes[index]
        stride = size if index < inputs - 1 else 0  # The lanes share the last argument.
        per_lane = (f"arg[{index}][i+{lane * stride}]" for lane in range(lanes))
        return f"  for (i=0; i<{size}; i++) all[{starts[index]}+i]=(casadi_lanes){{{', '.join(per_lane)}}};\n"

    def scatter(index: int) -> str:
        size = sizes[inputs + index]
        start = starts[inputs + index]
        per_lane = (f"to[i+{lane * size}]=all[{start}+i][{lane}];" for lane in range(lanes))
        return f"  for (i=0, to=res[{index}]; i<{size}; i++) {{ {' '.join(per_lane)} }}\n"

    def replaced(found: re.Match[str]) -> str:
        """Return what takes the place of one of CasADi's C functions, of which casadi_f0 is the entry point."""
        name, signature, body = found.groups()
        if name == "casadi_f0":
            return (
                f"static int {name}{signature}  casadi_lanes all[{starts[-1]}];\n  casadi_real *to;\n  int i;\n"
                + "".join(map(gather, range(inputs)))
                + "  if (casadi_widened(0, 0, iw, all)) return 1;\n"
                + "".join(map(scatter, range(function.n_out())))
                + "  return 0;\n}"
            )
        if not body.startswith(DECLARATION):  # This is CasADi's own loop over the lanes.
            return ""
        head = f"static int casadi_widened({parameters_for('casadi_lanes')}) {{\n"
        typedef = f"typedef double casadi_lanes __attribute__((vector_size({8 * lanes})));\n"
        return typedef + in_pieces(name, head, list(map(vectorised, statements_of(body))), "casadi_lanes")

    return DEFINITION.sub(replaced, generated(in_lanes(function, lanes)))
