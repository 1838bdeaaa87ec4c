"""CasADi functions compiled to machine code, cached by content, and called without conversions.

Each function becomes a shared library in the cache folder. Where there is no working compiler, the caller gets an
uncompiled function with the same results, and the user gets a notice.
"""

import contextlib
import functools
import math
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from nmpc_orc.codegen.c_lanes import c_source_in_lanes, in_lanes
from nmpc_orc.codegen.c_source import c_source
from nmpc_orc.codegen.compiler import compile_library, vector_flags
from nmpc_orc.support.cache import cache_folder, cached, mark_used, store_entry
from nmpc_orc.support.digests import digest, file_digest, source_digest
from nmpc_orc.support.files import locked
from nmpc_orc.support.notices import give_notice

T = TypeVar("T")
_SUFFIX = ".dll" if os.name == "nt" else ".so"
_HAND_WRITTEN_FLAGS = ("-O3",)
_GENERATED_FLAGS = ("-Og",)
"""On generated code, higher levels of optimisation compile twice as slowly and run no faster."""
_VECTORISED_FLAGS = (*_GENERATED_FLAGS, "-fexpensive-optimizations")
"""Only with this flag does GCC clear the wide registers before a call. Some processors are slow in libm otherwise."""


@dataclass
class Linkage:
    """A record of the compiled functions that were asked for within a `linking` block."""

    as_source: bool
    libraries: list[Path | None] = field(default_factory=list)
    """The library of each function. None stands for a function that could not be compiled."""
    sources: dict[str, tuple[ca.Function, Sequence[str]]] = field(default_factory=dict)
    """With `as_source`, this holds each function and its hand-written C headers, by its key."""

    @property
    def hand_written(self) -> str:
        """The text of those headers. One that several functions share is there once."""
        return "".join(dict.fromkeys(header for _, headers in self.sources.values() for header in headers))


_casadi_lock = threading.RLock()
"""Threads may compile side by side, but only one at a time may use CasADi."""
_linkages: list[Linkage] = []
"""The records of the open `linking` blocks, with the innermost last."""
_loaded: dict[Path, tuple[ca.Function, Path | None]] = {}
"""Each function that this process has loaded, with its library."""
_linked: dict[str, tuple[Any, list[Path | None]]] = {}
"""Each result of `linked_once` in this process, with the libraries that it calls."""


@contextlib.contextmanager
def linking(as_source: bool = False) -> Iterator[Linkage]:
    """Record the compiled functions that are asked for within the block.

    With `as_source`, they are left uncompiled, so that one C file can be generated from whatever calls them.
    """
    _linkages.append(Linkage(as_source))
    try:
        yield _linkages[-1]
    finally:
        _linkages.pop()


def is_source_wanted() -> bool:
    """Return whether the innermost `linking` block leaves functions uncompiled."""
    return bool(_linkages) and _linkages[-1].as_source


def compiled(function: ca.Function) -> ca.Function:
    """Return the function as machine code. If it cannot be compiled, return it as it is, with a notice."""
    return compiled_on_demand(function.name(), function.serialize(), lambda: function)


def compiled_on_demand(
    name: str,
    key: object,
    make: Callable[[], ca.Function],
    headers: Sequence[str] = (),
    stand_in: Callable[[], ca.Function] | None = None,
) -> ca.Function:
    """Return `compiled(make())`, but call `make` only if the cache has no library under this name and key.

    The key must hold all that the function depends on. A function that calls the hand-written C of `headers` cannot
    run uncompiled, so it needs a `stand_in`, which makes its replacement for where there is no compiler.
    """
    if is_source_wanted():
        sources = _linkages[-1].sources
        key = digest(name, key)
        sources[key] = sources.get(key) or (make(), headers)
        return sources[key][0]
    header = "".join(headers)
    flags = _HAND_WRITTEN_FLAGS if header else _GENERATED_FLAGS
    return _loaded_once(name, (key, header), lambda: header + c_source(make()), flags, stand_in or make)


def compiled_map(name: str, key: object, make: Callable[[], ca.Function], count: int) -> ca.Function:
    """Return the equivalent of `compiled_on_demand(...).map(count)` for an SX function, with vector instructions.

    Each lane of a vector register does one of the `count` evaluations. All of them share the last argument.
    """
    if is_source_wanted():
        return compiled_on_demand(name, key, make).map(count)
    lanes = 4 if vector_flags() else 2
    wide = _loaded_once(
        f"map{lanes}_{name}",
        key,
        lambda: c_source_in_lanes(make(), lanes),
        _VECTORISED_FLAGS,
        lambda: in_lanes(make(), lanes),
    )
    groups = math.ceil(count / lanes)
    last = wide.n_in() - 1
    widths = [wide.size2_in(index) // lanes for index in range(last)]
    arguments = [ca.MX.sym("each", wide.size1_in(index), width * count) for index, width in enumerate(widths)]
    # The spare lanes of the last group repeat the last evaluation, and their results are dropped.
    padded = [
        ca.horzcat(argument, *[argument[:, -width:]] * (groups * lanes - count))
        for argument, width in zip(arguments, widths, strict=True)
    ]
    shared = wide.mx_in(last)
    results = [
        ca.horzsplit(result, [0, result.size2() // (groups * lanes) * count, result.size2()])[0]
        for result in wide.map(groups).call([*padded, shared])
    ]
    return ca.Function(name, [*arguments, shared], results, {"always_inline": True})


def _loaded_once(
    name: str,
    key: object,
    source: Callable[[], str],
    flags: tuple[str, ...],
    stand_in: Callable[[], ca.Function],
) -> ca.Function:
    """Return the function from this process's memory, or else from the cache, or else by compiling `source()`.

    If all of that fails, return `stand_in()`.
    """
    stem = cache_folder() / "code" / f"{name}-{digest(key, flags, _platform_key())}"
    if stem not in _loaded:
        found: tuple[ca.Function, Path | None] | None = _stored(name, stem)
        if not found:
            with locked(stem.with_suffix(".lock")):  # Parallel runs then compile it only once.
                if not (found := _stored(name, stem)):
                    with _casadi_lock:
                        text = source()
                    found = _build(name, text, stem, (*flags, *vector_flags()))
        with _casadi_lock:
            _loaded[stem] = found or (stand_in(), None)
    _record_libraries([_loaded[stem][1]])
    return _loaded[stem][0]


def linked_once(kind: str, key: object, make: Callable[[], T]) -> T:
    """Return `make()` from the cache, for a value that calls compiled functions.

    Such a value refers to their libraries by path. So it is made again if one of them is missing or damaged, and also
    after any change to the package's source. It is not stored if a function could not be compiled.
    """
    if is_source_wanted():
        return compiled_on_demand(kind, key, make)

    made: list[T] = []

    def make_entry() -> tuple[list[Path | None], bytes]:
        with linking() as linkage:
            made.append(make())
        return linkage.libraries, pickle.dumps(made[0]) if all(linkage.libraries) else b""

    key = digest(kind, key, source_digest(), _platform_key(), str(cache_folder()))
    if key not in _linked:
        libraries, content = cached(kind, key, make_entry, keep=lambda entry: all(entry[0]))
        if not made and all(library and _is_intact(library) for library in libraries):
            with contextlib.suppress(RuntimeError):
                made.append(pickle.loads(content))
        if not made:
            libraries, _ = make_entry()
        _linked[key] = made[0], libraries
    _record_libraries(_linked[key][1])
    return _linked[key][0]


def _record_libraries(libraries: list[Path | None]) -> None:
    """Add the libraries to the record of every open `linking` block."""
    for linkage in _linkages:
        linkage.libraries += libraries


@functools.cache
def _platform_key() -> tuple[str | None, ...]:
    """Return what every library depends on, apart from its own function."""
    return (
        ca.__version__,
        platform.system(),
        platform.machine(),
        source_digest("codegen"),
        *vector_flags(),
    )


def _is_intact(library: Path) -> bool:
    """Check a library against the hash that ends its name, since loading a truncated one would kill the process."""
    return mark_used(library).stem.endswith(f"-{file_digest(library)}")


def _external(name: str, library: Path) -> ca.Function:
    with _casadi_lock:
        return ca.external(name, str(library))


def _stored(name: str, stem: Path) -> tuple[ca.Function, Path] | None:
    """Load the function from the cache, if an intact library of it is there."""
    with contextlib.suppress(OSError, RuntimeError):
        for library in filter(_is_intact, stem.parent.glob(f"{stem.name}-*{_SUFFIX}")):
            return _external(name, library), library
    return None


def _build(
    name: str, text: str, stem: Path, flags: tuple[str, ...]
) -> tuple[ca.Function, Path | None] | None:
    """Compile the text, and load the function. Return it with its library in the cache, if it could be stored there."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source = Path(folder, "source.c")
            library = Path(folder, stem.name + _SUFFIX)
            source.write_text(text)
            if not compile_library(source, library, *flags):
                return None
            store_entry(stem.with_name(f"{stem.name}-{file_digest(library)}{_SUFFIX}"), library.read_bytes())
            return _stored(name, stem) or (_external(name, library), None)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", "the library does not load")
        give_notice(f"Compiling failed ({cause}), so the model and rti run uncompiled, and slower.")
        return None


class BufferedCall:
    """A function bound to NumPy arrays, which skips CasADi's costly argument conversion.

    Fill `inputs[name]`, call, and read `outputs[name]`. A matrix appears transposed, since CasADi stores it by columns.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()
        self.inputs = {name: _array(function.sparsity_in(name)) for name in function.name_in()}
        self.outputs = {name: _array(function.sparsity_out(name)) for name in function.name_out()}
        for index, array in enumerate(self.inputs.values()):
            if array.size:
                self._buffer.set_arg(index, array.reshape(-1).data)
        for index, array in enumerate(self.outputs.values()):
            if array.size:
                self._buffer.set_res(index, array.reshape(-1).data)

    def __call__(self, **arguments: object) -> dict[str, np.ndarray]:
        """Return the outputs, which the next call overwrites. Inputs that are not given keep their values."""
        for name, value in arguments.items():
            self.inputs[name][...] = value
        self._run()
        if self._buffer.ret():
            raise RuntimeError("the evaluation failed")
        return self.outputs

    def __deepcopy__(self, _: object) -> "BufferedCall":
        twin = BufferedCall(self._function)
        for name, values in self.inputs.items():
            twin.inputs[name][...] = values
        return twin

    def stats(self) -> dict:
        """Return CasADi's statistics of the last call."""
        return self._buffer.stats()


def _array(sparsity: ca.Sparsity) -> np.ndarray:
    """Return the buffer for an argument or a result. It is flat, unless that is a dense matrix."""
    is_matrix = sparsity.is_dense() and sparsity.size2() > 1
    return np.zeros((sparsity.size2(), sparsity.size1()) if is_matrix else sparsity.nnz())


def evaluate_rows(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Evaluate a function of vectors on each row of its arguments. A 1-D argument serves every row."""
    count = max(len(array) for array in arguments if array.ndim == 2)
    named = dict(zip(function.name_in(), arguments, strict=True))
    call = over_rows(function, count, **{name: array for name, array in named.items() if array.ndim == 1})
    results = call(**{name: array.reshape(call.inputs[name].shape) for name, array in named.items()})
    return [output.reshape(count, -1) for output in results.values()]


def over_rows(function: ca.Function, count: int, **shared: np.ndarray) -> BufferedCall:
    """Return a call that evaluates a function of vectors on `count` rows. The `shared` arguments serve every row."""
    call = BufferedCall(
        function.map(count, [name in shared for name in function.name_in()], [False] * function.n_out())
    )
    for name, values in shared.items():
        call.inputs[name][:] = values
    return call
