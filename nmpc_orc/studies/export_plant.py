"""The command `export plant`: it writes the moving-boundary model as an FMU."""

import dataclasses
import warnings
from pathlib import Path

from nmpc_orc.fmu.archive import fmpy_module, is_fmu
from nmpc_orc.fmu.plant_export import plant_fmu
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import term


def export_plant(out: Name, scenario: Name | None, overwrite: bool, options: Options) -> Path:
    """Write the FMU, which starts from the scenario's steady state, and return its path.

    Without a C compiler the FMU gets only its source, and a warning says so.
    """
    fmpy_module()
    path = Path(out).expanduser()
    if not is_fmu(path) or path.is_dir():
        raise InputError(f"{term('out')} should be a file whose name ends in .fmu, not '{out}'.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Name another file with {term('out')}, or replace it with {term(overwrite=True)}."
        )
    model_options = dataclasses.replace(options, simulator="moving-boundary")
    case = Definitions([scenario or "steady"], [], model_options).case(0)
    content, compiler_error = plant_fmu(case.steady_start)
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(
            f"{term('out')}: cannot write {path}: {error.strerror}. Name another file."
        ) from None
    if compiler_error:
        warnings.warn(
            f"No working C compiler was found ({compiler_error}), so {path.name} has its source and no binary. "
            "CC names one, and the extra `compiler` installs one.",
            stacklevel=4,
        )
    return path
