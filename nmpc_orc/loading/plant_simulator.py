"""A user's plant behind the interface of a simulator, so that `Playback` can drive it.

The plant's true state is hidden. The vector that takes its place here holds the signals that it reported last.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from nmpc_orc.controllers.ports import ENGAGE_TURBINE, TURBINE_ENGAGED
from nmpc_orc.loading.plant_connections import Connection, PlantFault, possible_outputs, required_outputs
from nmpc_orc.plant.components.component import Component
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, SteadyState, counted_power_W
from nmpc_orc.plant.signals import Exhaust, Surroundings, Values, names_of
from nmpc_orc.plant.simulators.finite_volume.protection import ProtectedMachine
from nmpc_orc.plant.simulators.integrator import ActuatorMotion, Segment, Trip
from nmpc_orc.support.crash_notes import note_time
from nmpc_orc.support.notices import give_notice

_HEAT_BUDGET_OUTPUTS = "exhaust_heat_W", "ambient_loss_W", "fluid_heat_W", "stored_heat_J"
"""The outputs without which a run has no heat budget."""


class OwnSimulator:
    """The simulator of a user's plant. Unlike a built-in simulator, it cannot be set back to an earlier state.

    Its `model` has only a `layout`, which is known once the plant has started and shown which signals it reports.

    A plant that can stand by gets the input `engage_turbine`. That is 1 while the supervisor permits the turbine and
    the plant file's protection allows it, which is decided before each step. The plant may report `turbine_engaged`
    if it has a protection of its own.
    """

    turbine_permitted = True

    def __init__(self, believed: Model, connection: Connection, name: str, can_stand_by: bool) -> None:
        """`believed` is the plant file's model. It supplies the outputs that the user's plant does not report."""
        self._believed = believed
        self._connection = connection
        self._name = name
        self._can_stand_by = can_stand_by
        self._given_names = names_of([*believed.layout.inputs, *believed.layout.disturbances])

    def start(self, steady: SteadyState | None, cold_K: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Start near a steady state. Without one, start with the engine off, the pump at rest and no turbine."""
        if steady:
            return self.start_at(steady.inputs, steady.disturbances, steady)
        model = self._believed
        ambient_K = cold_K or model.plant.evaporator.ambient_temperature_K
        low, high = model.input_range
        inputs = low._replace(pump_flow_kg_s=0.0, bypass_valve=high.bypass_valve)
        disturbances = model.layout.disturbance_values(Exhaust(0.0, ambient_K), Surroundings(0.0, ambient_K))
        return self.start_at(inputs, disturbances, None, engages=False)

    def start_at(
        self, inputs: Values, disturbances: Values, steady: SteadyState | None, engages: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Start the plant, and return its state and the inputs at which it stands. It may raise `PlantFault`."""
        layout = self._believed.layout
        given = dict(zip(self._given_names, map(float, (*inputs, *disturbances)), strict=True))
        self._engages = engages
        given |= self._engagement()
        answer, how = self._connection.start(given, steady)
        answered = answer if isinstance(answer, Mapping) else {}  # `_state` refuses any other answer below.

        required = required_outputs(layout)
        optional = [name for name in names_of(possible_outputs(layout)) if name not in required]
        self._reported = [*required, *(name for name in optional if name in answered)]
        derivable = ("superheat_K", "pump_power_W", *self._believed.outputs_from_inputs(given))
        self._derived = [name for name in derivable if name not in self._reported]
        own_layout = _layout_with_outputs(layout, [*self._reported, *self._derived], self._can_stand_by)
        self.model = SimpleNamespace(layout=own_layout)
        self._turbine_trips = 0
        self._is_engaged = False

        standing_at = given | {name: answered[name] for name in self._given_names if name in answered}
        state = self._state(answer, standing_at)
        self._give_notices(how)
        return state, np.array([standing_at[name] for name in names_of(layout.inputs)], dtype=float)

    def is_engaged(self, state: np.ndarray) -> bool:
        return bool(getattr(self.model.layout.State(*state), TURBINE_ENGAGED.name, True))

    def outputs(self, state: np.ndarray, inputs: np.ndarray, disturbances: object) -> Values:
        """The signals in the state, and the net power that follows from them. The other arguments are unused."""
        layout = self.model.layout
        named = layout.State(*state)._asdict()
        net_power_W = sum(signal.net_power_sign * named[signal.name] for signal in layout.states)
        return layout.Outputs(**named, net_power_W=net_power_W)

    def output_rows(self, states: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray) -> Values:
        return self.outputs(states.T, inputs, disturbances)

    def advance(
        self,
        state: np.ndarray,
        motion: ActuatorMotion,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Step the plant through the times, and integrate the totals by the trapezoidal rule.

        A fault of the plant ends the segment there, and the run then counts as tripped.
        """
        rows = np.hstack([motion.positions(times_s - times_s[0]), disturbances])
        given = [dict(zip(self._given_names, row, strict=True)) for row in rows.tolist()]
        states = [state]
        totals = [np.zeros(len(self.model.layout.Totals._fields))]
        trip = None
        for step, (from_s, until_s) in enumerate(itertools.pairwise(times_s.tolist())):
            note_time(from_s)
            if self._can_stand_by:
                self._engages = self.turbine_permitted and self._protection_allows(states[step])
            engagement = self._engagement()
            try:
                answer = self._connection.advance(
                    from_s, until_s, given[step] | engagement, given[step + 1] | engagement
                )
                states.append(self._state(answer, given[step + 1]))
            except PlantFault as fault:
                trip = Trip(from_s, str(fault))
                break
            first = self._integrands(states[step], given[step], limits_W[step])
            last = self._integrands(states[step + 1], given[step + 1], limits_W[step])
            totals.append(totals[-1] + (first + last) / 2 * (until_s - from_s))
        return Segment(np.array(states)[1:], np.array(totals)[1:], trip)

    def _engagement(self) -> dict[str, float]:
        return {ENGAGE_TURBINE.name: float(self._engages)} if self._can_stand_by else {}

    def _protection_allows(self, state: np.ndarray) -> bool:
        """Whether superheat and pressure are above the thresholds: those for a trip if engaged, else for engaging."""
        now, plant = self.model.layout.State(*state), self._believed.plant
        protection = plant.protection
        superheat_ratio, pressure_ratio = (
            (protection.trip_superheat, protection.trip_pressure)
            if self._engages
            else (protection.engage_superheat, protection.engage_pressure)
        )
        return bool(
            now.superheat_K >= superheat_ratio * plant.limits.min_superheat_K
            and now.pressure_Pa >= pressure_ratio * plant.limits.min_pressure_Pa
        )

    def _turbine_states(self, answer: Mapping[str, Any]) -> dict[str, float]:
        """Follow the turbine over a step. Disengaging while the supervisor permits it counts as a turbine trip."""
        reported = _finite_number(answer.get(TURBINE_ENGAGED.name, 1), TURBINE_ENGAGED.name)
        is_engaged = self._engages and reported > 0.5
        self._turbine_trips += self._is_engaged and not is_engaged and self.turbine_permitted
        self._is_engaged = is_engaged
        return dict(
            zip(names_of(ProtectedMachine.states), map(float, (is_engaged, self._turbine_trips)), strict=True)
        )

    def _integrands(self, state: np.ndarray, given: dict[str, float], limit_W: float) -> np.ndarray:
        """The rate of each total: the net power that counts for the score, and then each totalled signal."""
        outputs = self.outputs(state, state, None)
        named = given | outputs._asdict()
        totalled = [named[name] for name in names_of(self.model.layout.totalled)]
        return np.array([counted_power_W(outputs, limit_W), *totalled])

    def _state(self, answer: Any, given: dict[str, float]) -> np.ndarray:
        """Check the plant's answer, add the outputs that it does not report, and return all as a vector."""
        if not isinstance(answer, Mapping):
            raise PlantFault(f"the plant returned {repr(answer)[:200]}, which is no dict")
        if missing := [name for name in self._reported if name not in answer]:
            raise PlantFault(f"the plant returned {repr(answer)[:200]}, which has no {', '.join(missing)}")
        values = {name: _finite_number(answer[name], name) for name in self._reported}
        if self._derived:
            values = self._derived_outputs(values, given) | values
        if self._can_stand_by:
            values |= self._turbine_states(answer)
        return np.array([values[name] for name in self.model.layout.State._fields])

    def _derived_outputs(self, values: dict[str, float], given: dict[str, float]) -> dict[str, float]:
        """Compute outputs with the plant file's fluid and machines, at the user's plant's pressure and temperature."""
        plant, fluid = self._believed.plant, self._believed.fluid
        pressure_Pa = values["pressure_Pa"]
        # The fluid's property fits are evaluated only within, or a little below, their range of pressure.
        fit_pressure_Pa = min(max(pressure_Pa, fluid.range.min_pressure_Pa / 2), fluid.range.max_pressure_Pa)
        isobar = Isobar(fluid, fit_pressure_Pa)
        # The fit's pump head is from the nominal condenser pressure. Scale it to the actual rise in pressure.
        nominal_Pa = plant.condenser.pressure_Pa
        rise_Pa = max(pressure_Pa - values.get("condenser_pressure_Pa", nominal_Pa), 0)
        head_ratio = rise_Pa / max(fit_pressure_Pa - nominal_Pa, 1)
        efficiency = plant.pump.isentropic_efficiency * plant.pump.mechanical_efficiency
        return {
            "superheat_K": values["outlet_temperature_K"] - isobar.saturation_temperature,
            "pump_power_W": given["pump_flow_kg_s"] * isobar.isentropic_pump_head * head_ratio / efficiency,
            **self._believed.outputs_from_inputs(given),
        }

    def _give_notices(self, how: str) -> None:
        give_notice(f"{self._name} starts {how}.")
        if self._derived:
            give_notice(
                f"{self._name} does not give {', '.join(self._derived)}. The plant file's fluid and machines stand in, "
                "at its own pressure, temperature and inputs."
            )
        if lacking := [name for name in _HEAT_BUDGET_OUTPUTS if name not in self._reported]:
            give_notice(f"There is no heat budget, since {self._name} does not give {', '.join(lacking)}.")


def _layout_with_outputs(layout: Layout, names: Collection[str], can_stand_by: bool) -> Layout:
    """A layout with the same inputs, disturbances and constraints, whose states and outputs are the named signals."""
    signals = tuple(signal for signal in possible_outputs(layout) if signal.name in names)
    signals += ProtectedMachine.states if can_stand_by else ()
    declarations = {
        "states": signals,
        "outputs": signals,
        "inputs": layout.inputs,
        "disturbances": layout.disturbances,
        "path_limits": layout.path_limits,
    }
    return Layout((type("Own", (Component,), declarations),))


def _finite_number(value: Any, name: str) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise PlantFault(f"the plant returned {repr(value)[:50]} for {name}")
