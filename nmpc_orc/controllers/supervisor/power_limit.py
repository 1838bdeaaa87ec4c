"""What a limit on the turbine's power means for the supervisor.

A controller meets such a limit with all three inputs. The supervisor has only the pump's target and the turbine's
permit, so it keeps well below the limit for the few seconds in which it runs the turbine itself.
"""

from dataclasses import dataclass

from nmpc_orc.codegen.algebra import is_finite, maximum
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.operating_line import OperatingLine
from nmpc_orc.controllers.supervisor.trends import Trends
from nmpc_orc.controllers.tuning import TuningConstants


@dataclass(frozen=True)
class PowerLimitTuning(TuningConstants):
    """The constants of these rules. Their values are empirical."""

    least_power_share: float = 0.9
    """No controller can meet a limit below this share of the turbine's power at the least flow."""
    target_share: float = 0.8
    """The supervisor's pump law aims at no more than this share of the limit."""
    engage_share: float = 0.87
    """The turbine engages only below this share, which allows for the errors of the operating line."""
    disengage_share: float = 0.99
    """Above this share, the supervisor disengages a turbine that it runs itself."""


TUNING = PowerLimitTuning()


class PowerLimitRules:
    """The rules, whose methods can be traced. Call `update` first in each sample.

    Attributes:
        lowest_W: The lowest limit that is left to a controller. A lower one is met by standing by.
    """

    def __init__(self, context: Context, line: OperatingLine) -> None:
        self._tuning = TUNING
        self._reaction_s = context.reaction_s
        self._line = line
        self.lowest_W = TUNING.least_power_share * line.power_W(line.least_flow_kg_s)

    def start(self) -> None:
        self._limit_W = 0.0
        self._expected_W = 0.0
        self._superheat_factor = 1.0

    def update(self, trends: Trends, limit_W: float) -> None:
        """Take in the limit, and predict the most power that the turbine would make before the next reaction."""
        line = self._line
        self._limit_W = limit_W
        self._superheat_factor = line.superheat_factor(trends.outlet)
        now_W, soon_W = (
            self._superheat_factor * line.power_W(line.flow_at(outlet.pressure_Pa))
            for outlet in (trends.outlet, trends.highest(self._reaction_s))
        )
        self._expected_W = maximum(soon_W, trends.readings.turbine_power_W + soon_W - now_W)

    @property
    def is_in_force(self) -> float:
        return is_finite(self._limit_W)

    @property
    def permitted_flow_kg_s(self) -> float:
        """The largest target for the pump law."""
        return self._line.flow_for(self._tuning.target_share * self._limit_W / self._superheat_factor)

    @property
    def permits_start(self) -> float:
        """Whether the limit leaves room for the flow that engages the turbine."""
        return self._line.flow_for(self._tuning.target_share * self._limit_W) > self._line.engaging_flow_kg_s

    @property
    def permits_engaging(self) -> float:
        return self._expected_W < self._tuning.engage_share * self._limit_W

    @property
    def permits_run_up(self) -> float:
        return self._expected_W < self._tuning.disengage_share * self._limit_W

    @property
    def permits_controller(self) -> float:
        """Whether a controller could meet the limit. If it then fails to, that counts against it."""
        return self._limit_W > self.lowest_W
