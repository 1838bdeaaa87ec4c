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
    """An optimal control problem with perfect foresight, before it is put on a collocation grid."""

    case: Case
    policy: Policy = Policy.FSH
    sample_time_s: float = 2.0
    has_grace_periods: bool = False
    """Whether it has the same grace periods as the case's runs. If not, it is the paper's strict problem."""
    tolerant: bool = False
    """Whether it may exceed each constraint by most of that constraint's tolerance."""
    precise: bool = False
    """Whether the last hundredths of a percent are worth the time, as when two optima are subtracted."""
    past: Trajectory | None = None
    """A run from whose last row the problem goes on. Without one, it starts as the case does."""
    waived: tuple[str, ...] = ()
    """The names of constraints that it need not keep."""

    @property
    def start_s(self) -> float:
        return float(self.past["time_s"][-1]) if self.past else 0.0

    @property
    def samples_s(self) -> np.ndarray:
        """The times at which the commands may change, followed by the end."""
        samples_s = self.case.scenario.sample_times(self.sample_time_s)
        return np.append(self.start_s, samples_s[samples_s > self.start_s + 1e-6])

    def outcome(self, status: OptimumStatus, message: str | None = None) -> Optimum:
        """Return a record of this problem that holds no net power yet."""
        return Optimum(status, self.policy, self.sample_time_s, message, excuses=self.excuses)

    def playback(self) -> Playback:
        """Return a new simulation, at the problem's start."""
        return self.case.playback().resumed(self.past) if self.past else self.case.playback()

    @property
    def announced(self) -> bool:
        """Whether a timed limit binds as soon as it falls, without a grace period."""
        return self.case.limits_announced or not self.has_grace_periods

    @property
    def excuses(self) -> Excuses:
        if not self.has_grace_periods:
            return Excuses.NONE
        return Excuses.START if self.announced else Excuses.START_AND_LIMITS

    @property
    def key(self) -> tuple[object, ...]:
        """The cache key, which is all that the optimum depends on. Names, seeds and sensors are not part of it."""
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
        """The times at which a `level` may change: the edges of the timed limits, and the ends of grace periods."""
        scenario = self.case.scenario
        edges_s = [np.array([GRACE_S])]
        for kind in filter(scenario.limits, self.case.model.layout.timed_limits):
            grace_starts_s = np.append(0, [] if self.announced else scenario.limit_falls_s(kind))
            edges_s.append(grace_starts_s + kind.grace_s)
        return np.union1d(scenario.limit_edges_s, np.concatenate(edges_s))

    def timed_W(self, limit: PathLimit, times_s: np.ndarray) -> np.ndarray:
        """Return the level that the scenario sets, whatever the grace periods. It is infinite where there is none."""
        return np.full(times_s.shape, np.inf) if limit.level else self.case.scenario.limit_at(times_s, limit)

    def level(self, limit: PathLimit, times_s: np.ndarray) -> np.ndarray:
        """Return the level that binds at each time, given grace periods and waivers. It is infinite where none does."""
        scenario, plant = self.case.scenario, self.case.model.plant
        if limit.name in self.waived:
            return np.full(times_s.shape, limit.direction * np.inf)
        if limit.level and not self.has_grace_periods:
            return np.full(times_s.shape, limit.level_of(plant))
        grid_s = np.union1d(np.append(0, scenario.limit_edges_s), times_s)
        levels = binding_level(limit, plant, grid_s, self.timed_W(limit, grid_s), self.announced)
        return levels[np.searchsorted(grid_s, times_s)]
