"""CasADi functions compiled to machine code, cached by content, and called without conversions."""

import contextlib
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

import casadi as ca
import numpy as np

from nmpc_orc.support.cache import cache_folder, mark_used, store_entry
from nmpc_orc.support.compiler import FLAGS, compile_library
from nmpc_orc.support.digests import digest, file_digest
from nmpc_orc.support.files import locked
from nmpc_orc.support.notices import give_notice

_SUFFIX = ".dll" if os.name == "nt" else ".so"


def compiled(function: ca.Function) -> ca.Function:
    """The function as machine code; or unchanged, with a notice, where that cannot be had."""
    return compiled_on_demand(function.name(), function.serialize(), lambda: function)


def compiled_on_demand(name: str, key: object, make: Callable[[], ca.Function]) -> ca.Function:
    """As `compiled`, for a function that is slow to make. The key must hold all that it depends on."""
    key = digest(key, ca.__version__, FLAGS, platform.system(), platform.machine())
    stem = cache_folder() / "code" / f"{name}-{key}"
    if (loaded := _stored(name, stem)) is None:
        with locked(stem.with_suffix(".lock")):  # so that parallel runs compile it once
            if (loaded := _stored(name, stem)) is None:
                loaded = _build(function := make(), stem)
    return function if loaded is None else loaded


def _stored(name: str, stem: Path) -> ca.Function | None:
    """A library's name ends in the hash of its content, since loading a truncated one would kill the process."""
    with contextlib.suppress(OSError, RuntimeError):
        for library in stem.parent.glob(f"{stem.name}-*{_SUFFIX}"):
            if library.stem == f"{stem.name}-{file_digest(library)}":
                return ca.external(name, str(mark_used(library)))
    return None


def _build(function: ca.Function, stem: Path) -> ca.Function | None:
    generator = ca.CodeGenerator("source.c")
    generator.add(function)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source, library = Path(folder, "source.c"), Path(folder, stem.name + _SUFFIX)
            source.write_text(generator.dump())
            if not compile_library(source, library):
                return None
            store_entry(stem.with_name(f"{stem.name}-{file_digest(library)}{_SUFFIX}"), library.read_bytes())
            stored = _stored(function.name(), stem)
            return ca.external(function.name(), str(library)) if stored is None else stored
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
    count = max(len(argument) for argument in arguments if argument.ndim == 2)
    is_shared = [argument.ndim == 1 for argument in arguments]
    call = BufferedCall(function.map(count, is_shared, [False] * function.n_out()))
    for buffer, argument in zip(call.inputs.values(), arguments, strict=True):
        buffer[...] = argument.reshape(buffer.shape)
    return [output.reshape(count, -1) for output in call().values()]
