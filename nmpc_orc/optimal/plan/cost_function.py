"""The plan's cost function: the negative net energy, plus a smoothed quadratic penalty for each constraint.

    cost = the integral of  -P_net / P_0 + the sum over j of  w_j huber(softplus(e_j + b_j))

    softplus(e) = s log(1 + exp(e / s)),  which is max(e, 0) with its corner rounded over the smoothing width s
    huber(v) = 2 c^2 (sqrt(1 + v^2 / c^2) - 1),  which is v^2 for a small v, and grows only linearly beyond c

P_0 is the model's power scale, so a cost is in seconds. For each constraint j, w_j is the penalty weight, e_j the
excess and b_j a back-off. Excesses and back-offs count in that constraint's tolerances. The turbine's mode decides
whether its power counts, and which constraints apply. Each sample also has the move penalty w |u - p|^2, on the
distance of its command u from the actuators' positions p.
"""

from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.problem import USABLE_TOLERANCE_SHARE, Problem
from nmpc_orc.optimal.plan.plant_functions import OTHER_POWER
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.schedule import TurbineMode, cheapest_schedule
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.path_limits import PathLimit

_LARGEST_EXCESS = 1e3
"""Excesses are clipped to this many tolerances, since that of a constraint which does not apply is minus infinity."""


class Penalty(NamedTuple):
    """The parameters w and s of the penalty, which change from one iteration to the next."""

    weight: float
    smoothing_width: float


class _Constraint(NamedTuple):
    """A constraint as the cost function sees it. With arrays as its fields, it describes several."""

    signal: Any
    """The column of its signal in a rollout."""
    level: np.ndarray
    """The level at the end of each step."""
    derivative: np.ndarray
    """The derivative of the excess by the signal, in each step."""
    applies: np.ndarray
    """Whether it applies in each `TurbineMode`."""
    weight: np.ndarray
    """The factor on the penalty weight, for each step. It includes the time that the step stands for."""
    back_off: Any
    permitted_excess: Any
    """The excess up to which a rollout counts as keeping it."""


class CostFunction:
    """Evaluates rollouts. Wherever `modes` is an argument, it holds a `TurbineMode` for each sample."""

    def __init__(self, problem: Problem, simulator: RolloutSimulator) -> None:
        """Tabulate the constraints on the simulator's time grid."""
        self._problem = problem
        self._simulator = simulator
        self._grid = simulator.grid
        self._scale_W = problem.case.model.power_scale_W
        self._column = simulator.signal_names.index
        self._power_limit_W = problem.case.scenario.limit_at(self._grid.edges_s[:-1])
        plant = simulator.model.plant
        # A threshold for engaging is a multiple of its constraint's level.
        thresholds = {
            SUPERHEAT: plant.protection.engage_superheat,
            LOW_PRESSURE: plant.protection.engage_pressure,
        }
        constraints = [
            *map(self._path_constraint, simulator.model.layout.path_limits),
            *(self._threshold(limit, factor) for limit, factor in thresholds.items()),
        ]
        self._constraints = _Constraint(
            *(np.stack(field, axis=-1) for field in zip(*constraints, strict=True))
        )
        """All constraints, which are the last axis of each field."""

    def cost(self, rollout: Rollout, modes: np.ndarray, penalty: Penalty, samples: range) -> float:
        """Return the cost of some samples under a given schedule."""
        steps = self._grid.steps_of(samples)
        by_mode = self._step_costs(rollout, steps, penalty)
        chosen = by_mode[np.arange(len(by_mode)), modes[self._grid.sample_of[steps]]]
        return float(chosen.sum() + TUNING.move_weight_s * np.square(self.moves(rollout, samples)).sum())

    def moves(self, rollout: Rollout, samples: range) -> np.ndarray:
        """Return u - p for some samples."""
        commands = rollout.commands[samples.start : samples.stop]
        return (
            commands
            - rollout.points[self._grid.first_steps[samples.start : samples.stop], -commands.shape[1] :]
        )

    def derivatives(
        self, rollout: Rollout, modes: np.ndarray, penalty: Penalty
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivatives of each step's cost by its signals. No term couples two signals."""
        constraints, steps = self._constraints, slice(0, len(rollout.signals))
        step_modes = modes[self._grid.sample_of]
        width = penalty.smoothing_width
        excess = self._excess(rollout, steps) + constraints.back_off
        softplus = _softplus(excess, width)
        sigmoid = (1 + np.tanh(excess / width / 2)) / 2  # This is the derivative of the softplus.
        factor = 2 * penalty.weight * constraints.weight * constraints.applies[step_modes] * sigmoid
        # The Huber function enters as a weight, as in iteratively reweighted least squares.
        factor /= np.hypot(1, softplus / TUNING.huber_excess)
        to_signals = np.eye(rollout.signals.shape[1])[constraints.signal]
        first = (factor * softplus * constraints.derivative) @ to_signals
        second = (
            factor * (sigmoid + softplus * (1 - sigmoid) / width) * constraints.derivative**2
        ) @ to_signals

        per_watt = self._grid.steps_s / self._scale_W
        counted_share = self._counted_power(rollout, steps)[1] * (step_modes != TurbineMode.STAND_BY)
        first[:, self._column(POWER.signal.name)] -= counted_share * per_watt
        first[:, self._column(OTHER_POWER)] -= per_watt
        return first, second

    def best_schedule(self, rollout: Rollout, penalty: Penalty | None = None) -> tuple[np.ndarray, float]:
        """Return the cheapest mode for each sample, and the total cost without the move penalty.

        Without a `penalty` the constraints are hard, and the cost is infinite if no schedule keeps them. The pump's
        minimum flow outside a stand-by is then one of them. Otherwise it is left to iLQR's bounds on the commands.
        """
        step_costs = self._step_costs(rollout, slice(0, len(rollout.signals)), penalty)
        costs = np.add.reduceat(step_costs, self._grid.first_steps[:-1])
        costs[:, TurbineMode.ENGAGING] += TUNING.engaging_cost_s
        if penalty is None:
            lowest = self._simulator.model.input_bounds[0] / self._simulator.input_spans
            costs[(rollout.commands < lowest - 1e-9).any(axis=1), TurbineMode.ENGAGING :] = np.inf
        return cheapest_schedule(costs, self._simulator.starts_engaged)

    def _step_costs(self, rollout: Rollout, steps: slice, penalty: Penalty | None) -> np.ndarray:
        """Return the cost of some steps in each mode. Without a penalty, a violated constraint makes it infinite."""
        constraints = self._constraints
        turbine_W = np.outer(
            self._counted_power(rollout, steps)[0], np.array(TurbineMode) != TurbineMode.STAND_BY
        )
        net_W = turbine_W + rollout.signals[steps, self._column(OTHER_POWER), None]
        costs = -net_W * self._grid.steps_s[steps, None] / self._scale_W
        excess = self._excess(rollout, steps)
        if penalty is None:
            return np.where((excess > constraints.permitted_excess) @ constraints.applies.T, np.inf, costs)
        softplus = _softplus(excess + constraints.back_off, penalty.smoothing_width)
        squares = 2 * TUNING.huber_excess * (np.hypot(TUNING.huber_excess, softplus) - TUNING.huber_excess)
        return costs + penalty.weight * (constraints.weight[steps] * squares) @ constraints.applies.T

    def _excess(self, rollout: Rollout, steps: slice) -> np.ndarray:
        constraints = self._constraints
        distance = rollout.signals[steps, constraints.signal] - constraints.level[steps]
        return (distance * constraints.derivative[steps]).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)

    def _counted_power(self, rollout: Rollout, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the turbine power that counts in some steps, in W, and its derivative by the turbine's power."""
        turbine_W = rollout.signals[steps, self._column(POWER.signal.name)]
        permitted_W = np.minimum(turbine_W, self._power_limit_W[steps])
        is_permitted = turbine_W < self._power_limit_W[steps]
        if not (crankshaft := self._problem.case.scenario.crankshaft):
            return permitted_W, is_permitted
        surplus = crankshaft.surplus(self._grid.edges_s[steps.start : steps.stop + 1], permitted_W)
        return permitted_W - surplus.mean_W, is_permitted * (1 - surplus.share_of_time)

    def _path_constraint(self, limit: PathLimit) -> _Constraint:
        """Describe one of the plant's path constraints."""
        ends_s = self._grid.edges_s[1:]
        level = self._problem.level(limit, ends_s)
        if limit.needs_turbine:  # The turbine's protection has no grace period.
            level = np.full_like(ends_s, limit.level_of(self._simulator.model.plant))
        is_permanent = not limit.needs_turbine and limit != POWER
        return _Constraint(
            self._column(limit.signal.name),
            level,
            _per_tolerance(limit, level),
            applies=(np.array(TurbineMode) != TurbineMode.STAND_BY) | is_permanent,
            weight=self._grid.steps_s.clip(min=self._grid.usual_step_s / 2)
            * (TUNING.upper_limit_weight_factor if is_permanent else 1),
            back_off=TUNING.superheat_back_off if limit is SUPERHEAT else 0.0,
            permitted_excess=USABLE_TOLERANCE_SHARE,
        )

    def _threshold(self, limit: PathLimit, factor: float) -> _Constraint:
        """Describe a threshold of the turbine's protection, which must be met in the first step after a stand-by."""
        level = np.full(len(self._grid.steps_s), -np.inf)
        level[self._grid.first_steps[:-1]] = factor * limit.level_of(self._simulator.model.plant)
        return _Constraint(
            self._column(limit.signal.name),
            level,
            _per_tolerance(limit, level),
            applies=np.array(TurbineMode) == TurbineMode.ENGAGING,
            weight=np.full_like(level, TUNING.threshold_weight_s),
            back_off=TUNING.engaging_back_off,
            permitted_excess=0.0,
        )


def _per_tolerance(limit: PathLimit, level: np.ndarray) -> np.ndarray:
    """Return the derivative of a constraint's excess by its signal. A level may be 0 or infinite."""
    return limit.direction / limit.in_units(np.full_like(level, limit.tolerance), level.clip(1, 1e12))


def _softplus(excess: np.ndarray, width: float) -> np.ndarray:
    return np.logaddexp(0, excess / width) * width
