"""Describing a study's settings for results.json, in enough detail to run it again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.fluid_fitting.dome import saturation_dome
from nmpc_orc.plant.model import Model
from nmpc_orc.results.records import plain
from nmpc_orc.results.signals import signal_key
from nmpc_orc.support.digests import digest


def describe_settings(
    cases: Sequence[Case], controllers: Sequence[ControllerSpec], models: Sequence[Model]
) -> dict[str, Any]:
    """The `settings` of results.json. The first plant is at the top level, and any others are in `other_plants`."""
    return plain(
        {
            **_describe_plant(models[0]),
            "other_plants": {model.plant.name: _describe_plant(model) for model in models[1:]},
            "scenarios": {case.scenario.name: describe_scenario(case) for case in cases},
            "controllers": {spec.name: _describe_controller(spec) for spec in controllers},
            "previews": list(dict.fromkeys(case.preview for case in cases)),
            "seeds": list(dict.fromkeys(case.seed for case in cases)),
            **({"model": cases[0].belief.plant} if cases[0].belief else {}),
        }
    )


def describe_scenario(case: Case) -> dict[str, Any]:
    """The entry of a case in `settings.scenarios`. Long time series are represented by their digests."""
    scenario = case.scenario
    simulator = case.simulator
    start = case.start
    return {
        "definition": case.definition,
        "plant": case.model.plant.name,
        "synthetic": scenario.synthetic,
        "simulator": simulator.name,
        **(
            {"own_plant": plain(simulator.file) | {"code_digest": simulator.code_digest}}
            if isinstance(simulator, OwnPlant)
            else {}
        ),
        "duration_s": scenario.duration_s,
        "exhaust_digest": digest(
            np.array([scenario.time_s, *scenario.disturbances_at(case.model.layout, scenario.time_s)])
        ),
        **{
            f"{kind.name}_limits": [
                {"start_s": limit.start_s, "end_s": limit.end_s, limit.level_key: limit.level_W}
                for limit in scenario.limits(kind)
            ]
            for kind in case.model.layout.timed_limits
        },
        "engine": scenario.engine,
        **({"mean_ambient_temperature_K": scenario.mean_ambient_K} if scenario.has_ambient else {}),
        **({"crankshaft_digest": digest(scenario.crankshaft)} if scenario.crankshaft else {}),
        "start": start
        and {**start.state._asdict(), **start.inputs._asdict(), "net_power_W": start.outputs.net_power_W},
    }


def _describe_plant(model: Model) -> dict[str, Any]:
    return {"plant": model.plant, "fluid": saturation_dome(model.plant), "signals": signal_key(model.layout)}


def _describe_controller(spec: ControllerSpec) -> dict[str, Any]:
    return plain(spec.file) | {"parameters": spec.parameters, "code_digest": spec.code_digest}
