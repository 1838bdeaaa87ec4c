"""`export controller`: a built-in controller as C and as an FMU."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.embedded.controller import ControlLaw
from nmpc_orc.controllers.embedded.files import controller_files, controller_fmu
from nmpc_orc.controllers.feedback.running import FeedbackController
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.fmu.archive import fmpy_module
from nmpc_orc.fmu.writing import identifier
from nmpc_orc.loading.controller_spec import BUILT_IN, ControllerSpec, EstimatorKind
from nmpc_orc.loop.instruments import believed_model
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.studies.export_recording import recorded
from nmpc_orc.studies.setup.definitions import MAX_SEED, Definitions
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.support.errors import InputError, whole_number
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import term


def export_controller(
    controller: Any,
    out: Name,
    scenario: Name | None,
    seed: int | None,
    supervisor: bool,
    overwrite: bool,
    options: Options,
) -> Path:
    """Write the controller's C files into the folder `out`, with an FMU if one can be made, and return the folder.

    The arguments are those of `nmpc_orc.export_controller`. A missing FMU or binary gives a warning, and no error.
    """
    folder = Path(out).expanduser()
    if out == "" or folder.is_file():
        raise InputError(f"{term('out')} should be a folder, not '{out}'.")
    if folder.is_dir() and any(folder.iterdir()) and not overwrite:
        raise InputError(
            f"{folder} is not empty. Name another with {term('out')}, or use {term(overwrite=True)}."
        )
    definitions = Definitions([scenario or "steady"], [controller], options)
    spec = _exportable(definitions.controllers[0])
    conditions = definitions.files[0].conditions
    model = definitions.models[0]
    if seed is not None:
        model, _ = believed_model(model, conditions.mismatch, whole_number("seed", seed, 0, MAX_SEED))
    context = Context(model, spec.file.sample_time_s, dataclasses.replace(conditions, faults=()))
    law = _control_law(spec.suited_to(context), context)
    name = identifier(spec.name)

    recording = recorded(law, supervisor)
    sources = controller_files(law, supervisor, name, _facts(spec, law, supervisor, seed), recording)
    files: dict[str, str | bytes] = dict(sources)
    try:
        fmpy_module()
        files[f"{name}.fmu"], complaint = controller_fmu(
            context, supervisor, name, sources, recording.first_complete.tolist()
        )
        remark = complaint and f"No working C compiler was found ({complaint}), so the FMU has no binary."
    except InputError as error:
        remark = f"There is no FMU. {error}"
    try:
        for path, content in files.items():
            write_atomically(folder / path, content)
    except OSError as error:
        raise InputError(
            f"{term('out')}: cannot write in {folder}: {error.strerror}. Name another folder."
        ) from None
    if remark:
        warnings.warn(remark, stacklevel=4)
    return folder


def _exportable(spec: ControllerSpec) -> ControllerSpec:
    if not spec.is_built_in:
        raise InputError(
            f"{spec.name} is no built-in controller. Export one of {', '.join(BUILT_IN)}, or a file that tunes one."
        )
    if spec.file.estimator is not EstimatorKind.EKF:
        raise InputError(
            f"{spec.name} has the estimator {spec.file.estimator}, which needs IPOPT. Set estimator to ekf."
        )
    return spec


def _control_law(spec: ControllerSpec, context: Context) -> ControlLaw:
    """Return the controller's law. An NMPC gets the rti solver, since only that can be exported."""
    built = (spec.with_values({"solver": "rti"}) if spec.accepts("solver") else spec).build()
    kind = built.law_class if isinstance(built, FeedbackController) else built.policy
    return kind(built.parameters, context)


def _facts(spec: ControllerSpec, law: ControlLaw, supervisor: bool, seed: int | None) -> dict[str, str]:
    """What the controller was made for, as labelled facts for the exported README."""
    context = law.context
    conditions = context.conditions
    errors = "" if seed is None else f", with the model errors of seed {seed}"
    horizon = (
        f", over {law.horizon.ends_s[-1]:g} s in {len(law.horizon)} intervals"
        if isinstance(law, Nmpc)
        else ""
    )
    return {
        "Control law": f"`{spec.file.type}`{horizon}",
        "Supervisor": "Included" if supervisor else "None",
        "Sample time": f"{context.sample_time_s:g} s",
        "Plant": f"`{identifier(context.model.plant.name)}`{errors}",
        "Sensors": "With the noise, bias and lag of its conditions"
        if conditions.sensors
        else "Taken as perfect",
        "Actuators": "Taken as instant"
        if Actuators(context.model, conditions.actuators).is_instant
        else "With the lags and rate limits of its conditions",
        "Computing delay": "One sample" if conditions.computing_delay else "None",
    }
