"""Handling what a user's code prints or raises, and pointing at the user's own line when it fails."""

import contextlib
import sys
import traceback
from collections.abc import Iterable, Iterator

from nmpc_orc.loading.dependencies import LIBRARIES, PACKAGE
from nmpc_orc.support.errors import InputError


@contextlib.contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Send what is printed to stderr, so that it stays visible and stdout stays clean for --json."""
    with contextlib.redirect_stdout(sys.__stderr__), contextlib.redirect_stderr(sys.__stderr__):
        yield


@contextlib.contextmanager
def importing(what: str) -> Iterator[None]:
    """Turn any error in importing a user's code into an `InputError` that names the code as `what`."""
    try:
        with prints_to_stderr():
            yield
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} could not be loaded: {describe(error)}") from None


def describe(error: BaseException) -> str:
    """The error's type and message, followed by the user's line that led to it."""
    return f"{type(error).__name__}: {error}{location(traceback.extract_tb(error.__traceback__))}"


def location(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost line that is the user's own, as ' (at file, line n: code)'. It is empty if there is none."""
    outside = [frame for frame in frames if not frame.filename.startswith((PACKAGE, "<frozen"))]
    users_frames = [frame for frame in outside if not frame.filename.startswith(LIBRARIES)]
    if not users_frames:  # An installed controller lives among the libraries, so look for its methods there.
        users_frames = [frame for frame in outside if frame.name in ("step", "reset")]
    if not users_frames:
        return ""
    frame = users_frames[-1]
    code = f": {frame.line}" if frame.line else ""
    return f" (at {frame.filename}, line {frame.lineno}{code})"
