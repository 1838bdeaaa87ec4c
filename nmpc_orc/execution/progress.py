"""The interface through which a study reports its progress."""

import contextlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nmpc_orc.results.study import Study


class Progress:
    """A receiver of progress reports. This base class ignores them all."""

    def expect(self, tasks: int) -> None:
        """Announce that this number of further tasks is about to start."""

    def advance(self, index: int, label: str, share: float | None) -> None:
        """Report the share that a running task has done, or None if it is unknown. Other threads call this."""

    def finish(self, index: int, label: str) -> None:
        """Report that a task has ended."""

    def note(self, text: str) -> None:
        """Tell the user something at once."""

    def busy(self, label: str) -> contextlib.AbstractContextManager[object]:
        """Return a context for work in the calling process that may take some seconds."""
        return contextlib.nullcontext()

    def runs_ended(self, study: "Study") -> None:
        """Report that the runs are ranked and saved, before the long computation of whole-drive plans."""

    def close(self) -> None:
        """Remove any live display."""
