"""A command's progress on the terminal, with the ranking as soon as the runs have ended."""

import contextlib
import sys

from nmpc_orc.cli import printing
from nmpc_orc.execution.progress_bars import ProgressBars
from nmpc_orc.results.study import Study


class CommandProgress(ProgressBars):
    def __init__(self, as_json: bool) -> None:
        """With `as_json`, stdout is kept for the result document."""
        super().__init__()
        self._as_json = as_json

    def runs_ended(self, study: Study) -> None:
        self.close()  # The bars would draw over the table. The next task brings them back.
        with contextlib.redirect_stdout(sys.stderr if self._as_json else sys.stdout):
            printing.print_ranking(study)
            sys.stdout.flush()
