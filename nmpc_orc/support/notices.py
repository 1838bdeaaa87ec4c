"""Trouble with the set-up that is no error. A study takes these, from its workers too, into its notes."""

_pending: dict[str, None] = {}


def give_notice(text: str) -> None:
    _pending[text] = None


def take_notices() -> list[str]:
    taken = list(_pending)
    _pending.clear()
    return taken
