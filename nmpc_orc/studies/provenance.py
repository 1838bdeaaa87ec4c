"""The settings and versions that a result folder records: enough to run it again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.controllers.loading.spec import ControllerSpec
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.fluids.dome import saturation_dome
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.results.records import plain
from nmpc_orc.results.signals import signal_key
from nmpc_orc.support.digests import digest


def describe_settings(
    cases: Sequence[Case], controllers: Sequence[ControllerSpec], plants: Sequence[Plant]
) -> dict[str, Any]:
    first, *others = ({"plant": plant, "fluid": saturation_dome(plant)} for plant in plants)
    seeds = list(dict.fromkeys(case.seed for case in cases))
    return plain(
        {
            **first,
            "other_plants": {plant.name: one for plant, one in zip(plants[1:], others, strict=True)},
            "scenarios": {case.scenario.name: describe_scenario(case) for case in cases},
            "controllers": {spec.name: _describe_controller(spec) for spec in controllers},
            "previews": list(dict.fromkeys(case.preview for case in cases)),
            "seeds": seeds,
            "signals": signal_key(cases[0].model.layout),
        }
    )


def describe_scenario(case: Case) -> dict[str, Any]:
    scenario, start = case.scenario, case.start
    return {
        "definition": case.definition,
        "plant": case.model.plant.name,
        "synthetic": scenario.synthetic,
        "simulator": case.simulator.name,
        "duration_s": scenario.duration_s,
        "exhaust_digest": digest(
            np.array([scenario.time_s, scenario.mass_flow_kg_s, scenario.temperature_K])
        ),
        "power_limits": [
            {"start_s": limit.start_s, "end_s": limit.end_s, "power_W": limit.power_W}
            for limit in scenario.power_limits
        ],
        "start": start
        and {**start.state._asdict(), **start.inputs._asdict(), "net_power_W": start.outputs.net_power_W},
    }


def _describe_controller(spec: ControllerSpec) -> dict[str, Any]:
    return plain(spec.file) | {"parameters": spec.parameters, "code_digest": spec.code_digest}
