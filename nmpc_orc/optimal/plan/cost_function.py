"""What a course costs with the turbine engaged or not, and the stand-bys that make it cheapest."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.problem import MOST_TOLERANCE, Problem
from nmpc_orc.optimal.plan.rollout import Course
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT
from nmpc_orc.plant.components.turbine import POWER

_STRICT_BACK_OFF = 2.0  # in tolerances, from a threshold whose miss costs a whole stretch of power
_LEAST_FIRMNESS = 5e-3
_UPPER_FIRMNESS = 3.0  # times as firm: limits that no stand-by gets round, and thresholds
_PUMP_TOLERANCE = 0.05  # of its least flow
_ENGAGING_COSTS_S = 0.2  # of the power scale: no stand-by for less


class Mode(IntEnum):
    STAND_BY = 0
    ENGAGING = 1
    """The first sample after a stand-by, in which the protection's own thresholds hold."""
    ENGAGED = 2


class Edge(NamedTuple):
    """A limit along a course."""

    signal: str
    excess: np.ndarray
    """In tolerances."""
    slope: np.ndarray | float
    """Of the excess over the signal."""
    is_strict: np.ndarray | bool = False
    """Whether it has no tolerance."""
    always_holds: bool = False
    """If so, no stand-by gets round it."""


class Penalty(NamedTuple):
    """Of the square of an excess, which counts in tolerances."""

    firmness: float
    rounding: float
    """Of its corner, so that a limit is felt before it is reached."""


class Costs(NamedTuple):
    """Of each step, in seconds of the power scale. Slopes and curvatures have a column a signal."""

    values: np.ndarray
    penalties: np.ndarray
    """The part of the values that limits add."""
    slopes: np.ndarray
    curvatures: np.ndarray


class Judge:
    def __init__(self, problem: Problem, starts_engaged: bool) -> None:
        self._problem, self._model, self._starts_engaged = problem, problem.case.model, starts_engaged

    def costs(self, course: Course, modes: np.ndarray, penalty: Penalty) -> Costs:
        """Lost energy, and the penalty of each limit."""
        rounding, penalties = penalty.rounding, np.zeros(len(course.time_s))
        column, modes = list(course.signals).index, modes[course.sample_of]
        slopes, curvatures = np.zeros((2, len(modes), len(course.signals)))
        values, scale_W = self._spent(course, modes), self._model.power_scale_W
        _, counted_share = self._counted_power(course)
        earning = (modes != Mode.STAND_BY) * counted_share
        slopes[:, column(POWER.signal.name)], slopes[:, column("other_power_W")] = (
            earning / -scale_W,
            -1 / scale_W,
        )
        for edge in self._edges(course, modes):
            # A soft minimum pressure lets a stand-by's ends move. A soft superheat would let the evaporator flood.
            usual = max(penalty.firmness, _LEAST_FIRMNESS * (edge.signal == SUPERHEAT.signal.name))
            firmness = usual * np.where(edge.always_holds | edge.is_strict, _UPPER_FIRMNESS, 1)
            reach = (edge.excess + _STRICT_BACK_OFF * edge.is_strict + edge.always_holds).clip(-1e3, 1e3)
            soft, share = (
                np.logaddexp(0, reach / rounding) * rounding,
                (1 + np.tanh(reach / rounding / 2)) / 2,
            )
            penalties += firmness * soft**2
            slopes[:, column(edge.signal)] += 2 * firmness * soft * share * edge.slope
            curvatures[:, column(edge.signal)] += (
                2 * firmness * share * (share + soft * (1 - share) / rounding) * edge.slope**2
            )
        steps_s = course.steps_s
        return Costs(
            (values + penalties) * steps_s,
            penalties * steps_s,
            slopes * steps_s[:, None],
            curvatures * steps_s[:, None],
        )

    def schedule(self, course: Course, penalty: Penalty | None = None) -> tuple[np.ndarray, float]:
        """The cheapest mode for each sample, and their cost. With no `penalty`, limits may not be broken at all."""
        count, table = len(course.commands), []
        for mode in Mode:
            modes = np.full(count, mode)
            steps = (
                self._hard_costs(course, modes)
                if penalty is None
                else self.costs(course, modes, penalty).values
            )
            table.append(np.bincount(course.sample_of, steps) + _ENGAGING_COSTS_S * (mode is Mode.ENGAGING))
        return _cheapest_path(np.transpose(table), Mode.ENGAGED if self._starts_engaged else Mode.STAND_BY)

    def _hard_costs(self, course: Course, modes: np.ndarray) -> np.ndarray:
        modes = modes[course.sample_of]
        broken = [
            edge.excess > np.where(edge.is_strict, 1e-6, MOST_TOLERANCE)
            for edge in self._edges(course, modes)
        ]
        return np.where(np.any(broken, axis=0), np.inf, self._spent(course, modes) * course.steps_s)

    def _spent(self, course: Course, modes: np.ndarray) -> np.ndarray:
        earned_W = (modes != Mode.STAND_BY) * self._counted_power(course)[0]
        return -(earned_W + course.signals["other_power_W"]) / self._model.power_scale_W

    def _counted_power(self, course: Course) -> tuple[np.ndarray, np.ndarray]:
        """The turbine power that counts in each step, in W, and its derivative by the turbine's power."""
        scenario, turbine_W = self._problem.case.scenario, course.signals[POWER.signal.name]
        limit_W = scenario.limit_at(course.time_s - 1e-5)
        permitted_W, is_permitted = np.minimum(turbine_W, limit_W), turbine_W < limit_W
        if not scenario.crankshaft:
            return permitted_W, is_permitted
        surplus = scenario.crankshaft.surplus(np.append(0, course.time_s), permitted_W)
        return permitted_W - surplus.mean_W, is_permitted * (1 - surplus.share_of_time)

    def _edges(self, course: Course, modes: np.ndarray) -> list[Edge]:
        plant, idle, edges = self._model.plant, modes == Mode.STAND_BY, []
        thresholds = {
            SUPERHEAT: plant.protection.engage_superheat,
            LOW_PRESSURE: plant.protection.engage_pressure,
        }
        for limit in self._model.layout.path_limits:
            # The protection knows no excuses, so the plan uses only those for timed limits.
            level = limit.level_of(plant) if limit.level else self._problem.level(limit, course.time_s)
            engaging = (modes == Mode.ENGAGING) & (thresholds.get(limit, 0) >= 1)
            level = level * np.where(engaging, thresholds.get(limit, 1), 1)
            unit = limit.in_units(limit.tolerance, np.clip(level, 1, 1e12))
            excess = limit.excess(course.signals[limit.signal.name], level) / unit
            always = not limit.needs_turbine and limit is not POWER
            excess = np.where(idle & (not always), -np.inf, excess)
            edges.append(Edge(limit.signal.name, excess, limit.direction / unit, engaging, always))
        least = plant.limits.min_pump_flow_kg_s
        unit = _PUMP_TOLERANCE * max(least, 1e-9)
        short = np.where(idle, -np.inf, (least - course.signals["pump_flow_kg_s"]) / unit)
        return [*edges, Edge("pump_flow_kg_s", short, -1 / unit)]


def _cheapest_path(costs: np.ndarray, first: Mode) -> tuple[np.ndarray, float]:
    """By dynamic programming. `costs` has a row a sample and a column a mode."""
    forbidden = np.full((len(Mode), len(Mode)), np.inf)  # [from, to]
    forbidden[:, Mode.STAND_BY] = forbidden[Mode.STAND_BY, Mode.ENGAGING] = forbidden[
        Mode.ENGAGING :, Mode.ENGAGED
    ] = 0
    so_far, origins = np.where(np.arange(len(Mode)) == first, 0, np.inf), []
    for row in costs:
        reached = so_far[:, None] + forbidden
        origins.append(reached.argmin(axis=0))
        so_far = reached.min(axis=0) + row
    path = [int(so_far.argmin())]
    for origin in reversed(origins[1:]):
        path.append(origin[path[-1]])
    return np.array(path[::-1]), float(so_far.min())
