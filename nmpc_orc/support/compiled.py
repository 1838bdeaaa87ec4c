"""CasADi functions compiled to machine code, cached by content, and called without conversions."""

import functools
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
from filelock import FileLock

from nmpc_orc.support.cache import cache_folder, digest

# On long straight-line code, higher levels compile six times slower and run no faster.
_FLAGS = ("-Og", "-fno-math-errno", "-fPIC", "-shared")
_COMPILE_TIMEOUT_S = 300


@functools.cache
def _working_compiler(setting: str | None) -> tuple[str, ...] | None:
    for candidate in [setting] if setting else ["cc", "gcc", "clang"]:
        command = tuple(shlex.split(candidate))
        try:
            subprocess.run([*command, "--version"], check=True, capture_output=True, timeout=20)
        except (OSError, subprocess.SubprocessError):
            continue
        return command
    return None


def compiler() -> tuple[str, ...] | None:
    """The C compiler's command: $CC, or else the first of the usual ones."""
    return _working_compiler(os.environ.get("CC"))


def compiled(function: ca.Function) -> ca.Function:
    """The function as machine code, or unchanged where there is no working compiler."""
    key = digest(function.serialize(), ca.__version__, _FLAGS, platform.system(), platform.machine())
    library = cache_folder() / "code" / f"{function.name()}-{key}.so"
    if (loaded := _load(function, library)) is not None:
        return loaded
    if (command := compiler()) is None:
        return function
    library.parent.mkdir(exist_ok=True)
    with FileLock(library.with_suffix(".lock")):  # so that parallel runs compile it once
        if (loaded := _load(function, library)) is None:
            _build(function, library, command)
            loaded = _load(function, library)
    return function if loaded is None else loaded


def _load(function: ca.Function, library: Path) -> ca.Function | None:
    try:
        return ca.external(function.name(), str(library)) if library.exists() else None
    except RuntimeError:  # damaged: build it again
        return None


def _build(function: ca.Function, library: Path, command: tuple[str, ...]) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        generator = ca.CodeGenerator("source.c")
        generator.add(function)
        source, built = generator.generate(folder + os.sep), Path(folder) / "built.so"
        try:
            arguments = [*command, *_FLAGS, source, "-o", str(built), "-lm"]
            subprocess.run(arguments, check=True, capture_output=True, timeout=_COMPILE_TIMEOUT_S)
            built.replace(library)
        except (OSError, subprocess.SubprocessError):
            return


class BufferedCall:
    """A function bound to NumPy arrays, which skips CasADi's costly argument conversion.

    Fill `inputs[name]`, call, and read `outputs[name]`. A matrix appears transposed: one row a column.
    """

    def __init__(self, function: ca.Function) -> None:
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

    def stats(self) -> dict:
        return self._buffer.stats()


def _array(sparsity: ca.Sparsity) -> np.ndarray:
    is_matrix = sparsity.is_dense() and sparsity.size2() > 1
    return np.zeros((sparsity.size2(), sparsity.size1()) if is_matrix else sparsity.nnz())


def evaluate_rows(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Evaluate a function of vectors on each row of its arguments. A 1-D argument serves every row."""
    count = max(len(argument) for argument in arguments if argument.ndim == 2)
    shared = [index for index, argument in enumerate(arguments) if argument.ndim == 1]
    call = BufferedCall(function.map("rows", "serial", count, shared, []))
    for buffer, argument in zip(call.inputs.values(), arguments, strict=True):
        buffer[...] = argument.reshape(buffer.shape)
    return [output.reshape(count, -1) for output in call().values()]
