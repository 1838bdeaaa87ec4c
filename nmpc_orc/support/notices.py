"""Notices of trouble with the set-up that is not an error, such as a missing compiler.

A study collects them, from its workers too, and adds them to its notes.
"""

_pending: dict[str, None] = {}


def give_notice(text: str) -> None:
    """Keep a notice until it is taken. The same text is kept only once."""
    _pending[text] = None


def take_notices() -> list[str]:
    """Return the pending notices in the order in which they were given, and forget them."""
    taken = list(_pending)
    _pending.clear()
    return taken
