"""The claims of `reproduce` on the terminal."""

from typing import TYPE_CHECKING

from nmpc_orc.cli.printing import print_lines, print_report_table

if TYPE_CHECKING:
    from nmpc_orc.experiments.reproduction import Reproduction


def print_claims(reproduction: "Reproduction") -> None:
    from nmpc_orc.report import paper_tables as tables

    print_report_table(tables.claims_table(reproduction, with_tests=False))
    print_report_table(tables.closed_loop_table(reproduction))
    print_lines(tables.verdict(reproduction))
    print_lines(tables.remarks(reproduction), "yellow")
    print_lines([f"Report: {reproduction.folder / 'report.html'}"])
