"""What is asked of an optimum: on which case, and under which of the scoring's rules."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.optimal.bound.optimum import Excuses, Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import binding_level
from nmpc_orc.plant.path_limits import GRACE_S, PathLimit
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.digests import source_digest

USABLE_TOLERANCE_SHARE = 0.8
"""The share of a tolerance that an optimiser may use. The rest covers what happens between its points."""


@dataclass(frozen=True)
class Problem:
    case: Case
    policy: Policy = Policy.FSH
    sample_time_s: float = 2.0
    excused: bool = False
    """Whether it is excused where the case's runs are. If not, it is the paper's strict problem."""
    tolerant: bool = False
    """Whether it may use the tolerances too."""
    precise: bool = False
    """Whether the last hundredths of a percent are worth the time, as when two optima are subtracted."""
    past: Trajectory | None = None
    """A run, from whose last row it goes on. Otherwise it starts as the case does."""
    waived: tuple[str, ...] = ()
    """The names of constraints that it need not keep."""

    @property
    def start_s(self) -> float:
        return float(self.past["time_s"][-1]) if self.past else 0.0

    @property
    def samples_s(self) -> np.ndarray:
        samples_s = self.case.scenario.sample_times(self.sample_time_s)
        return np.append(self.start_s, samples_s[samples_s > self.start_s + 1e-6])

    def outcome(self, status: OptimumStatus, message: str | None = None) -> Optimum:
        return Optimum(status, self.policy, self.sample_time_s, message, excuses=self.excuses)

    def playback(self) -> Playback:
        return self.case.playback().resumed(self.past) if self.past else self.case.playback()

    @property
    def announced(self) -> bool:
        return self.case.limits_announced or not self.excused

    @property
    def excuses(self) -> Excuses:
        if not self.excused:
            return Excuses.NONE
        return Excuses.START if self.announced else Excuses.START_AND_LIMITS

    @property
    def key(self) -> tuple[object, ...]:
        """All that its optimum depends on. Names, seeds and sensors are not among it."""
        case, scenario = self.case, self.case.scenario
        plant = (
            case.model.key,
            case.start and (case.start.state, case.start.inputs),
            case.conditions.actuators,
        )
        layout = case.model.layout
        timed = [scenario.limits(kind) for kind in layout.timed_limits]
        drive = scenario.time_s, scenario.disturbances_at(layout, scenario.time_s), timed, scenario.crankshaft
        rules = self.policy, float(self.sample_time_s), self.excuses, self.tolerant, self.precise, self.waived
        return (
            plant,
            drive,
            rules,
            dict(self.past or {}),
            source_digest("optimal", "scenarios", "numerics"),
            ca.__version__,
        )

    @property
    def level_edges_s(self) -> np.ndarray:
        """Where a `level` may change."""
        scenario, edges_s = self.case.scenario, [np.array([GRACE_S])]
        for kind in filter(scenario.limits, self.case.model.layout.timed_limits):
            edges_s.append(
                np.append(0, [] if self.announced else scenario.limit_falls_s(kind)) + kind.grace_s
            )
        return np.union1d(scenario.limit_edges_s, np.concatenate(edges_s))

    def timed_W(self, limit: PathLimit, times_s: np.ndarray) -> np.ndarray:
        """The level that the scenario sets, excused or not."""
        return np.full(times_s.shape, np.inf) if limit.level else self.case.scenario.limit_at(times_s, limit)

    def level(self, limit: PathLimit, times_s: np.ndarray) -> np.ndarray:
        """What binds at each time. Infinite where nothing does."""
        scenario, plant = self.case.scenario, self.case.model.plant
        if limit.name in self.waived:
            return np.full(times_s.shape, limit.direction * np.inf)
        if limit.level and not self.excused:
            return np.full(times_s.shape, limit.level_of(plant))
        grid_s = np.union1d(np.append(0, scenario.limit_edges_s), times_s)
        levels = binding_level(limit, plant, grid_s, self.timed_W(limit, grid_s), self.announced)
        return levels[np.searchsorted(grid_s, times_s)]
