"""Whether a start of the turbine is worth its cost.

Each stop lets the evaporator's inventory boil off round the turbine, and each start sends more vapour round it until
the pressure is up. A start is worth that if the heat in prospect would run the turbine for long enough:

    spare store + Q_exhaust horizon + heat bypassed while waiting  >=  Q_least cost (1 + growth recent stops)

Q_exhaust is the heat that the exhaust would give to a wall at the lowest boiling point: its mean over the horizon with
a preview, and otherwise its recent mean. So a strong exhaust starts the turbine early, and a weak one only once the
wall has stored much. A full wall stores no more, and the third term then ends the wait once that has wasted as much
as the start would. The cost is in seconds of running on the least heat Q_least, so that one number serves every
plant. It grows with each recent stop, so the turbine starts less often on a drive that keeps stopping it.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import exp, expm1, interpolated, maximum
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.exhaust_side import heat_into_one_wall_W
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.scenarios.forecast import Preview


@dataclass(frozen=True)
class StartTuning(TuningConstants):
    """The constants of the decision. Their values are empirical."""

    cost_s: float = 65.0
    """The cost of a start. A higher one gives fewer starts, and a hotter wall that takes up less heat."""
    cost_growth: float = 0.3
    """The share by which each recent stop raises the cost."""
    memory_s: float = 600.0
    """The time constant with which a stop ceases to be recent."""
    horizon_s: float = 30.0
    """The time for which the exhaust's heat is expected to last."""
    heat_filter_s: float = 20.0
    """The time constant of the exhaust's recent mean, which keeps a single burst from causing a start."""


TUNING = StartTuning()


class StartDecision:
    """The decision, whose methods can be traced."""

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._context = context
        self._least_heat_W = line.least_flow_kg_s * line.heat_J_kg
        self._boiling_K = interpolated(line.least_flow_kg_s, line.flows_kg_s, line.boiling_K)

    def start(self, exhaust: Exhaust) -> None:
        self._exhaust_W = self._heat_W(exhaust)
        self._recent_stops = self._bypassed_J = 0.0

    def update(self, measured: Exhaust, previewed: Exhaust, has_stopped: float) -> None:
        """Take in one sample. `has_stopped` says whether the turbine has just stopped for lack of heat."""
        tuning, step_s = self._tuning, self._context.sample_time_s
        if self._context.preview is Preview.NONE:
            self._exhaust_W -= expm1(-step_s / tuning.heat_filter_s) * (
                self._heat_W(measured) - self._exhaust_W
            )
        else:
            self._exhaust_W = self._heat_W(previewed)
        self._recent_stops = self._recent_stops * exp(-step_s / tuning.memory_s) + has_stopped

    def count_bypassed_heat(self, measured: Exhaust, valve: float, is_waiting: float) -> None:
        """Add what one sample at this position of the valve wastes. The sum is reset when the wait is over."""
        passing = measured._replace(mass_flow_kg_s=valve * measured.mass_flow_kg_s)
        wasted_W = maximum(self._heat_W(measured) - self._heat_W(passing), 0.0)
        self._bypassed_J = is_waiting * (self._bypassed_J + wasted_W * self._context.sample_time_s)

    @property
    def exhaust_suffices(self) -> float:
        """Whether the exhaust alone gives the least heat that the turbine needs."""
        return self._exhaust_W > self._least_heat_W

    def is_worth_starting(self, spare_J: float) -> float:
        tuning = self._tuning
        cost_J = self._least_heat_W * tuning.cost_s * (1 + tuning.cost_growth * self._recent_stops)
        return spare_J + self._exhaust_W * tuning.horizon_s + self._bypassed_J >= cost_J

    def _heat_W(self, exhaust: Exhaust) -> float:
        evaporator = self._context.model.plant.evaporator
        return heat_into_one_wall_W(
            evaporator, exhaust.mass_flow_kg_s, exhaust.temperature_K - self._boiling_K
        )
