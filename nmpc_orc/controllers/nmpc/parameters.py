"""The parameters of an NMPC that a controller file can set."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from nmpc_orc.controllers.back_offs import BackOffTuning
from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_HORIZON_S = 3600
"""A longer horizon is refused."""


@dataclass(frozen=True)
class NmpcParameters(Definition):
    """The fields are the keys of the file's `[parameters]` table. docs/controller-files.md explains each."""

    horizon_s: Annotated[Positive, Le(MAX_HORIZON_S)] = 30.0
    solver: Solver = Solver.DO_MPC
    grid_growth: Annotated[float, Ge(1), Le(2)] = 1.0
    back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    unrest_back_off_s: NonNegative = BackOffTuning.disturbance_time_s
    preview_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    uncertainty_back_off: NonNegative = 3.0
    move_weight: Positive = 0.3
    superheat_weight: NonNegative = 0.3
    bypass_weight: NonNegative = 0.0
    off_speed_weight: NonNegative = 0.0
    stored_heat_value: Annotated[NonNegative, Le(1)] = 0.0
