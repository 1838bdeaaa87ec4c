"""CasADi functions compiled to machine code, cached by content, and called without conversions."""

import contextlib
import functools
import math
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable, Iterator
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
# On generated code, higher levels compile twice as slowly and run no faster.
_BY_HAND, _GENERATED = ("-O3",), ("-Og",)
# Only with this does GCC clear the wide registers before a call. Some processors are slow in libm otherwise.
_IN_LANES = (*_GENERATED, "-fexpensive-optimizations")


@dataclass
class Linkage:
    """What the functions that were asked for within `linking` rest on."""

    as_source: bool
    libraries: list[Path | None] = field(default_factory=list)
    """None stands for a function that could not be compiled."""
    sources: dict[str, tuple[ca.Function, str]] = field(default_factory=dict)
    """With `as_source`: each function once, with its header."""


_casadi = threading.RLock()  # threads may compile side by side, but only one at a time may use CasADi
_linkages: list[Linkage] = []
_loaded: dict[Path, tuple[ca.Function, Path | None]] = {}
_linked: dict[str, tuple[Any, list[Path | None]]] = {}


@contextlib.contextmanager
def linking(as_source: bool = False) -> Iterator[Linkage]:
    """With `as_source`, nothing is compiled, so that C can be generated from the whole."""
    _linkages.append(Linkage(as_source))
    try:
        yield _linkages[-1]
    finally:
        _linkages.pop()


def compiled(function: ca.Function) -> ca.Function:
    """The function as machine code; or unchanged, with a notice, where that cannot be had."""
    return compiled_on_demand(function.name(), function.serialize(), lambda: function)


def compiled_on_demand(
    name: str,
    key: object,
    make: Callable[[], ca.Function],
    header: str = "",
    stand_in: Callable[[], ca.Function] | None = None,
) -> ca.Function:
    """As `compiled`, for a function that is slow to make. The key must hold all that it depends on.

    One that calls the hand-written C of a `header` has a `stand_in` for where there is no compiler.
    """
    if _linkages and _linkages[-1].as_source:
        sources, key = _linkages[-1].sources, digest(name, key)
        sources[key] = sources.get(key) or (make(), header)
        return sources[key][0]
    level = _BY_HAND if header else _GENERATED
    return _loaded_once(name, (key, header), lambda: header + c_source(make()), level, stand_in or make)


def compiled_map(name: str, key: object, make: Callable[[], ca.Function], count: int) -> ca.Function:
    """As `compiled_on_demand(...).map(count)` for an SX function, but on several columns at once.

    Its last argument serves every column.
    """
    if _linkages and _linkages[-1].as_source:
        return compiled_on_demand(name, key, make).map(count)
    lanes = 4 if vector_flags() else 2
    wide = _loaded_once(
        f"map{lanes}_{name}",
        key,
        lambda: c_source_in_lanes(make(), lanes),
        _IN_LANES,
        lambda: in_lanes(make(), lanes),
    )
    groups, last = math.ceil(count / lanes), wide.n_in() - 1
    widths = [wide.size2_in(index) // lanes for index in range(last)]
    arguments = [ca.MX.sym("each", wide.size1_in(index), width * count) for index, width in enumerate(widths)]
    filled = [
        ca.horzcat(one, *[one[:, -width:]] * (groups * lanes - count))
        for one, width in zip(arguments, widths, strict=True)
    ]
    shared = wide.mx_in(last)
    results = [
        ca.horzsplit(one, [0, one.size2() // (groups * lanes) * count, one.size2()])[0]
        for one in wide.map(groups).call([*filled, shared])
    ]
    return ca.Function(name, [*arguments, shared], results, {"always_inline": True})


def _loaded_once(
    name: str,
    key: object,
    source: Callable[[], str],
    level: tuple[str, ...],
    stand_in: Callable[[], ca.Function],
) -> ca.Function:
    stem = cache_folder() / "code" / f"{name}-{digest(key, level, _machine())}"
    if stem not in _loaded:
        found: tuple[ca.Function, Path | None] | None = _stored(name, stem)
        if not found:
            with locked(stem.with_suffix(".lock")):  # so that parallel runs compile it once
                if not (found := _stored(name, stem)):
                    with _casadi:
                        text = source()
                    found = _build(name, text, stem, (*level, *vector_flags()))
        with _casadi:
            _loaded[stem] = found or (stand_in(), None)
    _note([_loaded[stem][1]])
    return _loaded[stem][0]


def linked_once(kind: str, key: object, make: Callable[[], T]) -> T:
    """As `cached`, for what holds compiled functions. It lasts as long as their libraries, and this source."""
    if _linkages and _linkages[-1].as_source:
        return compiled_on_demand(kind, key, make)

    made: list[T] = []

    def linked() -> tuple[list[Path | None], bytes]:
        with linking() as linkage:
            made.append(make())
        return linkage.libraries, pickle.dumps(made[0]) if all(linkage.libraries) else b""

    key = digest(kind, key, source_digest(), _machine(), str(cache_folder()))
    if key not in _linked:
        libraries, content = cached(kind, key, linked, keep=lambda entry: all(entry[0]))
        if not made and all(one and _is_whole(one) for one in libraries):
            with contextlib.suppress(RuntimeError):
                made.append(pickle.loads(content))
        if not made:
            libraries, _ = linked()
        _linked[key] = made[0], libraries
    _note(_linked[key][1])
    return _linked[key][0]


def _note(libraries: list[Path | None]) -> None:
    for linkage in _linkages:
        linkage.libraries += libraries


@functools.cache
def _machine() -> tuple[str | None, ...]:
    return (
        ca.__version__,
        platform.system(),
        platform.machine(),
        source_digest("codegen"),
        *vector_flags(),
    )


def _is_whole(library: Path) -> bool:
    """A library's name ends in the hash of its content, since loading a truncated one would kill the process."""
    return mark_used(library).stem.endswith(f"-{file_digest(library)}")


def _external(name: str, library: Path) -> ca.Function:
    with _casadi:
        return ca.external(name, str(library))


def _stored(name: str, stem: Path) -> tuple[ca.Function, Path] | None:
    with contextlib.suppress(OSError, RuntimeError):
        for library in filter(_is_whole, stem.parent.glob(f"{stem.name}-*{_SUFFIX}")):
            return _external(name, library), library
    return None


def _build(
    name: str, text: str, stem: Path, flags: tuple[str, ...]
) -> tuple[ca.Function, Path | None] | None:
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source, library = Path(folder, "source.c"), Path(folder, stem.name + _SUFFIX)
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

    Fill `inputs[name]`, call, and read `outputs[name]`. A matrix appears transposed: one row a column.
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
        """The outputs, which the next call overwrites. Inputs that are not given keep their values."""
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
        return self._buffer.stats()


def _array(sparsity: ca.Sparsity) -> np.ndarray:
    is_matrix = sparsity.is_dense() and sparsity.size2() > 1
    return np.zeros((sparsity.size2(), sparsity.size1()) if is_matrix else sparsity.nnz())


def evaluate_rows(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Evaluate a function of vectors on each row of its arguments. A 1-D argument serves every row."""
    count, named = (
        max(len(one) for one in arguments if one.ndim == 2),
        dict(zip(function.name_in(), arguments, strict=True)),
    )
    call = over_rows(function, count, **{name: one for name, one in named.items() if one.ndim == 1})
    results = call(**{name: one.reshape(call.inputs[name].shape) for name, one in named.items()})
    return [output.reshape(count, -1) for output in results.values()]


def over_rows(function: ca.Function, count: int, **shared: np.ndarray) -> BufferedCall:
    """A function of vectors for so many rows of its arguments. Those given here serve every row."""
    call = BufferedCall(
        function.map(count, [name in shared for name in function.name_in()], [False] * function.n_out())
    )
    for name, values in shared.items():
        call.inputs[name][:] = values
    return call
