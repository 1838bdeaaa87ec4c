"""The flow through the machine according to the model, from the readings of pressure and superheat."""

from nmpc_orc.codegen.algebra import clip
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values


class VapourFlow:
    """The machine's flow at one sample, as a function of its speed. Its methods can be traced."""

    def __init__(self, model: Model, outlet: Values) -> None:
        """`outlet` has the fields `pressure_Pa` and `superheat_K`. Values beyond the fluid's fits are clipped."""
        valid = model.fluid.range
        isobar = Isobar(model.fluid, clip(outlet.pressure_Pa, valid.min_pressure_Pa, valid.max_pressure_Pa))
        usual_J_kg = model.state_scale.excess_enthalpy_J_kg
        excess_J_kg = outlet.superheat_K * usual_J_kg / isobar.superheat(usual_J_kg)
        self._inlet = (
            isobar.pressure,
            isobar.vapour_density(clip(excess_J_kg, 0.0, valid.max_excess_enthalpy_J_kg)),
        )
        self._plant = model.plant

    def at(self, speed_rpm: float) -> float:
        """Return the flow in kg/s through the engaged machine."""
        return self._plant.machine.flow(*self._inlet, speed_rpm)

    @property
    def bypass_kg_s(self) -> float:
        return self._plant.machine.bypass_flow(*self._inlet)

    def speed_for(self, flow_kg_s: float) -> float:
        """Return the speed within its range that comes nearest to passing this flow, if the flow follows the speed."""
        limits = self._plant.limits
        speed_rpm = self._plant.machine.speed_for(flow_kg_s, *self._inlet)
        return clip(speed_rpm, limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm)
