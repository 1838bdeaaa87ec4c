"""The settings and versions that a result folder records: enough to run it again."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.experiments.records import plain
from nmpc_orc.experiments.setting import Setting
from nmpc_orc.plant.dome import saturation_dome
from nmpc_orc.support.cache import digest


def describe_settings(settings: Sequence[Setting], controllers: Sequence[ControllerSpec]) -> dict[str, Any]:
    plant = settings[0].model.plant
    seeds = list(dict.fromkeys(setting.seed for setting in settings))
    return plain(
        {
            "plant": plant,
            "scenarios": {setting.scenario.name: describe_scenario(setting) for setting in settings},
            "controllers": {spec.name: _describe_controller(spec) for spec in controllers},
            "previews": list(dict.fromkeys(setting.preview for setting in settings)),
            "seeds": seeds,
            "fluid": saturation_dome(plant),
        }
    )


def describe_scenario(setting: Setting) -> dict[str, Any]:
    scenario, start = setting.scenario, setting.case and setting.case.start
    return {
        "definition": setting.file,
        "synthetic": scenario.synthetic,
        "simulator": setting.simulator,
        "duration_s": scenario.duration_s,
        "exhaust_digest": digest(
            np.array([scenario.time_s, scenario.mass_flow_kg_s, scenario.temperature_K])
        ),
        "power_limits": [
            {"start_s": limit.start_s, "end_s": limit.end_s, "power_W": limit.power_W}
            for limit in scenario.power_limits
        ],
        "start": start
        and {**start.state._asdict(), **start.inputs._asdict(), "net_power_W": start.net_power_W},
    }


def _describe_controller(spec: ControllerSpec) -> dict[str, Any]:
    code = spec.source or spec.pickled
    return plain(spec.file) | {"parameters": spec.parameters, "code_digest": code and digest(code)}


def library_versions() -> dict[str, str]:
    names = ("nmpc-orc", "casadi", "do-mpc", "CoolProp", "numpy", "scipy")
    return {"python": platform.python_version()} | {name: version(name) for name in names}
