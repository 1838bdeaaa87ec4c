"""A plant with its fitted fluid: the one source of the equations for simulator, bound and controllers."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from nmpc_orc.plant.fluid import Fluid
from nmpc_orc.plant.fluid_fit import fitted_fluid
from nmpc_orc.plant.moving_boundary import Equations, equations
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Inputs, Outputs, State
from nmpc_orc.support.trees import leaves, with_leaves

MIN_ZONE_LENGTH = 1e-3
"""A shorter zone has vanished, and the model no longer holds."""


@dataclass(frozen=True)
class Model:
    plant: Plant
    fluid: Fluid

    @classmethod
    def of(cls, plant: Plant) -> Self:
        return cls(plant, fitted_fluid(plant))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def parameters(self) -> np.ndarray:
        """Every number of plant and fluid as one vector. Compiled code takes it as an argument."""
        return np.array(leaves(self), dtype=float)

    def symbolic(self) -> tuple[Self, ca.SX]:
        """This model with a symbol in place of each of its `parameters`, and the vector of those symbols."""
        symbols = ca.SX.sym("parameters", self.parameters.size)
        return self.with_parameters(ca.vertsplit(symbols)), symbols

    def with_parameters(self, values: Iterable[Expr]) -> Self:
        return with_leaves(self, values)

    def with_factors(self, factors: Mapping[str, Expr]) -> Self:
        """With parameters such as "turbine.nozzle_area_m2" multiplied. The fluid's fit stays as it is."""
        changes: dict[str, dict[str, Expr]] = {}
        for key, factor in factors.items():
            section, name = key.split(".")
            changes.setdefault(section, {})[name] = getattr(getattr(self.plant, section), name) * factor
        parts = {
            name: dataclasses.replace(getattr(self.plant, name), **values) for name, values in changes.items()
        }
        return dataclasses.replace(self, plant=dataclasses.replace(self.plant, **parts))

    def evaluate(self, state: State, inputs: Inputs, exhaust: Exhaust) -> Equations:
        """The states' rates and the outputs, for floats or SX expressions."""
        arguments = [ca.vertcat(*values) for values in (state, inputs, exhaust, leaves(self))]
        rates, outputs, imbalances = (
            part.nonzeros() if isinstance(part, ca.DM) else ca.vertsplit(part)
            for part in _function(self.template)(*arguments)
        )
        return Equations(State(*rates), Outputs(*outputs), imbalances)

    @cached_property
    def template(self) -> Self:
        """This model without its numbers and names. Models that share it share all built and compiled code."""
        blank = self.with_parameters([0] * len(leaves(self)))
        return dataclasses.replace(
            blank, plant=dataclasses.replace(blank.plant, fluid="", name="", description="")
        )

    def range_margins(self, state: State, outputs: Outputs) -> dict[str, Expr]:
        """How far the state is inside the model's range, on a scale of about 1, by the cause of a trip."""
        liquid, two_phase, vapour = state.lengths
        fit = self.fluid.range
        return {
            "the liquid zone vanished": liquid - MIN_ZONE_LENGTH,
            "the two-phase zone vanished": two_phase - MIN_ZONE_LENGTH,
            "the vapour zone vanished: liquid reached the turbine": ca.fmin(
                vapour - MIN_ZONE_LENGTH, state.excess_enthalpy_J_kg / fit.max_excess_enthalpy_J_kg
            ),
            "pressure fell below the range of the property fits": state.pressure_Pa / fit.min_pressure_Pa - 1,
            "pressure rose above the range of the property fits": 1 - state.pressure_Pa / fit.max_pressure_Pa,
            "the outlet temperature rose above the range of the property fits": 1
            - outputs.outlet_temperature_K / fit.max_temperature_K,
        }

    @property
    def input_range(self) -> tuple[Inputs, Inputs]:
        limits = self.plant.limits
        return (
            Inputs(limits.min_pump_flow_kg_s, limits.min_turbine_speed_rpm, limits.min_bypass_valve),
            Inputs(limits.max_pump_flow_kg_s, limits.max_turbine_speed_rpm, limits.max_bypass_valve),
        )

    @cached_property
    def input_bounds(self) -> np.ndarray:
        """`input_range` as two rows."""
        return np.array(self.input_range)

    @cached_property
    def state_scale(self) -> State:
        """A telling change in each state, for scaling optimisers and tolerances."""
        excess = self.fluid.range.max_excess_enthalpy_J_kg
        return State(self.plant.limits.max_pressure_Pa / 6, 0.2, 0.1, excess / 8, 20.0, 20.0, 20.0)

    @property
    def power_scale_W(self) -> Expr:
        """About the turbine's power at the pump's largest flow."""
        efficiency = self.plant.turbine.isentropic_efficiency[0][0]
        return self.plant.limits.max_pump_flow_kg_s * self.fluid.isentropic_drop[0][0] * efficiency


@functools.cache
def _function(template: Model) -> ca.Function:
    model, parameters = template.symbolic()
    x, u, d = ca.SX.sym("state", 7), ca.SX.sym("inputs", 3), ca.SX.sym("exhaust", 2)
    named = State(*ca.vertsplit(x)), Inputs(*ca.vertsplit(u)), Exhaust(*ca.vertsplit(d))
    results = [ca.densify(ca.vertcat(*part)) for part in equations(model.plant, model.fluid, *named)]
    return ca.Function("plant", [x, u, d, parameters], ca.cse(results))
