"""The quantities of a turbine's table as signals, with the labels and units that charts show."""

from nmpc_orc.logs import rig_columns
from nmpc_orc.logs.rig_columns import RigQuantity
from nmpc_orc.plant.signals import Signal


def _signal(quantity: RigQuantity, label: str, shown_in: tuple[str, float] | None = None) -> Signal:
    return Signal(quantity.name, label, quantity.si_unit, shown_in=shown_in)


FLOW = _signal(rig_columns.TURBINE_FLOW, "Mass flow", ("g/s", 1e3))
POWER = _signal(rig_columns.TURBINE_POWER, "Turbine power", ("kW", 1e-3))
SIGNALS = (
    _signal(rig_columns.INLET_PRESSURE, "Inlet pressure", ("bar", 1e-5)),
    _signal(rig_columns.INLET_TEMPERATURE, "Inlet temperature"),
    _signal(rig_columns.OUTLET_PRESSURE, "Outlet pressure", ("bar", 1e-5)),
    _signal(rig_columns.TURBINE_SPEED, "Turbine speed"),
    FLOW,
    POWER,
)
