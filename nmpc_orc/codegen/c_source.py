"""C source of a CasADi function, rearranged so that it compiles or runs faster.

CasADi writes an SX function as one long list of statements such as `a3=(a1*a2);`, after the declarations of those
variables. The patterns here and in `c_lanes` rely on that form.
"""

import re

import casadi as ca

DEFINITION = re.compile(r"(?ms)^static int (casadi_f\d+)(\([^\n]*\{\n)(.*?)^\}$")
"""This matches a generated C function. Its groups are the name, the rest of the first line, and the body."""
VARIABLE = re.compile(r"\ba(\d+)\b")
"""This matches a variable of an SX function. Its group is the variable's number."""
_ASSIGNMENT = re.compile(r"  a(\d+) ?=")
"""This matches the start of a statement that assigns to such a variable."""
DECLARATION = "  casadi_real a"
"""The body of an SX function starts with this."""
_PIECE_STATEMENTS = 400
"""A long function is cut into pieces of this many statements. The value is empirical."""


def c_source(function: ca.Function) -> str:
    """Return the function's C source, with each long SX function in pieces."""

    def tidied(name: str, signature: str, body: str) -> str:
        head = f"static int {name}{signature}"
        if body.count("\n") < 2 * _PIECE_STATEMENTS or not body.startswith(DECLARATION):
            return f"{head}{body}}}"
        return in_pieces(name, head, statements_of(body), "casadi_real")

    return DEFINITION.sub(lambda found: tidied(*found.groups()), generated(function))


def generated(function: ca.Function) -> str:
    """Return the source that CasADi generates, with inline comparisons in place of fmin and fmax."""
    generator = ca.CodeGenerator("generated.c", {"static_aux": True, "inline_aux": True})
    generator.add(function)
    # These give the same results as libm's functions, also for NaN, and save the call.
    source = generator.dump().replace("return fmax(x, y);", "return x > y || y != y ? x : y;")
    return source.replace("return fmin(x, y);", "return x < y || y != y ? x : y;")


def statements_of(body: str) -> list[str]:
    """Return the lines of an SX function's body, without the declarations and the final return."""
    return [line for line in body.splitlines()[:-1] if not line.startswith(DECLARATION)]


def parameters_for(c_type: str) -> str:
    """Return the parameter list of a generated function whose numbers have this type."""
    return f"const {c_type}** arg, {c_type}** res, casadi_int* iw, {c_type}* w"


def in_pieces(name: str, head: str, lines: list[str], c_type: str) -> str:
    """Return a C function that starts with `head`, and runs the statements as a series of short functions.

    A compiler takes many times as long to allocate registers for one long function as for its pieces. The pieces are
    called through a table, so that no compiler joins them again.
    """
    arguments = f"{parameters_for(c_type)}, {c_type}* kept"
    pieces: dict[str, str] = {}
    needed: set[str] = set()
    for start in reversed(range(0, len(lines), _PIECE_STATEMENTS)):
        pieces[f"{name}_{start}"] = _piece(lines[start : start + _PIECE_STATEMENTS], needed, c_type)
    size = 1 + max(int(target[1]) for target in map(_ASSIGNMENT.match, lines) if target)
    return (
        "".join(
            f"static int {piece}({arguments}) {{\n{text}  return 0;\n}}\n\n" for piece, text in pieces.items()
        )
        + f"{head}  static int (*const pieces[])({arguments}) = {{\n    "
        + ",\n    ".join(reversed(pieces))
        + f"\n  }};\n  {c_type} kept[{size}];\n  volatile int next;\n"
        + f"  for (next = 0; next < {len(pieces)}; next++) if (pieces[next](arg, res, iw, w, kept)) return 1;\n"
        + "  return 0;\n}"
    )


def _piece(lines: list[str], needed: set[str], c_type: str) -> str:
    """Return the body of one piece. Values pass from piece to piece in the C array `kept`.

    The pieces are made from last to first. `needed` holds the variables that later pieces read from `kept`, and is
    updated for the piece before this one.
    """
    written: dict[str, int] = {}  # This has the index of the last statement that assigns to each variable.
    inherited: set[str] = set()
    statements = []

    def read(found: re.Match[str]) -> str:
        if found[1] in written:
            return found[0]
        inherited.add(found[1])
        return f"kept[{int(found[1])}]"

    for index, line in enumerate(lines):
        target = _ASSIGNMENT.match(line)
        end = target.end() if target else 0
        statements.append(line[:end] + VARIABLE.sub(read, line[end:]))
        if target:
            written[target[1]] = index
    for number in needed & written.keys():
        statements[written[number]] += f" kept[{int(number)}]=a{number};"
    needed.difference_update(written)
    needed.update(inherited)
    declared = f"  {c_type} {', '.join(f'a{number}' for number in written)};\n" if written else ""
    return declared + "\n".join(statements) + "\n"
