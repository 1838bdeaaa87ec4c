"""A user's plant as `Playback` drives it. What stands for its state are the signals that it gave last."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from nmpc_orc.loading.plant_connections import Connection, PlantFault, possible_outputs, required_outputs
from nmpc_orc.plant.components.component import Component
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, SteadyState, earned_power_W
from nmpc_orc.plant.signals import Values, names_of
from nmpc_orc.plant.simulators.integrator import Drive, Segment, Trip
from nmpc_orc.support.notices import give_notice

_HEAT_BUDGET = "exhaust_heat_W", "ambient_loss_W", "fluid_heat_W", "stored_heat_J"


class OwnSimulator:
    """It cannot go back in time. Its `model` has only a `layout`, which is known once it has started."""

    def __init__(self, believed: Model, connection: Connection, name: str) -> None:
        self._believed, self._connection, self._name = believed, connection, name
        self._given = names_of([*believed.layout.inputs, *believed.layout.disturbances])

    def start(self, steady: SteadyState) -> tuple[np.ndarray, np.ndarray]:
        return self.start_at(steady.inputs, steady.disturbances, steady)

    def start_at(
        self, inputs: Values, disturbances: Values, steady: SteadyState | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Raises `PlantFault` if it cannot."""
        layout, given = (
            self._believed.layout,
            dict(zip(self._given, map(float, (*inputs, *disturbances)), strict=True)),
        )
        answer, how = self._connection.start(given, steady)
        self._own = list(required_outputs(layout))
        self._own += [
            name
            for name in names_of(possible_outputs(layout))
            if isinstance(answer, Mapping) and name in answer and name not in self._own
        ]
        derivable = ("superheat_K", "pump_power_W", *self._believed.outputs_from_inputs(given))
        self._derived = [name for name in derivable if name not in self._own]
        signals = tuple(one for one in possible_outputs(layout) if one.name in (*self._own, *self._derived))
        declared = {
            "states": signals,
            "outputs": signals,
            "inputs": layout.inputs,
            "disturbances": layout.disturbances,
        }
        self.model = SimpleNamespace(
            layout=Layout((type("Own", (Component,), declared | {"path_limits": layout.path_limits}),))
        )
        state = self._state(
            answer,
            given
            | {name: answer[name] for name in self._given if isinstance(answer, Mapping) and name in answer},
        )
        self._give_notices(how)
        return state, np.array(
            [answer.get(name, given[name]) for name in names_of(layout.inputs)], dtype=float
        )

    def outputs(self, state: np.ndarray, inputs: np.ndarray, exhaust: object) -> Values:
        layout = self.model.layout
        named = layout.State(*state)._asdict()
        net_power_W = sum(one.net_power_sign * named[one.name] for one in layout.states)
        return layout.Outputs(**named, net_power_W=net_power_W)

    def output_rows(self, states: np.ndarray, inputs: np.ndarray, exhaust: np.ndarray) -> Values:
        return self.outputs(states.T, inputs, exhaust)

    def advance(
        self, state: np.ndarray, drive: Drive, times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray
    ) -> Segment:
        """Totals are summed from the ends of the steps."""
        rows = np.hstack([drive.positions(times_s - times_s[0]), exhaust])
        given = [dict(zip(self._given, row, strict=True)) for row in rows.tolist()]
        states, totals, trip = [state], [np.zeros(len(self.model.layout.Totals._fields))], None
        for step, (from_s, until_s) in enumerate(
            zip(times_s[:-1].tolist(), times_s[1:].tolist(), strict=True)
        ):
            try:
                states.append(
                    self._state(
                        self._connection.advance(from_s, until_s, *given[step : step + 2]), given[step + 1]
                    )
                )
            except PlantFault as fault:
                trip = Trip(from_s, str(fault))
                break
            first, last = (self._flows(states[at], given[at], limits_W[step]) for at in (step, step + 1))
            totals.append(totals[-1] + (first + last) / 2 * (until_s - from_s))
        return Segment(np.array(states)[1:], np.array(totals)[1:], trip)

    def _flows(self, state: np.ndarray, given: dict[str, float], limit_W: float) -> np.ndarray:
        outputs = self.outputs(state, state, None)
        named = given | outputs._asdict()
        return np.array(
            [
                earned_power_W(outputs, limit_W),
                *(named[name] for name in names_of(self.model.layout.totalled)),
            ]
        )

    def _state(self, answer: Any, given: dict[str, float]) -> np.ndarray:
        if not isinstance(answer, Mapping) or (missing := [name for name in self._own if name not in answer]):
            lack = f"has no {', '.join(missing)}" if isinstance(answer, Mapping) else "is no dict"
            raise PlantFault(f"the plant returned {repr(answer)[:200]}, which {lack}")
        values = {name: _number(answer[name], name) for name in self._own}
        if self._derived:
            values = self._from_the_plant_file(values, given) | values
        return np.array([values[name] for name in self.model.layout.State._fields])

    def _from_the_plant_file(self, values: dict[str, float], given: dict[str, float]) -> dict[str, float]:
        plant, fluid = self._believed.plant, self._believed.fluid
        pressure_Pa = min(
            max(values["pressure_Pa"], fluid.range.min_pressure_Pa / 2), fluid.range.max_pressure_Pa
        )
        isobar, lowest_Pa = Isobar(fluid, pressure_Pa), plant.condenser.pressure_Pa
        lift = max(values["pressure_Pa"] - values.get("condenser_pressure_Pa", lowest_Pa), 0) / max(
            pressure_Pa - lowest_Pa, 1
        )
        efficiency = plant.pump.isentropic_efficiency * plant.pump.mechanical_efficiency
        return {
            "superheat_K": values["outlet_temperature_K"] - isobar.saturation_temperature,
            "pump_power_W": given["pump_flow_kg_s"] * isobar.isentropic_pump_head * lift / efficiency,
            **self._believed.outputs_from_inputs(given),
        }

    def _give_notices(self, how: str) -> None:
        give_notice(f"{self._name} starts {how}.")
        if self._derived:
            give_notice(
                f"{self._name} does not give {', '.join(self._derived)}. The plant file's fluid and machines stand in, "
                "at its own pressure, temperature and inputs."
            )
        if lacking := [name for name in _HEAT_BUDGET if name not in self._own]:
            give_notice(f"There is no heat budget, since {self._name} does not give {', '.join(lacking)}.")


def _number(value: Any, name: str) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise PlantFault(f"the plant returned {repr(value)[:50]} for {name}")
