"""Making the instance that runs an FMU, and keeping our samples off the edges of its clock.

An FMU with `sample(0, T)` has a tick at the very end of each of our steps. Rounding would decide whether it falls
before or after the exchange of values. So the exchange is moved a little to one side of the tick.
"""

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.co_simulation import CoSimulation
from nmpc_orc.fmu.instance import Instance
from nmpc_orc.fmu.model_exchange import ModelExchange
from nmpc_orc.fmu.scalars import Settings
from nmpc_orc.fmu.stepping import FmuKind, Stepping
from nmpc_orc.fmu.variables import Wiring

_EDGE_DISTANCE_S = 1e-5
"""The distance from the tick. A clock that adds up periods of 0.1 s is off by a tenth of this after ten hours."""


def controller_instance(fmu: Fmu, wiring: Wiring, settings: Settings, stepping: Stepping) -> Instance:
    """Values are exchanged just before a tick. So it sees its own sample, and is answered before the next."""
    if stepping.kind is FmuKind.MODEL_EXCHANGE:
        return ModelExchange(fmu, wiring, settings, -_EDGE_DISTANCE_S)
    return CoSimulation(fmu, wiring, settings, stepping, -_EDGE_DISTANCE_S)


def plant_instance(fmu: Fmu, wiring: Wiring, settings: Settings, stepping: Stepping) -> Instance:
    """Values are exchanged just after a tick, so that a sampled sensor is up to date."""
    if stepping.kind is FmuKind.MODEL_EXCHANGE:
        return ModelExchange(fmu, wiring, settings)
    return CoSimulation(fmu, wiring, settings, stepping, _EDGE_DISTANCE_S)
