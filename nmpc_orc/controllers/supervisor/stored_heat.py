"""The heat that the evaporator has in store, and the flow that this heat can carry.

The store is the wall's heat, less the heat that the fluid inside still needs to become the outlet's vapour:

    Z = sum over the cells of C T_wall - M (h_vapour - h)
    dZ/dt = Q_exhaust - Q_ambient - m_pump h_vapour + m_out (h_vapour - h_out)

Here h_vapour is the outlet's enthalpy in normal operation. While vapour leaves, the last term is small. So Z responds
to the pump without lag, whereas the wall's temperature and the superheat respond only when the fluid has passed
through, too late to prevent flooding.

Each steady flow m has its own store Z*(m), which rises with m since the boiling point does. The *equilibrium flow* is
the m for which Z*(m) = Z. Pumping it leads the store to a steady state as a first-order lag. Z* is fitted by linear
least squares to the steady optima of the feed-forward table:

    Z*(m) = C T_sat(m) + a + b m + c T_exhaust + margin

A hotter exhaust needs less store. For the same duty it has less flow, so it heats the inlet's end less, and the liquid
zone is longer.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import clip, interpolated
from nmpc_orc.controllers.estimation.wall_model import CellState
from nmpc_orc.controllers.feed_forward import steady_optima
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.tuning import TuningConstants


@dataclass(frozen=True)
class StoredHeatTuning(TuningConstants):
    """The constants of the store. Their values are empirical."""

    exhaust_filter_s: float = 60.0
    """The time constant with which the wall's profile is taken to follow the exhaust's temperature."""
    wall_margin_share: float = 0.52
    """The margin warms the whole wall by this share of the superheat that the set-point has above the steady optima."""
    inventory_margin_share: float = -0.26
    """It also holds this share of the heat that evaporates the steady inventory. It is negative because a refilled
    evaporator holds more liquid than a steady one for a while, without harm."""


TUNING = StoredHeatTuning()


class StoredHeat:
    """The store, whose methods can be traced.

    Attributes:
        spare_J: The store above that of the least flow with which the turbine can run.
        equilibrium_flow_kg_s: The equilibrium flow, within the flows of the operating line.
    """

    def __init__(self, context: Context, line: OperatingLine) -> None:
        """Fit Z* to the steady optima."""
        tuning, evaporator = TUNING, context.model.plant.evaporator
        self._line = line
        self._capacity_J_K = evaporator.wall_capacity_J_K
        self._filter_share = -math.expm1(-context.sample_time_s / tuning.exhaust_filter_s)

        points = [point for row in steady_optima(context.model).values() for point in row]
        steady = type(points[0].outputs)(*np.transpose([point.outputs for point in points]))
        exhausts_K = np.array([point.exhaust.temperature_K for point in points])
        self._exhaust_range_K = exhausts_K.min(), exhausts_K.max()
        self._mean_exhaust_K = exhausts_K.mean()
        inventories_J = steady.fluid_mass_kg * line.heat_J_kg
        # The model's stored heat counts the wall's from the ambient temperature.
        above_ambient_K = steady.outlet_temperature_K - steady.superheat_K - evaporator.ambient_temperature_K
        remainders_J = steady.stored_heat_J - inventories_J - self._capacity_J_K * above_ambient_K
        regressors = [np.ones(len(points)), steady.outlet_flow_kg_s, exhausts_K - self._mean_exhaust_K]
        constant_J, per_flow, self._per_exhaust_J_K = np.linalg.lstsq(np.transpose(regressors), remainders_J)[
            0
        ]

        margin_J = (
            tuning.wall_margin_share * self._capacity_J_K * (line.superheat_K - steady.superheat_K.mean())
            + tuning.inventory_margin_share * inventories_J.mean()
        )
        steady_J = self._capacity_J_K * line.boiling_K + constant_J + per_flow * line.flows_kg_s + margin_J
        self._steady_J = np.maximum.accumulate(steady_J)  # It must not fall, or it could not be inverted.
        self._least_J = interpolated(line.least_flow_kg_s, line.flows_kg_s, self._steady_J)

    def start(self, exhaust_K: float) -> None:
        self._exhaust_K = clip(exhaust_K, *self._exhaust_range_K)
        self.spare_J = 0.0
        self.equilibrium_flow_kg_s = 0.0

    def update(self, cells: list[CellState], exhaust_K: float) -> None:
        """Take in the observer's cells and the exhaust's temperature of one sample."""
        self._exhaust_K += self._filter_share * (clip(exhaust_K, *self._exhaust_range_K) - self._exhaust_K)
        stored_J = sum(
            self._capacity_J_K / len(cells) * cell.wall_K
            - cell.mass_kg * (self._line.heat_J_kg - cell.enthalpy_J_kg)
            for cell in cells
        )
        at_mean_exhaust_J = stored_J - self._per_exhaust_J_K * (self._exhaust_K - self._mean_exhaust_K)
        self.spare_J = at_mean_exhaust_J - self._least_J
        self.equilibrium_flow_kg_s = interpolated(at_mean_exhaust_J, self._steady_J, self._line.flows_kg_s)
