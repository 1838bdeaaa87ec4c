"""The finite-volume plant's equations in the form in which the search for a plan reads them.

A *point* is the plant's continuous states in units of their scales, followed by the actuators' positions in units of
each input's range. Every function here takes a point, the disturbances and the plant's parameters.
"""

import functools
from typing import NamedTuple, cast

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled, linked_once
from nmpc_orc.plant.fluids.wide import WideIsobar
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, assembled
from nmpc_orc.plant.signals import names_of
from nmpc_orc.plant.simulators.finite_volume.evaporator import ENTHALPY, CellEvaporator
from nmpc_orc.plant.simulators.finite_volume.protection import ProtectedMachine

OTHER_POWER = "other_power_W"
"""The name of the net power without the turbine's. It is negative, since it is what the auxiliaries draw."""
SUBCOOLING = "subcooling_K"
"""The name of the outlet's distance below the boiling point. It is negative for vapour."""
_PROBE_QUALITY = 1.05
"""The vapour's heat capacity is taken as its mean between the dew point and this quality."""


def continuous_states(layout: Layout) -> np.ndarray:
    """Return the indices of the states that are part of a point."""
    return np.flatnonzero([signal not in ProtectedMachine.states for signal in layout.states])


def cell_names(model: Model, quantity: str) -> list[str]:
    """Return the names of one quantity's states, from the inlet to the outlet."""
    return cast(CellEvaporator, model.plant.evaporator).per_cell(quantity)


def signal_names(layout: Layout) -> list[str]:
    """Return the names of the signals that the cost function and the input bounds read."""
    return list(
        dict.fromkeys([*(limit.signal.name for limit in layout.path_limits), OTHER_POWER, SUBCOOLING])
    )


class SymbolicPlant:
    """A model's equations in the symbols of a point.

    `values` has the outputs by name, as if the turbine were engaged. A wet outlet has no superheat, and so would give
    no gradient. Here its superheat goes on below zero, as the missing enthalpy over the vapour's heat capacity.
    """

    def __init__(self, template: Model) -> None:
        """Make the symbols, and evaluate the outputs in them."""
        self.model, self.parameters = template.symbolic()
        layout = template.layout
        self._equations = assembled(template)[0]
        self._continuous = continuous_states(layout).tolist()
        self._scale = ca.vertcat(*self.model.state_scale)[self._continuous]
        self._states = ca.SX.sym("states", len(self._continuous))
        self.positions = ca.SX.sym("positions", len(layout.inputs))
        self.point = ca.vertcat(self._states, self.positions)
        self.disturbances = ca.SX.sym("disturbances", len(layout.disturbances))
        low, high = (ca.vertcat(*ends) for ends in self.model.input_range)
        self.input_spans = high - low

        state, _, outputs = self.evaluate(is_engaged=1)
        values = dict(zip(names_of(layout.outputs), ca.vertsplit(outputs), strict=True))
        isobar = WideIsobar(self.model.fluid, values["pressure_Pa"])
        probe = isobar.at(isobar.bubble_enthalpy + _PROBE_QUALITY * isobar.latent_heat)
        self.vapour_heat_capacity = probe.excess / probe.superheat
        self.dew_enthalpy = isobar.dew_enthalpy
        outlet = layout.State._fields.index(cell_names(template, ENTHALPY)[-1])
        enthalpy = state[outlet]
        fluid = isobar.at(enthalpy)
        missing = isobar.dew_enthalpy + fluid.excess - enthalpy
        self.values = values | {
            "superheat_K": fluid.superheat - missing / self.vapour_heat_capacity,
            SUBCOOLING: -values["superheat_K"],
            OTHER_POWER: values["net_power_W"] - values["turbine_power_W"],
        }

    def evaluate(self, is_engaged: ca.SX | int) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the plant's whole state, the rates of the point's states, and the outputs."""
        layout = self.model.layout
        state = ca.SX.zeros(len(layout.states))
        state[self._continuous] = self._states * self._scale
        state[layout.State._fields.index("turbine_engaged")] = is_engaged
        inputs = self.positions * self.input_spans
        rates, outputs, _, _ = self._equations(state, inputs, self.disturbances, self.parameters)
        return state, rates[self._continuous] / self._scale, outputs

    def function(self, name: str, results: dict[str, ca.SX], **further: ca.SX) -> ca.Function:
        """Compile a function of the point, the disturbances, the parameters and any further symbols."""
        given = {"point": self.point, "disturbances": self.disturbances, "parameters": self.parameters}
        given |= further
        return compiled(ca.Function(name, given | results, list(given), list(results), {"cse": True}))


class PlantFunctions(NamedTuple):
    signals: ca.Function
    """It gives the `signals` that `signal_names` lists."""
    signal_derivatives: ca.Function
    """It gives their `jacobian` by the point, and their `second` derivative by each position. Signals are columns."""
    rate_jacobian: ca.Function
    """It also takes `is_engaged`, and gives the sparse `jacobian` of the states' rates by the point."""


@functools.cache
def plant_functions(template: Model) -> PlantFunctions:
    """Return the compiled functions of all models with this template."""

    def make() -> PlantFunctions:
        plant = SymbolicPlant(template)
        signals = ca.vertcat(*(plant.values[name] for name in signal_names(template.layout)))
        second = [ca.jacobian(ca.jacobian(signals, each), each) for each in ca.vertsplit(plant.positions)]
        derivatives = {"jacobian": ca.jacobian(signals, plant.point), "second": ca.horzcat(*second)}
        is_engaged = ca.SX.sym("is_engaged")
        rate_jacobian = ca.jacobian(plant.evaluate(is_engaged)[1], plant.point)
        return PlantFunctions(
            plant.function("plan_signals", {"signals": signals}),
            plant.function("plan_derivatives", {name: ca.densify(d.T) for name, d in derivatives.items()}),
            plant.function("plan_jacobian", {"jacobian": rate_jacobian}, is_engaged=is_engaged),
        )

    return linked_once("plan-functions", template.key, make)
