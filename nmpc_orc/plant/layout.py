"""The signals and constraints that a plant's components declare, in the order of the model's vectors."""

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from nmpc_orc.plant.components.checks import check_declarations
from nmpc_orc.plant.components.component import Component
from nmpc_orc.plant.components.condenser import Condenser
from nmpc_orc.plant.components.cooling import Cooling
from nmpc_orc.plant.components.evaporator import Evaporator
from nmpc_orc.plant.components.machine import Machine
from nmpc_orc.plant.components.pump import Pump
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.plant.components.zones import ZoneViews
from nmpc_orc.plant.signals import (
    USUAL_SURROUNDINGS,
    Exhaust,
    Inputs,
    Signal,
    Surroundings,
    names_of,
    values_type,
)

NET_POWER = Signal("net_power_W", "Net power", "W", shown_in=("kW", 1e-3))

_EXHAUST_NAMES = tuple(f"exhaust_{name}" for name in Exhaust._fields)
SUPPLIED_DISTURBANCES = (*_EXHAUST_NAMES, *Surroundings._fields)
"""The disturbances that a scenario can supply. A layout lists those that its components declare in this order."""

LEADING_COLUMNS = (
    "time_s", *_EXHAUST_NAMES, *Inputs._fields,
    "pressure_Pa", "outlet_temperature_K", "superheat_K", "turbine_power_W", "pump_power_W", "power_limit_W",
)  # fmt: skip
"""Programs rely on these positions, in trajectories and in vectors. Other signals follow as they are declared."""


class Layout:
    """All that some components declare. Code outside `plant` asks this, and not which components there are."""

    def __init__(self, components: tuple[type[Component], ...]) -> None:
        """Collect the declarations, and raise a `ComponentError` if they conflict."""
        check_declarations(components, SUPPLIED_DISTURBANCES)

        def declared(role: str) -> list[Signal]:
            found = {signal.name: signal for part in components for signal in getattr(part, role)}
            return [found[name] for name in in_released_order(found)]

        self.machine = next((part.table for part in components if issubclass(part, Machine)), "turbine")
        """What labels call its machine: "turbine" or "expander"."""
        self.states = declared("states")
        self.inputs = declared("inputs")
        self.disturbances = sorted(
            declared("disturbances"), key=lambda signal: SUPPLIED_DISTURBANCES.index(signal.name)
        )
        self._disturbance_positions = list(map(SUPPLIED_DISTURBANCES.index, names_of(self.disturbances)))
        self.surroundings = [signal for signal in self.disturbances if signal.name in Surroundings._fields]
        """The disturbances other than the exhaust. It is empty for a plant that ignores the surroundings."""

        self.path_limits = [limit for part in components for limit in part.path_limits]
        self.timed_limits = [limit for limit in self.path_limits if limit.level is None]
        """The constraints whose levels a scenario sets over time."""
        self.slacks = list(dict.fromkeys(limit.slack for limit in self.path_limits))

        # A constraint may be on a state, which is then an output too.
        outputs = [*declared("outputs"), NET_POWER, *(limit.signal for limit in self.path_limits)]
        self.outputs = list({signal.name: signal for signal in outputs}.values())
        self.measured = [signal for signal in self.outputs if signal.sensor]
        self.sensed = [*self.measured, *self.disturbances]
        """All signals that sensors report, in the order of the readings."""
        totalled = [signal for signal in (*self.inputs, *self.outputs) if signal.total]
        self.totalled = sorted(totalled, key=lambda signal: signal.unit)
        """The signals that a simulator integrates over time."""
        self.heat_budget_totals = {
            signal.heat_budget_entry: signal.total
            for signal in self.totalled
            if signal.heat_budget_entry and signal.total
        }
        """The trajectory's column for each consumed energy that a heat budget lists apart, by its key there."""

        self.uncertain_parameters = [entry for part in components for entry in part.uncertain_parameters]
        self.estimated_parameters = [entry for entry in self.uncertain_parameters if entry.is_estimated]
        self.needs = list(dict.fromkeys(need for part in components for need in part.needs))
        """What a scenario must offer enough of, such as "heat" and "cooling"."""

        self.State = values_type("State", names_of(self.states), ZoneViews)
        self.Inputs = values_type("Inputs", names_of(self.inputs))
        self.Outputs = values_type("Outputs", names_of(self.outputs))
        self.Totals = values_type("Totals", ("net_energy_J", *(signal.total for signal in self.totalled)))
        self.Uncertainty = values_type(
            "Uncertainty", tuple(dict.fromkeys(limit.uncertainty_field for limit in self.path_limits))
        )

    def disturbance_values(
        self, exhaust: Iterable[Any], surroundings: Iterable[Any] = USUAL_SURROUNDINGS
    ) -> tuple[Any, ...]:
        """Pick the value of each of its `disturbances` from the exhaust and the surroundings.

        In place of the exhaust, the first argument may hold all those values already. They are then returned.
        """
        first = tuple(exhaust)
        if len(first) == len(self.disturbances):
            return first
        supplied = (*first, *surroundings)
        if len(supplied) != len(SUPPLIED_DISTURBANCES):
            raise ValueError(
                f"Expected the exhaust's two values, or those of {', '.join(names_of(self.disturbances))}."
            )
        return tuple([supplied[position] for position in self._disturbance_positions])

    def split_disturbances(self, values: Sequence[Any]) -> tuple[Exhaust, Surroundings]:
        """Invert `disturbance_values`. The surroundings that the plant ignores get their usual values."""
        supplied = [None, None, *USUAL_SURROUNDINGS]
        for position, value in zip(self._disturbance_positions, values, strict=True):
            supplied[position] = value
        return Exhaust(*supplied[:2]), Surroundings(*supplied[2:])


def in_released_order(given: Collection[str]) -> list[str]:
    """Order the names with the `LEADING_COLUMNS` first, and the others as they are given."""
    return list(dict.fromkeys([*(name for name in LEADING_COLUMNS if name in given), *given]))


layout_of = functools.cache(Layout)

_REQUIRED = (Evaporator, Turbine, Pump, Condenser)
STANDARD = layout_of(_REQUIRED)
"""The layout of a plant with a turbine and no cooling system."""
FULL = layout_of((*_REQUIRED, Cooling))
"""The layout of a plant with a cooling system too. It holds every signal that a definition file can name."""
BUILT_IN_SENSED = list(dict.fromkeys([*STANDARD.sensed, *FULL.sensed]))
"""Every built-in signal that has a sensor, with those of the standard plant first."""
