"""The C text: the tables, the loop that runs them, and a C function for each CasADi function.

The text is C99 and also C++. All of its names are static. It needs <math.h> and <string.h>, and its stack is small and
bounded, since no function calls itself.
"""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca

from nmpc_orc.codegen.compact.data_flow import Block, Constant, Entry, data_flow
from nmpc_orc.codegen.compact.statements import CallStatement, Index, Pointer, TableStatement, statements_of
from nmpc_orc.codegen.compact.work_space import offsets_of

_PARAMETERS = "const double *const *in, double *const *out, double *w"
_LINE = re.compile(r"(\S.{0,114}(?:,|$)) ?")
"""This matches as many entries of an initialiser as fit into a line."""
_LOOP = """\
static void copy(double *to, const double *from, size_t count) {{ memcpy(to, from, count * sizeof *to); }}

static void fill(double *to, double value, size_t count) {{ while (count--) *to++ = value; }}

/* Runs `count` statements, from number `first` on. Their indices follow one another from `i` on. */
static void run(long first, long count, const {index_type} *i, {parameters}) {{
    const {kind_type} *kind = STATEMENTS + first, *const end = kind + count;
    double x = 0;
    (void)x, (void)in, (void)out, (void)copy, (void)fill;
    while (kind != end) switch (*kind++) {{
{cases}
    }}
}}
"""


class CompactSource(NamedTuple):
    text: str
    entry: str
    """The name of the C function (arguments, results, work space). A result may share an argument's memory."""
    work_size: int
    """The number of doubles in that work space."""


class _CFunction(NamedTuple):
    name: str
    work_size: int


def compact_source(function: ca.Function) -> CompactSource:
    """Return the C of an SX or MX function, and of all that it calls.

    A function from `ca.Function.jit` stands for hand-written C. If it is called f, the text calls `f_body` with a
    pointer to each argument and to each result, and that must be defined before the text.
    """
    writer = _SourceWriter()
    entry = writer.defined(function, is_in_place=True)
    return CompactSource(writer.text(), *entry)


def c_numbers(values: Iterable[float]) -> str:
    """Return the values as the entries of a C initialiser, without any rounding."""
    return _wrapped(repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN") for value in values)


class _SourceWriter:
    """Collects the tables and the C functions."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, int], int] = {}
        """The number of each different statement, by its text and the count of its indices."""
        self._statements: list[int] = []
        self._indices: list[int] = []
        self._numbers: list[Constant] = []
        self._number_places: dict[tuple[Constant, ...], int] = {}
        self._table_places: dict[tuple[tuple[int, ...], ...], tuple[int, int]] = {}
        self._functions: dict[int, tuple[ca.Function, _CFunction]] = {}
        """Each function by its address. It is kept here, so that no other function can get that address."""
        self._names: dict[str, str] = {}
        """The name of each C function by its body, so that equal ones are written once."""

    def defined(self, function: ca.Function, is_in_place: bool = False) -> _CFunction:
        """Return the C function of a CasADi function, and write it unless that has been done."""
        if hash(function) not in self._functions:
            body, work_size = self._body(function, is_in_place)
            name = self._names.setdefault(body, f"{function.name()}_{len(self._names)}")
            self._functions[hash(function)] = function, _CFunction(name, work_size)
        return self._functions[hash(function)][1]

    def text(self) -> str:
        """Return the tables, the loop and the functions. Each table ends on a spare 0, since C has no empty array."""
        kind_type, index_type = _unsigned_type(self._statements), _unsigned_type(self._indices)
        cases = "\n".join(
            f"    case {kind}: {text}; i += {count}; break;" for (text, count), kind in self._kinds.items()
        )
        numbers = c_numbers([*(float(constant.text) for constant in self._numbers), 0])
        functions = (
            f"static void {name}({_PARAMETERS}) {{\n    (void)in, (void)out, (void)w;\n{body}}}\n"
            for body, name in self._names.items()
        )
        parts = [
            f"static const double NUMBERS[] = {{\n    {numbers}\n}};\n",
            f"static const {kind_type} STATEMENTS[] = {{\n    {_wrapped([*self._statements, 0])}\n}};\n",
            f"static const {index_type} INDICES[] = {{\n    {_wrapped([*self._indices, 0])}\n}};\n",
            _LOOP.format(kind_type=kind_type, index_type=index_type, parameters=_PARAMETERS, cases=cases),
        ]
        return "\n".join([*parts, *functions])

    def _body(self, function: ca.Function, is_in_place: bool) -> tuple[str, int]:
        """Return the body of the function's C, and the size of its work space."""
        if function.class_name() == "JitFunction":
            pointers = [f"in[{number}]" for number in range(function.n_in())]
            pointers += [f"out[{number}]" for number in range(function.n_out())]
            return f"    {function.name()}_body({', '.join(pointers)});\n", 0
        if function.class_name() == "Switch":
            return self._switch(function.info())
        if function.class_name() == "Map":
            function = function.wrap()
        statements = statements_of(
            data_flow(function), lambda callee: self.defined(callee).work_size, is_in_place
        )
        offsets = offsets_of(statement.blocks for statement in statements)
        lines = []
        for is_call, group in itertools.groupby(statements, lambda item: isinstance(item, CallStatement)):
            members: list = list(group)
            lines += (
                [self._call(call, offsets) for call in members] if is_call else [self._run(members, offsets)]
            )
        return "".join(lines), max((offset + block.size for block, offset in offsets.items()), default=0)

    def _switch(self, info: dict) -> tuple[str, int]:
        """Return the body and the work size of a function from `ca.Function.if_else`."""
        assert not (info["project_in"] or info["project_out"]), "both cases must have the same sparsity"
        then, otherwise = map(self.defined, [info["f_def"], *info["f"]])
        body = (
            f"    if (*in[0] != 0) {then.name}(in + 1, out, w);\n    else {otherwise.name}(in + 1, out, w);\n"
        )
        return body, max(then.work_size, otherwise.work_size)

    def _run(self, statements: list[TableStatement], offsets: dict[Block, int]) -> str:
        """Add the statements to the tables, unless they are there already. Return the line of C that runs them."""
        kinds = tuple(
            self._kinds.setdefault((text, len(indices)), len(self._kinds)) for text, indices in statements
        )
        indices = tuple(
            self._index(index, offsets) for statement in statements for index in statement.indices
        )
        if (kinds, indices) not in self._table_places:
            self._table_places[kinds, indices] = len(self._statements), len(self._indices)
            self._statements += kinds
            self._indices += indices
        first, first_index = self._table_places[kinds, indices]
        return f"    run({first}, {len(kinds)}, INDICES + {first_index}, in, out, w);\n"

    def _call(self, call: CallStatement, offsets: dict[Block, int]) -> str:
        """Return the C of a call, in a loop if it is repeated."""

        def listed(pointers: list[tuple[Pointer, int]]) -> str:
            return ", ".join(
                self._pointer(start, offsets) + (f" + {stride} * k" if stride and call.rounds > 1 else "")
                for start, stride in pointers
            )

        loop = f"for (long k = 0; k < {call.rounds}; k++) " if call.rounds > 1 else ""
        return (
            f"    {loop}{{\n"
            f"        const double *const given[] = {{{listed(call.arguments) or 'w'}}};\n"
            f"        double *const results[] = {{{listed(call.results)}}};\n"
            f"        {self.defined(call.function).name}(given, results, {self._pointer(call.work, offsets)});\n"
            "    }\n"
        )

    def _pointer(self, pointer: Pointer, offsets: dict[Block, int]) -> str:
        if isinstance(pointer, str):
            return pointer
        if isinstance(pointer, Entry):
            return f"w + {self._index(pointer, offsets)}"
        return f"NUMBERS + {self._place_of(pointer)}"

    def _index(self, index: Index, offsets: dict[Block, int]) -> int:
        if isinstance(index, Entry):
            return offsets[index.block] + index.position
        return self._place_of((index,)) if isinstance(index, Constant) else index

    def _place_of(self, row: tuple[Constant, ...]) -> int:
        """Return where a row of constants starts in their table. Add it if it is not there."""
        if row not in self._number_places:
            self._number_places[row] = len(self._numbers)
            for constant in row:
                self._number_places.setdefault((constant,), len(self._numbers))
                self._numbers.append(constant)
        return self._number_places[row]


def _unsigned_type(values: list[int]) -> str:
    """Return the smallest type of C that is sure to hold the values."""
    largest = max(values, default=0)
    return "unsigned char" if largest < 2**8 else "unsigned short" if largest < 2**16 else "unsigned long"


def _wrapped(entries: Iterable[object]) -> str:
    """Join the entries of an initialiser into indented lines."""
    return "\n    ".join(_LINE.findall(", ".join(map(str, entries))))
