"""How a study reports its progress. This base class says nothing."""


class Progress:
    def expect(self, tasks: int) -> None:
        """So many more tasks are about to start."""

    def advance(self, index: int, label: str, share: float | None) -> None:
        """A running task has done this share, if that is known. Called from other threads."""

    def finish(self, index: int, label: str) -> None:
        pass

    def note(self, text: str) -> None:
        """Something that the user should know now."""

    def close(self) -> None:
        pass
