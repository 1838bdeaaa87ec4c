"""Loading users' controller classes, and pointing at their lines when they fail."""

import contextlib
import linecache
import sys
import traceback
import types
from collections.abc import Iterable, Iterator
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from nmpc_orc.loading.dependencies import LIBRARIES, PACKAGE
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError, suggestion

ENTRY_POINT_GROUP = "nmpc_orc.controllers"


def installed_controllers() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


@contextlib.contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Users' print calls stay visible, and stdout stays clean for --json."""
    with contextlib.redirect_stdout(sys.__stderr__), contextlib.redirect_stderr(sys.__stderr__):
        yield


@contextlib.contextmanager
def beside_its_neighbours(path: str) -> Iterator[None]:
    """A file may import those in its folder. They are then forgotten, since another folder's may have their names."""
    folder, known = str(Path(path).parent), set(sys.modules)
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)
        for name in sys.modules.keys() - known:
            file = getattr(sys.modules[name], "__file__", None) or ""
            if (
                file.endswith(".py")
                and Path(file).is_relative_to(folder)
                and not file.startswith((PACKAGE, *LIBRARIES))
            ):
                del sys.modules[name]


def class_from_source(source: str, path: str, class_name: str) -> type:
    """Run a file's text as a module. The text travels with a run, so a worker needs no access to the file."""
    module = types.ModuleType(f"nmpc_orc_user_{digest(source, path)}")
    module.__file__ = path
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    sys.modules[module.__name__] = module
    with importing(path):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    if not isinstance(found := getattr(module, class_name, None), type):
        classes = [
            name for name, value in vars(module).items() if getattr(value, "__module__", 0) == module.__name__
        ]
        hint = (
            suggestion(class_name, classes)
            if classes
            else "Define one with a method step(self, observation)."
        )
        raise InputError(f"{path} has no class '{class_name}'. {hint}")
    return found


@contextlib.contextmanager
def importing(what: str) -> Iterator[None]:
    try:
        with prints_to_stderr():
            yield
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} could not be loaded: {describe(error)}") from None


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}{location(traceback.extract_tb(error.__traceback__))}"


def location(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost line that is the user's own, as ' (at file, line n: code)', or nothing."""
    outside = [frame for frame in frames if not frame.filename.startswith((PACKAGE, "<frozen"))]
    own = [frame for frame in outside if not frame.filename.startswith(LIBRARIES)]
    # An installed controller lives among the libraries: there its `step` is the best pointer.
    own = own or [frame for frame in outside if frame.name in ("step", "reset")]
    if not own:
        return ""
    frame = own[-1]
    return f" (at {frame.filename}, line {frame.lineno}{f': {frame.line}' if frame.line else ''})"
