"""The settings and versions that a result folder records: enough to run it again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.fluids.dome import saturation_dome
from nmpc_orc.plant.model import Model
from nmpc_orc.results.records import plain
from nmpc_orc.results.signals import signal_key
from nmpc_orc.support.digests import digest


def describe_settings(
    cases: Sequence[Case], controllers: Sequence[ControllerSpec], models: Sequence[Model]
) -> dict[str, Any]:
    first, *others = (
        {"plant": one.plant, "fluid": saturation_dome(one.plant), "signals": signal_key(one.layout)}
        for one in models
    )
    seeds = list(dict.fromkeys(case.seed for case in cases))
    return plain(
        {
            **first,
            "other_plants": {model.plant.name: one for model, one in zip(models[1:], others, strict=True)},
            "scenarios": {case.scenario.name: describe_scenario(case) for case in cases},
            "controllers": {spec.name: _describe_controller(spec) for spec in controllers},
            "previews": list(dict.fromkeys(case.preview for case in cases)),
            "seeds": seeds,
            **({"model": cases[0].belief.plant} if cases[0].belief else {}),
        }
    )


def describe_scenario(case: Case) -> dict[str, Any]:
    scenario, start, own = case.scenario, case.start, case.simulator
    return {
        "definition": case.definition,
        "plant": case.model.plant.name,
        "synthetic": scenario.synthetic,
        "simulator": case.simulator.name,
        **(
            {"own_plant": plain(own.file) | {"code_digest": own.code_digest}}
            if isinstance(own, OwnPlant)
            else {}
        ),
        "duration_s": scenario.duration_s,
        "exhaust_digest": digest(
            np.array([scenario.time_s, *scenario.disturbances_at(case.model.layout, scenario.time_s)])
        ),
        **{
            f"{kind.name}_limits": [
                {"start_s": one.start_s, "end_s": one.end_s, one.level_key: one.level_W}
                for one in scenario.limits(kind)
            ]
            for kind in case.model.layout.timed_limits
        },
        "engine": scenario.engine,
        **({"crankshaft_digest": digest(scenario.crankshaft)} if scenario.crankshaft else {}),
        "start": start
        and {**start.state._asdict(), **start.inputs._asdict(), "net_power_W": start.outputs.net_power_W},
    }


def _describe_controller(spec: ControllerSpec) -> dict[str, Any]:
    return plain(spec.file) | {"parameters": spec.parameters, "code_digest": spec.code_digest}
