"""Writing tables as CSV, Markdown and LaTeX. Each format is escaped, so that no name is read as markup or code."""

import csv
import io
import re
from collections.abc import Sequence

from nmpc_orc.report.tables.table import Number, Table

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    # After a line break, [ and * would be read as its options.
    | {char: "{" + char + "}" for char in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", '"': r"\textquotedbl{}"}
    | {"–": "--", "×": r"$\times$", "…": r"\dots{}"}
)


def to_csv(table: Table) -> str:
    """Return the table as CSV. Numbers are not rounded, and a missing one is an empty cell."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [[column.name for column in table.columns], *(map(_csv_cell, row) for row in table.rows)]
    )
    return text.getvalue()


def _csv_cell(cell: str) -> str:
    if isinstance(cell, Number):
        return "" if cell.value is None else f"{cell.value:.12g}"
    # The apostrophe keeps a spreadsheet from running the text as a formula.
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def to_markdown(table: Table) -> str:
    """Return the table as Markdown, with its title above and its note below."""

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(_markdown, cells))} |"

    rule = "|" + "".join(" ---: |" if column.align == "right" else " :--- |" for column in table.columns)
    lines = [f"**{_markdown(table.title)}**", "", line([column.name for column in table.columns]), rule]
    return (
        "\n".join([*lines, *map(line, table.rows), *(["", _markdown(table.note)] if table.note else [])])
        + "\n"
    )


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", _one_line(text))


def to_latex(table: Table) -> str:
    """Return the table as a bare `tabular` for LaTeX's input command. It needs the booktabs package."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    lines = [
        f"% {_one_line(table.title)}. {_one_line(table.note)}".rstrip(),
        r"\begin{tabular}{" + "".join(column.align[0] for column in table.columns) + "}",
        r"\toprule",
        line([column.name for column in table.columns]),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex(cell: str) -> str:
    if isinstance(cell, Number) and cell.startswith("-"):
        return f"$-${cell[1:]}"
    # LaTeX would join two hyphens into a dash. A null character marks where {} goes between them after escaping.
    separated = re.sub(r"-(?=-)", "-\0", _one_line(cell))
    return separated.translate(_LATEX).replace("\0", "{}")


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)
