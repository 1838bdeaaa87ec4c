"""The steady operation of the plant over its flow: the pressure, the boiling point and the turbine's power.

The turbine's bypass ties each flow of vapour to one pressure. The same line holds once the turbine is engaged: a nozzle
passes what its bypass does, and the supervisor runs a volumetric expander at the speed at which it does too. So
engaging does not disturb the evaporator. The supervisor takes all its thresholds from this table, so that they follow
the plant's fluid, machine and limits.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import interpolated, sqrt, vector
from nmpc_orc.controllers.estimation.wall_model import Saturation
from nmpc_orc.controllers.feed_forward import feed_forward, least_nominal_flow
from nmpc_orc.controllers.supervisor.trends import Outlet
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.controllers.vapour_flow import VapourFlow
from nmpc_orc.plant.fluids.wide import WideFluid, WideIsobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class OperatingLineTuning(TuningConstants):
    """The constants of the table. Their values are empirical."""

    points: int = 9
    """The number of pressures, in geometric steps."""
    pressure_shares: tuple[float, float] = (0.7, 0.9)
    """The lowest pressure as a share of the minimum, and the highest as a share of the maximum."""

    dry_length: float = 0.07
    dry_wall_K: float = 70.0
    """The set-point is the superheat that this share of the tube gives to the least flow, if its wall is this far above
    the boiling point. That dry stretch is the reserve against flooding. A fluid with a small flow, such as water, needs
    a far higher superheat for the same reserve."""
    least_back_off_K: float = 5.0
    """The set-point is at least this far above the superheat at which the turbine's protection engages."""
    engaging_flow_margin: float = 1.15
    """The flow for engaging is this multiple of the one at the protection's threshold, against errors of the nozzle."""


TUNING = OperatingLineTuning()


class OperatingLine:
    """The table, whose methods can be traced.

    Attributes:
        superheat_K: The supervisor's set-point, for which the table holds.
        flows_kg_s, boiling_K: Two of its columns.
        heat_J_kg: The heat that the fluid takes up in the evaporator.
        least_flow_kg_s: The least flow with which the turbine can run.
        engaging_flow_kg_s: A flow with which it is sure to engage.
    """

    def __init__(self, model: Model, fluid: WideFluid) -> None:
        """Choose the set-point, and tabulate the vapour that the bypass passes at each pressure."""
        tuning, plant, limits = TUNING, model.plant, model.plant.limits
        self.superheat_K = _set_point_K(model, fluid)
        low, high = tuning.pressure_shares
        self._pressures_Pa = np.geomspace(
            low * limits.min_pressure_Pa, high * limits.max_pressure_Pa, tuning.points
        )
        rows = []
        for pressure_Pa in self._pressures_Pa:
            isobar = WideIsobar(fluid, pressure_Pa)
            excess_J_kg = self.superheat_K * Saturation.at(fluid, pressure_Pa).vapour_J_kg_K
            flow_kg_s = plant.machine.bypass_flow(
                pressure_Pa, isobar.at(isobar.dew_enthalpy + excess_J_kg).density
            )
            rows.append(
                (flow_kg_s, isobar.saturation_temperature, flow_kg_s * isobar.isentropic_drop(excess_J_kg))
            )
        self.flows_kg_s, self.boiling_K, isentropic_W = np.array(rows, dtype=float).T

        self._model, self._table = model, feed_forward(model)
        point = self._table.response.point
        nominal = point.outputs
        on_line_W = nominal.turbine_power_W / self.flow_factor(nominal, point.inputs.turbine_speed_rpm)
        efficiency = on_line_W / np.interp(nominal.pressure_Pa, self._pressures_Pa, isentropic_W)
        self._powers_W = efficiency * isentropic_W
        self.heat_J_kg = nominal.fluid_heat_W / nominal.outlet_flow_kg_s
        self.least_flow_kg_s = max(self.flow_at(limits.min_pressure_Pa), limits.min_pump_flow_kg_s)
        at_threshold_kg_s = self.flow_at(plant.protection.engage_pressure * limits.min_pressure_Pa)
        self.engaging_flow_kg_s = max(tuning.engaging_flow_margin * at_threshold_kg_s, self.least_flow_kg_s)

    def flow_at(self, pressure_Pa: float) -> float:
        """Return the flow of vapour on this line at a pressure."""
        return interpolated(pressure_Pa, vector([0.0, self._pressures_Pa]), vector([0.0, self.flows_kg_s]))

    def speed_rpm(self, readings: Values, outlet: Outlet) -> float:
        """Return the best speed that keeps the engaged machine on this line."""
        if not self._model.plant.machine.flow_follows_speed:
            return self._table.best_speed(readings)
        vapour = VapourFlow(self._model, outlet)
        return vapour.speed_for(vapour.bypass_kg_s)

    def flow_factor(self, outlet: Values, speed_rpm: float) -> float:
        """Return the engaged machine's flow at another speed, as a multiple of the flow on this line."""
        if not self._model.plant.machine.flow_follows_speed:
            return 1.0
        vapour = VapourFlow(self._model, outlet)
        return vapour.at(speed_rpm) / vapour.bypass_kg_s

    def power_W(self, flow_kg_s: float) -> float:
        """Return the turbine's power at a flow, with the efficiency that it has at the nominal point."""
        return interpolated(flow_kg_s, self.flows_kg_s, self._powers_W)

    def superheat_factor(self, outlet: Outlet) -> float:
        """Return the factor on the power at one pressure for the outlet's own superheat.

        The drop in enthalpy is about proportional to the temperature, and the nozzle's flow to its inverse root.
        """
        return sqrt(outlet.temperature_K / (outlet.temperature_K - outlet.superheat_K + self.superheat_K))

    def flow_for(self, power_W: float) -> float:
        """Return the flow at which the turbine has this power, or the flow at the nearer end of the table."""
        return interpolated(power_W, self._powers_W, self.flows_kg_s)


def _set_point_K(model: Model, fluid: WideFluid) -> float:
    """Return the superheat of `dry_length`, by the effectiveness-NTU method."""
    tuning, plant = TUNING, model.plant
    vapour_W_K = least_nominal_flow(model) * Saturation.at(fluid, plant.limits.min_pressure_Pa).vapour_J_kg_K
    transfer_units = tuning.dry_length * plant.evaporator.vapour_conductance_W_K / vapour_W_K
    engaging_K = plant.protection.engage_superheat * plant.limits.min_superheat_K
    return max(-tuning.dry_wall_K * math.expm1(-transfer_units), engaging_K + tuning.least_back_off_K)
