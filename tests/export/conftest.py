import contextlib
import functools
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

import nmpc_orc
from nmpc_orc.controllers.embedded.files import Recording
from nmpc_orc.studies import export_controller

SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


class Exported(NamedTuple):
    folder: Path
    recording: Recording
    model: object
    sanitized: tuple
    """The compiler's arguments that link the controller with the sanitizers."""


@pytest.fixture(scope="session")
def built():
    """Compile strictly, and return the program's path."""
    if not (compiler := shutil.which("gcc") or shutil.which("clang")):
        pytest.skip("there is no C compiler")

    def build(folder, *arguments, name="program"):
        strict = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"
        command = [compiler, *strict, *arguments, "-lm", "-o", name]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[:3000]
        return folder / name

    return build


@pytest.fixture(scope="session")
def exported(tmp_path_factory, built):
    """Export a controller once, with the model errors of seed 0, and compile it with the sanitizers.

    Only `pi` gets its FMU. The others are exported as if FMPy were missing, which saves compiling them again.
    """

    @functools.cache
    def export(controller, supervisor, conditions="realistic", plant=None):
        recorded, kept = export_controller.recorded, []

        def keeping(law, is_supervised):
            kept.extend([recorded(law, is_supervised), law.context.model])
            return kept[0]

        def missing():
            raise nmpc_orc.InputError("FMUs need FMPy.")

        folder = tmp_path_factory.mktemp(controller)
        with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as expectations:
            patch.setattr(export_controller, "recorded", keeping)
            if controller != "pi":
                patch.setattr(export_controller, "fmpy_module", missing)
                expectations.enter_context(pytest.warns(UserWarning, match="There is no FMU"))
            nmpc_orc.export_controller(
                controller, folder, supervisor=supervisor, seed=0, conditions=conditions, plant=plant
            )
        unit = built(folder, "-O1", *SANITIZERS, "-c", "orc_controller.c", name="sanitized.o")
        return Exported(folder, *kept, (*SANITIZERS, f"-I{folder}", unit))

    return export
