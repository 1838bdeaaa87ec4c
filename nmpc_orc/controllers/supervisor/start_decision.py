"""Whether a start of the turbine is worth its cost.

Each stop lets the evaporator's inventory boil off round the turbine, and each start sends more vapour round it until
the pressure is up. A start is worth that if the heat in prospect would run the turbine for long enough:

    spare store + expected heat + heat lost by waiting  >=  Q_least cost (1 + growth recent stops)

    expected heat         = Q_exhaust short horizon + max(Q_exhaust - Q_least, 0) long horizon
    heat lost by waiting  = a share of the inventory's + a multiple of what the bypass has wasted since the stop

Q_least is the least heat flow that runs the turbine. The cost is in seconds of that, so one number serves every plant.
It grows with each recent stop, so the turbine starts less often on a drive that keeps stopping it. Q_exhaust is the
heat that the exhaust would give to a wall at the lowest boiling point: its recent mean. With a preview it is the coming
mean instead, but no more than has already arrived, since filling too early would empty the store before the heat comes.

So a strong exhaust starts the turbine early, and a weak one only once the wall has stored much or is full. Two
conditions hold besides. There must be enough heat to reach the turbine's pressure at all (`can_fill`). And after many
recent stops, the exhaust must be able to run the turbine alone.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import exp, expm1, interpolated, maximum, minimum
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.exhaust_side import heat_into_one_wall_W
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import Preview


@dataclass(frozen=True)
class StartDecisionTuning(TuningConstants):
    """The constants of the decision. Their values are empirical."""

    cost_s: float = 66.0
    """The cost of a start. A higher one gives fewer starts, and a hotter wall that takes up less heat."""
    cost_growth: float = 0.15
    """The share by which each recent stop raises the cost."""
    memory_s: float = 600.0
    """The time constant with which a stop ceases to be recent."""
    largest_recent_stops: float = 1.4
    """From this many on, the turbine starts only if the exhaust alone can run it. That limits the runs on stored
    heat to about 11 an hour."""

    heat_filter_s: float = 18.0
    """The time constant of the exhaust's recent mean, which keeps a single peak from causing a start."""
    preview_s: float = 50.0
    """The time over which a preview is averaged instead."""
    short_horizon_s: float = 22.0
    """The time for which the exhaust's heat is expected to last."""
    long_horizon_s: float = 70.0
    """The further time for its surplus over the least heat. A truck that has got going tends to keep going."""
    inventory_share: float = 0.75
    """The share of the heat to evaporate the inventory that counts. Waiting would let that inventory boil off."""
    bypassed_weight: float = 5.0
    """The multiple of the bypassed heat that counts. It exceeds 1 because that waste would go on."""

    filling_s: float = 32.0
    """About how long the exhaust heats the wall while the evaporator is being filled."""
    filling_cost_s: float = 52.0
    """The heat that filling needs before the turbine engages, in seconds of the least heat."""


TUNING = StartDecisionTuning()


class StartDecision:
    """The decision, whose methods can be traced."""

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._context = context
        self._least_heat_W = line.least_flow_kg_s * line.heat_J_kg
        self._boiling_K = interpolated(line.least_flow_kg_s, line.flows_kg_s, line.boiling_K)

    def start(self, exhaust: Exhaust) -> None:
        self._exhaust_W = self._recent_W = self._heat_W(exhaust)
        self._recent_stops = self._bypassed_J = 0.0

    def update(self, measured: Exhaust, previewed: Exhaust, has_stopped: float) -> None:
        """Take in one sample. `has_stopped` says whether the turbine has just stopped for lack of heat."""
        tuning, step_s = self._tuning, self._context.sample_time_s
        now_W = self._heat_W(measured)
        self._recent_W -= expm1(-step_s / tuning.heat_filter_s) * (now_W - self._recent_W)
        self._exhaust_W = self._recent_W
        if self._context.preview is not Preview.NONE:
            self._exhaust_W = minimum(self._heat_W(previewed), maximum(now_W, self._recent_W))
        self._recent_stops = self._recent_stops * exp(-step_s / tuning.memory_s) + has_stopped

    def count_bypassed_heat(self, measured: Exhaust, valve: float, is_waiting: float) -> None:
        """Add what one sample at this position of the valve wastes. The sum is reset when the wait is over."""
        most_W, passing_W = (
            self._heat_W(measured._replace(mass_flow_kg_s=position * measured.mass_flow_kg_s))
            for position in (self._context.limits.max_bypass_valve, valve)
        )
        wasted_W = maximum(most_W - passing_W, 0.0)
        self._bypassed_J = is_waiting * (self._bypassed_J + wasted_W * self._context.sample_time_s)

    @property
    def exhaust_suffices(self) -> float:
        """Whether the exhaust alone gives the least heat that the turbine needs."""
        return self._exhaust_W > self._least_heat_W

    def can_fill(self, spare_J: float) -> float:
        """Return whether there is enough heat to fill the evaporator and reach the turbine's pressure."""
        tuning = self._tuning
        return spare_J + self._exhaust_W * tuning.filling_s > self._least_heat_W * tuning.filling_cost_s

    def is_worth_starting(self, spare_J: float, inventory_J: float) -> float:
        """Evaluate the module's inequality. `inventory_J` is the heat that would evaporate the inventory."""
        tuning = self._tuning
        surplus_W = maximum(self._exhaust_W - self._least_heat_W, 0.0)
        expected_J = self._exhaust_W * tuning.short_horizon_s + surplus_W * tuning.long_horizon_s
        lost_J = tuning.inventory_share * inventory_J + tuning.bypassed_weight * self._bypassed_J
        cost_J = self._least_heat_W * tuning.cost_s * (1 + tuning.cost_growth * self._recent_stops)
        is_allowed = maximum(self.exhaust_suffices, self._recent_stops < tuning.largest_recent_stops)
        return is_allowed * (spare_J + expected_J + lost_J >= cost_J)

    def _heat_W(self, exhaust: Exhaust) -> float:
        evaporator = self._context.model.plant.evaporator
        return heat_into_one_wall_W(
            evaporator, exhaust.mass_flow_kg_s, exhaust.temperature_K - self._boiling_K
        )
