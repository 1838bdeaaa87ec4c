"""What a controller file can set of an NMPC."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from nmpc_orc.controllers.back_offs import UNREST_S
from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.support.definitions import Definition, NonNegative, Positive

MAX_HORIZON_S = 3600


@dataclass(frozen=True)
class NmpcParameters(Definition):
    """docs/controller-files.md explains each."""

    horizon_s: Annotated[Positive, Le(MAX_HORIZON_S)] = 30.0
    solver: Solver = Solver.DO_MPC
    grid_growth: Annotated[float, Ge(1), Le(2)] = 1.0
    back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    unrest_back_off_s: NonNegative = UNREST_S
    preview_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    temperature_back_off_K: Annotated[NonNegative, Le(100)] = 0.5
    uncertainty_back_off: NonNegative = 3.0
    move_weight: Positive = 0.3
    superheat_weight: NonNegative = 0.3
    bypass_weight: NonNegative = 0.0
    off_speed_weight: NonNegative = 0.0
    stored_heat_value: Annotated[NonNegative, Le(1)] = 0.0
