"""Closed-loop control of an organic Rankine cycle, scored against the foresight optimum.

The names below are the public API. Each is imported on first use, so that `--help` loads no solver.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nmpc_orc.api import (
        benchmark,
        compare,
        export_controller,
        export_plant,
        fit,
        inspect,
        linearize,
        load,
        make_env,
        optimize,
        reproduce,
        simulate,
        steady_state,
        tune,
        write_report,
    )
    from nmpc_orc.controllers.interface import Context, Controller, Observation
    from nmpc_orc.loop.agent_controller import AgentController
    from nmpc_orc.plant.signals import Inputs
    from nmpc_orc.report.results import Results
    from nmpc_orc.studies.catalogue import catalogue
    from nmpc_orc.support.errors import ComputationError, InputError

__all__ = [
    "AgentController",
    "ComputationError",
    "Context",
    "Controller",
    "InputError",
    "Inputs",
    "Observation",
    "Results",
    "benchmark",
    "catalogue",
    "compare",
    "export_controller",
    "export_plant",
    "fit",
    "inspect",
    "linearize",
    "load",
    "make_env",
    "optimize",
    "reproduce",
    "simulate",
    "steady_state",
    "tune",
    "write_report",
]

# The module of each public name that is not in `api`.
_MODULES = {
    "AgentController": "loop.agent_controller",
    "ComputationError": "support.errors",
    "Context": "controllers.interface",
    "Controller": "controllers.interface",
    "InputError": "support.errors",
    "Inputs": "plant.signals",
    "Observation": "controllers.interface",
    "Results": "report.results",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nmpc_orc' has no attribute '{name}'")
    return getattr(importlib.import_module(f"nmpc_orc.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
