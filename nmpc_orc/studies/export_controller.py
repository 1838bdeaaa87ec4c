"""`export controller`: an NMPC as C and as an FMU."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.codegen.tracing import Running
from nmpc_orc.controllers.embedded.controller import embedded_program, given_signals
from nmpc_orc.controllers.embedded.files import Recording, controller_files, controller_fmu
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.controllers.ports import raw_samples
from nmpc_orc.fmu.archive import fmpy_module
from nmpc_orc.fmu.writing import identifier
from nmpc_orc.loading.controller_spec import BUILT_IN, ControllerSpec, EstimatorKind
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.instruments import believed_model
from nmpc_orc.optimal.case import make_case
from nmpc_orc.plant.signals import names_of
from nmpc_orc.scenarios.conditions import Mismatch
from nmpc_orc.scenarios.scenario import PowerLimit, Scenario
from nmpc_orc.studies.setup.definitions import MAX_SEED, Definitions
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.support.errors import InputError, whole_number
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import term

_RECORDED_SAMPLES = 30
"""The length of the closed-loop run that is exported with the controller, and that its example replays."""


def export_controller(
    controller: Any, out: Name, scenario: Name | None, seed: int | None, overwrite: bool, options: Options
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
    context = Context(model, spec.file.sample_time_s, conditions)
    built: NmpcController = spec.suited_to(context).with_values({"solver": "rti"}).build()
    nmpc = built.policy(built.parameters, context)
    name = identifier(spec.name)

    recording = _recorded(nmpc)
    sources = controller_files(nmpc, name, _facts(spec, nmpc, seed), recording)
    files: dict[str, str | bytes] = dict(sources)
    try:
        fmpy_module()
        files[f"{name}.fmu"], complaint = controller_fmu(
            nmpc, name, sources, np.nan_to_num(recording.given[0]).tolist()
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
    kinds = [name for name, (kind, _) in BUILT_IN.items() if issubclass(kind, Nmpc)]
    if not spec.is_built_in or spec.file.type not in kinds:
        raise InputError(
            f"{spec.name} is no built-in NMPC. Export one of {', '.join(kinds)}, or a file that tunes one."
        )
    if spec.file.estimator is not EstimatorKind.EKF:
        raise InputError(
            f"{spec.name} has the estimator {spec.file.estimator}, which needs IPOPT. Set estimator to ekf."
        )
    return spec


def _recorded(nmpc: Nmpc) -> Recording:
    """Record the controller's inputs and outputs in a short closed-loop run on its own model.

    The exhaust flow swings by 5 % around the plant's usual one, and a power limit falls halfway. Both are relative to
    the plant's own steady state, so that the run suits a plant of any size.
    """
    context = nmpc.context
    usual = nmpc.table.response.point
    time_s = np.arange(_RECORDED_SAMPLES + 1) * context.sample_time_s
    flow = usual.exhaust.mass_flow_kg_s * (1 + 0.05 * np.sin(time_s / 7))
    limit = PowerLimit(time_s[-1] / 2, time_s[-1], fraction_of_steady=0.9)
    scenario = Scenario("recorded", time_s, flow, usual.exhaust.temperature_K + 0 * time_s, (limit,))
    case = make_case(context.model, scenario, dataclasses.replace(context.conditions, mismatch=Mismatch()))
    loop = make_loop(case, context.sample_time_s)
    unit = Running(embedded_program(nmpc))
    given: list[list[float]] = []
    results: list[np.ndarray] = []
    while not loop.done:
        for sample in raw_samples(loop.observe(), context.sample_time_s, not given):
            given.append([sample[name] for name in names_of(given_signals(context.model.layout))])
            if len(given) == 1:
                unit.start(given[0])
            results.append(unit("step", given[-1]).copy())
        loop.step(results[-1][:-1])
    return Recording(np.array(given), np.array(results))


def _facts(spec: ControllerSpec, nmpc: Nmpc, seed: int | None) -> dict[str, str]:
    """What the controller was made for, as labelled facts for the exported README."""
    context = nmpc.context
    conditions = context.conditions
    errors = "" if seed is None else f", with the model errors of seed {seed}"
    return {
        "Policy": f"`{spec.file.type}`, over {nmpc.horizon.ends_s[-1]:g} s in {len(nmpc.horizon)} intervals",
        "Sample time": f"{context.sample_time_s:g} s",
        "Plant": f"`{identifier(context.model.plant.name)}`{errors}",
        "Sensors": "With the noise, bias and lag of its conditions"
        if conditions.sensors
        else "Taken as perfect",
        "Actuators": "With the lags and rate limits of its conditions"
        if nmpc.horizon.is_slow
        else "Taken as instant",
        "Computing delay": "One sample" if conditions.computing_delay else "None",
    }
