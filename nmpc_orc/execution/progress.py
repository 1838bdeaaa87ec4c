"""How a study reports its progress. This base class says nothing."""

import contextlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nmpc_orc.results.study import Study


class Progress:
    def expect(self, tasks: int) -> None:
        """So many more tasks are about to start."""

    def advance(self, index: int, label: str, share: float | None) -> None:
        """A running task has done this share, if that is known. Called from other threads."""

    def finish(self, index: int, label: str) -> None:
        pass

    def note(self, text: str) -> None:
        """Something that the user should know now."""

    def busy(self, label: str) -> contextlib.AbstractContextManager[object]:
        """Within this, the calling process is at work on something that may take some seconds."""
        return contextlib.nullcontext()

    def runs_ended(self, study: "Study") -> None:
        """The runs are ranked and saved, and a long computation of whole-drive plans is about to begin."""

    def close(self) -> None:
        pass
