"""What the plant's expansion machine offers to all other code, whether it is a turbine or a volumetric expander."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nmpc_orc.plant.components.component import Component, Variables
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Actuator, Sensor, Signal

SPEED = Signal(
    "turbine_speed_rpm", "Turbine speed", "rpm", shown_in=("1000 rpm", 1e-3),
    range=("limits.min_turbine_speed_rpm", "limits.max_turbine_speed_rpm"),
    actuator=Actuator("speed", lag_s=0.5, rate_per_s=0.25),
)  # fmt: skip
_POWER = Signal(
    "turbine_power_W", "Turbine power", "W", lambda model: model.power_scale_W, shown_in=("kW", 1e-3),
    sensor=Sensor(noise=0.005, bias=0.005, lag_s=0.2, dropout=0.01), total="turbine_energy_J", net_power_sign=+1,
)  # fmt: skip
POWER = PathLimit("power", "power limit", _POWER, +1, level=None, tolerance=0.02, is_relative=True)


class MeasuredPoints(NamedTuple):
    """Steady points of a machine, in SI units. Each field has a value for every point."""

    pressure_Pa: np.ndarray
    density_kg_m3: np.ndarray
    outlet_pressure_Pa: np.ndarray
    speed_rpm: np.ndarray
    flow_kg_s: np.ndarray
    power_W: np.ndarray


class Machine(Component):
    """A quasi-steady machine that expands the vapour. A subclass gives its flow and its power.

    All machines have the same signals, so controllers, logs and result files work for each. In the methods, pressure
    and density are those at the evaporator's outlet, in Pa and kg/m3, and a flow is in kg/s.
    """

    table: ClassVar[str]
    """The name of its table in a plant file, which is also what labels call it."""
    flow_follows_speed: ClassVar[bool] = False
    """Whether the speed changes the flow. It then sets the pressure, and `speed_for` must be implemented."""
    size_key: ClassVar[str]
    """The dotted key of the parameter to which its flow is roughly proportional."""
    efficiency_key: ClassVar[str]
    """The same for its power."""
    table_keys: ClassVar[tuple[str, ...]]
    """The parameters that a table of its own steady points is fitted with, unless the user names others."""

    def __init_subclass__(cls) -> None:
        """Declare the signals of a class that names its `table`, with that name in their labels."""
        super().__init_subclass__()
        if "table" in vars(cls):
            power = dataclasses.replace(_POWER, label=f"{cls.table.capitalize()} power")
            cls.inputs = (dataclasses.replace(SPEED, label=f"{cls.table.capitalize()} speed"),)
            cls.outputs = (power,)
            cls.path_limits = (dataclasses.replace(POWER, signal=power),)

    def flow(self, pressure: Expr, density: Expr, speed_rpm: Expr) -> Expr:
        """Return the flow through the engaged machine."""
        raise NotImplementedError

    def bypass_flow(self, pressure: Expr, density: Expr) -> Expr:
        """Return the flow that goes round the machine while it is disengaged."""
        raise NotImplementedError

    def speed_for(self, flow: Expr, pressure: Expr, density: Expr) -> Expr:
        """Return the speed in rpm at which it passes this flow. That may be outside the speed's range."""
        raise NotImplementedError

    def power(self, v: Variables, flow: Expr, speed_rpm: Expr) -> Expr:
        """Return the power in W. `flow` is what it passes, for a machine whose equation needs that."""
        raise NotImplementedError

    @property
    def rough_efficiency(self) -> Expr:
        """A typical isentropic efficiency. It sets the scale of powers."""
        raise NotImplementedError

    def better_starts(self, points: MeasuredPoints) -> dict[str, float]:
        """Return rough values by their dotted keys, for the parameters that are too far off for a fit to start from."""
        raise NotImplementedError

    @property
    def peak_efficiency(self) -> float:
        """The efficiency that its parameters imply at its best point, or somewhat more. Above 1, they are wrong."""
        raise NotImplementedError

    def mismatches(self, limits: Any) -> list[str]:
        """Return a sentence for each way in which it does not suit the plant's `Limits`."""
        return []

    def laws(self, v: Variables) -> dict[str, Expr]:
        flow = self.flow(v.pressure_Pa, v.outlet_density_kg_m3, v.turbine_speed_rpm)
        return {"outlet_flow_kg_s": flow, "turbine_power_W": self.power(v, flow, v.turbine_speed_rpm)}
