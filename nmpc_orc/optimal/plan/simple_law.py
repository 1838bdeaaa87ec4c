"""A simple control law for the finite-volume plant, which gives the search for a plan its first guess.

The law is told for each sample whether the pump feeds or pauses. While it feeds, its flow m follows the net heat Q into
the wall, and corrects the outlet's enthalpy h:

    m = lagged(Q / h_target) + m_max (h - h_target) / (band h_target)

A power limit caps that flow. While the pump pauses, it keeps its minimum flow for as long as the turbine runs on, and
then stops. The bypass opens near the plant's upper limits, and any further input stays in the middle of its range.

The speed takes a Newton step towards the most power. If the flow follows the speed, it is instead the speed that passes
the lagged flow at a usual pressure, but at least the pump's minimum flow at the present one.

The law need only be roughly right. Its turbine runs on for as long as the pressure suffices, whatever the superheat.
"""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import clip
from nmpc_orc.codegen.compiled import BufferedCall, linked_once
from nmpc_orc.optimal.plan.plant_functions import OTHER_POWER, SymbolicPlant
from nmpc_orc.optimal.plan.rollout import RolloutSimulator
from nmpc_orc.optimal.plan.tuning import GUESS, TUNING
from nmpc_orc.plant.fluids.wide import WideIsobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.polynomials import Expr


class LawMemory(NamedTuple):
    """What the law carries from one sample to the next, and its account of the drive so far."""

    is_engaged: Expr
    lagged_flow_kg_s: Expr
    energy_s: Expr = 0.0
    """The net energy over the power scale, less the costs of engaging and of exceeding an upper limit."""
    stored_J: Expr = 0.0
    """The heat in the evaporator."""
    after_boil_off_J: Expr = 0.0
    """That heat, less what the fluid will take with it as it boils off in a pause."""


class SimpleLaw:
    """The law on one simulator. Its memory is an array with the fields of `LawMemory`."""

    def __init__(self, simulator: RolloutSimulator) -> None:
        self._call = BufferedCall(_law_function(simulator.model.template))
        self._call.inputs["parameters"][:] = simulator.model.parameters
        grid, scenario = simulator.grid, simulator.case.scenario
        starts_s, ends_s = grid.samples_s[:-1], grid.samples_s[1:]
        self._disturbances = grid.disturbances[grid.first_steps]
        limits_W = scenario.limit_at((starts_s + ends_s) / 2)
        usable_W = np.minimum(limits_W, scenario.usable_power_at((starts_s + ends_s) / 2))
        self._samples = np.column_stack(
            [ends_s - starts_s, limits_W, usable_W, np.full_like(starts_s, GUESS.enthalpy_margin)]
        )
        self.margins = self._samples[:, -1]
        """The share by which h_target exceeds h at the minimum superheat, for each sample. A caller may change it."""
        spans = simulator.input_spans
        inputs = simulator.model.layout.Inputs(*simulator.start[-len(spans) :] * spans)
        self.initial_memory = np.array(
            LawMemory(simulator.starts_engaged, inputs.pump_flow_kg_s), dtype=float
        )

    def __call__(
        self, sample: int, point: np.ndarray, memory: np.ndarray, feeds: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the command for a sample, which the next call overwrites, and the new memory."""
        results = self._call(
            point=point,
            disturbances=self._disturbances[sample],
            sample=self._samples[sample],
            memory=memory,
            feeds=feeds,
        )
        return results["command"], results["new_memory"].copy()


@functools.cache
def _law_function(template: Model) -> ca.Function:
    return linked_once("plan-law", (template.key, GUESS), lambda: _compiled_law(SymbolicPlant(template)))


def _compiled_law(plant: SymbolicPlant) -> ca.Function:
    """Make the function that gives a sample's `command` and `new_memory`."""
    model, values = plant.model, plant.values
    symbols = {
        name: ca.SX.sym(name, size)
        for name, size in (("sample", 4), ("memory", len(LawMemory._fields)), ("feeds", 1))
    }
    sample_s, limit_W, usable_W, margin = ca.vertsplit(symbols["sample"])
    memory, feeds = LawMemory(*ca.vertsplit(symbols["memory"])), symbols["feeds"]
    is_engaged = _is_engaged(plant, memory.is_engaged, limit_W)
    flow_kg_s, lagged_kg_s = _pump_flow(plant, memory.lagged_flow_kg_s, sample_s, margin)

    spare_power = limit_W / ca.fmax(values["turbine_power_W"], 1) - 1
    permitted_kg_s = values["outlet_flow_kg_s"] * (1 + GUESS.power_limit_gain * spare_power)
    flow_kg_s = ca.if_else(is_engaged, ca.fmin(flow_kg_s, permitted_kg_s), flow_kg_s)

    low, high = model.input_range
    distance = _distance_from_upper_limits(plant)
    middle = model.layout.Inputs(*((lowest + highest) / 2 for lowest, highest in zip(low, high, strict=True)))
    command = middle._replace(
        pump_flow_kg_s=feeds * flow_kg_s,
        bypass_valve=high.bypass_valve * distance / GUESS.bypass_band,
        turbine_speed_rpm=_next_speed_rpm(plant, ca.fmin(lagged_kg_s, permitted_kg_s), feeds),
    )
    low = low._replace(pump_flow_kg_s=is_engaged * low.pump_flow_kg_s)
    scaled_command = clip(ca.vertcat(*command), ca.vertcat(*low), ca.vertcat(*high)) / plant.input_spans

    # The turbine's equations would count the liquid in a wet outlet as vapour.
    dryness = clip(1 + plant.vapour_heat_capacity * values["superheat_K"] / plant.dew_enthalpy, 0, 1)
    net_W = is_engaged * ca.fmin(values["turbine_power_W"] * dryness**2, usable_W) + values[OTHER_POWER]
    gain_s = net_W * sample_s / model.power_scale_W - TUNING.engaging_cost_s * (
        is_engaged > memory.is_engaged
    )
    gain_s += GUESS.violation_weight * ca.fmin(distance, 0) * sample_s
    after_boil_off_J = values["stored_heat_J"] - (1 - feeds) * values["fluid_mass_kg"] * plant.dew_enthalpy
    new_memory = ca.vertcat(
        is_engaged, lagged_kg_s, memory.energy_s + gain_s, values["stored_heat_J"], after_boil_off_J
    )
    return plant.function("plan_law", {"command": scaled_command, "new_memory": new_memory}, **symbols)


def _is_engaged(plant: SymbolicPlant, was_engaged: ca.SX, limit_W: ca.SX) -> ca.SX:
    """Return whether the turbine counts as running. It does not under a power limit that it could never keep."""
    limits, values = plant.model.plant.limits, plant.values
    relative_pressure = values["pressure_Pa"] / limits.min_pressure_Pa
    has_pressure = relative_pressure > plant.model.plant.protection.engage_pressure
    runs = ca.if_else(
        was_engaged, relative_pressure > 1, has_pressure * (values["superheat_K"] > limits.min_superheat_K)
    )
    # Power falls no faster than the square of the pressure.
    return runs * (values["turbine_power_W"] < limit_W * relative_pressure**2)


def _pump_flow(
    plant: SymbolicPlant, lagged_kg_s: ca.SX, sample_s: ca.SX, margin: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Return the flow of a pump that feeds, and the new value of its lagged part."""
    limits, values = plant.model.plant.limits, plant.values
    target_J_kg = (plant.dew_enthalpy + plant.vapour_heat_capacity * limits.min_superheat_K) * (1 + margin)
    steady_kg_s = (values["exhaust_heat_W"] - values["ambient_loss_W"]) / target_J_kg
    lagged_kg_s = steady_kg_s + (lagged_kg_s - steady_kg_s) * ca.exp(-sample_s / GUESS.heat_lag_s)
    error = (plant.dew_enthalpy + plant.vapour_heat_capacity * values["superheat_K"]) / target_J_kg - 1
    return lagged_kg_s + limits.max_pump_flow_kg_s * error / GUESS.enthalpy_band, lagged_kg_s


def _distance_from_upper_limits(plant: SymbolicPlant) -> ca.SX:
    """Return the smallest distance, in tolerances, from a constraint that applies in stand-by too."""
    distances = []
    for limit in plant.model.layout.path_limits:
        if limit.level and not limit.needs_turbine:
            level = limit.level_of(plant.model.plant)
            excess = limit.excess(plant.values[limit.signal.name], level)
            distances.append(-excess / limit.in_units(limit.tolerance, level))
    return ca.mmin(ca.vertcat(*distances))


def _next_speed_rpm(plant: SymbolicPlant, flow_kg_s: ca.SX, feeds: ca.SX) -> ca.SX:
    """Return the speed for the coming sample, in which about this flow is to leave the evaporator."""
    model, limits = plant.model, plant.model.plant.limits
    machine = model.plant.machine
    if machine.flow_follows_speed:
        usual_Pa = ca.sqrt(limits.min_pressure_Pa * limits.max_pressure_Pa)
        present_Pa = ca.fmax(plant.values["pressure_Pa"], limits.min_pressure_Pa)
        usual, least = (
            machine.speed_for(flow, pressure_Pa, WideIsobar(model.fluid, pressure_Pa).dew_density)
            for flow, pressure_Pa in (
                (feeds * flow_kg_s, usual_Pa),
                (GUESS.least_outflow_ratio * limits.min_pump_flow_kg_s, present_Pa),
            )
        )
        return ca.fmax(usual, least)
    position = model.layout.Inputs(*ca.vertsplit(plant.positions)).turbine_speed_rpm
    second, first = ca.hessian(plant.values["turbine_power_W"], position)
    step = ca.if_else(second < 0, -first / second, 0)
    return (position + step) * (limits.max_turbine_speed_rpm - limits.min_turbine_speed_rpm)
