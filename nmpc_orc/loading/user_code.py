"""A user's code, which is a controller or a plant, in a form that can be sent to a worker process.

| The user gives     | What is sent         | The digest covers                           |
|--------------------|----------------------|---------------------------------------------|
| `file.py:Class`    | The file's text      | That text                                   |
| A class or object  | Its pickle           | Its code and attributes (see `identity.py`) |
| An FMU             | The archive's bytes  | Those bytes                                 |
| An installed name  | The name alone       | Nothing, so it is None                      |

A worker therefore needs no access to the user's file. Other files that the code imports or reads are not in the digest:
`dependencies.py` records them while the code runs.
"""

import contextlib
import linecache
import pickle
import sys
import tokenize
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, NamedTuple, Self

from nmpc_orc.fmu.archive import Fmu, is_fmu
from nmpc_orc.loading.dependencies import LIBRARIES, PACKAGE
from nmpc_orc.loading.identity import object_digest
from nmpc_orc.loading.user_errors import importing
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError, suggestion

ENTRY_POINT_GROUP = "nmpc_orc.controllers"
"""Installed packages offer controllers under this group of entry points."""


class CodeContract(NamedTuple):
    """What a user's class must offer to serve as a controller, or as a plant, and how messages say so."""

    methods: tuple[str, ...]
    methods_in_words: str
    example_class: str
    set_up_method: str
    """The method in which the class should create whatever cannot be pickled."""


CONTROLLER_CONTRACT = CodeContract(("step",), "a method step(self, observation)", "MyController", "reset")
PLANT_CONTRACT = CodeContract(
    ("start", "step"), "the methods start(self, given) and step(self, given, step_s)", "MyPlant", "start"
)


@dataclass(frozen=True)
class UserCode:
    """A user's class, object or FMU. At most one of `text`, `pickled` and `fmu` is set."""

    reference: str
    """An FMU's path, `file.py:Class`, a class's qualified name, or the name of an installed controller."""
    contract: CodeContract
    digest: str | None = None
    """A hash of the code that is the same in every process. Stored runs are valid only for the same digest."""
    text: str | None = field(default=None, repr=False)
    pickled: bytes | None = field(default=None, repr=False)
    fmu: Fmu | None = None

    @classmethod
    def from_file(cls, reference: str, contract: CodeContract) -> Self:
        """Read an FMU or `file.py:Class`. None of its code is run."""
        if is_fmu(reference):
            fmu = Fmu.read(Path(reference))
            return cls(reference, contract, fmu.key, fmu=fmu)
        text = _read_python(reference.rpartition(":")[0])
        return cls(reference, contract, digest(text), text=text)

    @classmethod
    def from_object(cls, target: Any, contract: CodeContract, name: str) -> Self:
        """Copy a class or an object as it is now. Messages call it `name`."""
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(target)
            code_digest = object_digest(target)
        except Exception as error:
            raise InputError(
                f"{name} cannot be copied to a worker process ({error}). "
                f"Build solvers and open files in {contract.set_up_method}()."
            ) from None
        user_class = target if isinstance(target, type) else type(target)
        return cls(user_class.__qualname__, contract, code_digest, pickled=pickled)

    def imports(self) -> contextlib.AbstractContextManager[None]:
        """A context in which a user's file can import the modules in its own folder."""
        if self.text is None:
            return contextlib.nullcontext()
        return _importing_from(Path(self.reference.rpartition(":")[0]).parent)

    def load(self, name: str) -> Any:
        """Return the class, or a fresh copy of the object, and check its methods. Messages call it `name`.

        Call this within `imports()`. It does not apply to an FMU.
        """
        if self.pickled is not None:
            target = pickle.loads(self.pickled)
        elif self.text is not None:
            target = self._class_from_text(self.text)
        else:
            with importing(f"The installed controller '{self.reference}'"):
                target = installed_controllers()[self.reference].load()
        if not all(callable(getattr(target, method, None)) for method in self.contract.methods):
            raise InputError(f"{name} needs {self.contract.methods_in_words}.")
        return target

    def _class_from_text(self, text: str) -> type:
        """Run the file's text as a new module, and return the class that the reference names."""
        path, _, class_name = self.reference.rpartition(":")
        module = types.ModuleType(f"nmpc_orc_user_{digest(text, path)}")
        module.__file__ = path
        # With this entry, tracebacks show the file's lines even on a machine that does not have the file.
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        sys.modules[module.__name__] = module
        with importing(path):
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))
        if isinstance(user_class := getattr(module, class_name, None), type):
            return user_class
        defined = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__
        ]
        hint = (
            suggestion(class_name, defined)
            if defined
            else f"Define one with {self.contract.methods_in_words}."
        )
        raise InputError(f"{path} has no class '{class_name}'. {hint}")


def installed_controllers() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def _read_python(path: str) -> str:
    try:
        with tokenize.open(path) as file:
            return file.read()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path} is not in an encoding that Python reads. Save it as UTF-8.") from None


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Put a folder on the import path, and afterwards forget the modules that were imported from it.

    They must be forgotten since another user's folder may have modules with the same names.
    """
    known = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
        for name in sys.modules.keys() - known:
            file = getattr(sys.modules[name], "__file__", None) or ""
            is_users_file = file.endswith(".py") and not file.startswith((PACKAGE, *LIBRARIES))
            if is_users_file and Path(file).is_relative_to(folder):
                del sys.modules[name]
