"""C source of a CasADi function, rearranged so that it compiles or runs faster, and gives no warning."""

import re

import casadi as ca

DEFINITION = re.compile(r"(?ms)^static int (casadi_f\d+)(\([^\n]*\{\n)(.*?)^\}$")
VARIABLE, _TARGET = re.compile(r"\ba(\d+)\b"), re.compile(r"  a(\d+) ?=")
DECLARATION = "  casadi_real a"
_PIECE = 400  # statements


def c_source(function: ca.Function, **options: object) -> str:
    def tidied(name: str, signature: str, body: str) -> str:
        head = f"static int {name}{signature}  (void)arg, (void)res, (void)iw, (void)w, (void)mem;\n"
        if body.count("\n") < 2 * _PIECE or not body.startswith(DECLARATION):
            return f"{head}{body}}}"
        return in_pieces(name, head, statements_of(body), "casadi_real")

    return DEFINITION.sub(lambda found: tidied(*found.groups()), generated(function, **options))


def generated(function: ca.Function, **options: object) -> str:
    generator = ca.CodeGenerator("generated.c", {"static_aux": True, "inline_aux": True, **options})
    generator.add(function)
    # The same as libm's, also for NaN, without a call into it.
    source = generator.dump().replace("return fmax(x, y);", "return x > y || y != y ? x : y;")
    return source.replace("return fmin(x, y);", "return x < y || y != y ? x : y;")


def statements_of(body: str) -> list[str]:
    return [line for line in body.splitlines()[:-1] if not line.startswith(DECLARATION)]


def parameters_for(kind: str) -> str:
    return f"const {kind}** arg, {kind}** res, casadi_int* iw, {kind}* w"


def in_pieces(name: str, head: str, lines: list[str], kind: str) -> str:
    """Allocating registers for one long function takes a compiler many times as long as for its pieces."""
    arguments = f"{parameters_for(kind)}, {kind}* kept"
    pieces, needed = dict[str, str](), set[str]()
    for start in reversed(range(0, len(lines), _PIECE)):
        pieces[f"{name}_{start}"] = _piece(lines[start : start + _PIECE], needed, kind)
    size = 1 + max(int(target[1]) for target in map(_TARGET.match, lines) if target)
    # Called through a table, so that no compiler joins them again.
    return (
        "".join(
            f"static int {own}({arguments}) {{\n{text}  return 0;\n}}\n\n" for own, text in pieces.items()
        )
        + f"{head}  static int (*const pieces[])({arguments}) = {{\n    "
        + ",\n    ".join(reversed(pieces))
        + f"\n  }};\n  {kind} kept[{size}];\n  volatile int next;\n"
        + f"  for (next = 0; next < {len(pieces)}; next++) if (pieces[next](arg, res, iw, w, kept)) return 1;\n"
        + "  return 0;\n}"
    )


def _piece(lines: list[str], needed: set[str], kind: str) -> str:
    """Values pass between pieces in `kept`. `needed` has those that later pieces read, and is updated."""
    written, taken, statements = dict[str, int](), set[str](), []

    def read(found: re.Match[str]) -> str:
        if found[1] in written:
            return found[0]
        taken.add(found[1])
        return f"kept[{int(found[1])}]"

    for index, line in enumerate(lines):
        target = _TARGET.match(line)
        end = target.end() if target else 0
        statements.append(line[:end] + VARIABLE.sub(read, line[end:]))
        if target:
            written[target[1]] = index
    for number in needed & written.keys():
        statements[written[number]] += f" kept[{int(number)}]=a{number};"
    needed.difference_update(written)
    needed.update(taken)
    declared = f"  {kind} {', '.join(f'a{number}' for number in written)};\n" if written else ""
    return (
        f"{declared}  (void)arg, (void)res, (void)iw, (void)w, (void)kept;\n" + "\n".join(statements) + "\n"
    )
