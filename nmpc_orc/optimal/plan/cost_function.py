"""The plan's cost function: the negative net energy, plus a smoothed quadratic penalty for each constraint.

    cost = the integral of  -P_net / P_0 + the sum over j of  w_j softplus(e_j + b_j)^2

    softplus(e) = s log(1 + exp(e / s)),  which is max(e, 0) with its corner rounded over the smoothing width s

P_0 is the model's power scale, so a cost is in seconds. For each constraint j, w_j is the penalty weight, e_j the
excess and b_j a back-off. Excesses and back-offs count in that constraint's tolerances. The turbine's mode decides
whether its power counts, and which constraints hold.
"""

from typing import NamedTuple

import numpy as np

from nmpc_orc.optimal.bound.problem import USABLE_TOLERANCE_SHARE, Problem
from nmpc_orc.optimal.plan.rollout import OTHER_POWER, Rollout
from nmpc_orc.optimal.plan.schedule import TurbineMode, cheapest_schedule
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.plant.components.evaporator import LOW_PRESSURE, SUPERHEAT
from nmpc_orc.plant.components.turbine import POWER

_LARGEST_EXCESS = 1e3
"""Excesses are clipped to this many tolerances, since that of a constraint which does not hold is minus infinity."""


class Penalty(NamedTuple):
    """The parameters w and s of the penalty, which change from one iteration to the next."""

    weight: float
    smoothing_width: float


class StepCosts(NamedTuple):
    """The cost of each step of a rollout, and its derivatives by the rollout's signals."""

    values: np.ndarray
    penalties: np.ndarray
    """The part of `values` that comes from the constraints."""
    gradients: np.ndarray
    """The first derivatives, indexed by [step, signal]."""
    hessian_diagonals: np.ndarray
    """The second derivatives, in the same shape. No term of the cost couples two signals."""


class _ConstraintExcess(NamedTuple):
    """One constraint, evaluated at each step of a rollout."""

    signal: str
    excess: np.ndarray
    """The excess in tolerances, or minus infinity where the constraint does not hold."""
    derivative: np.ndarray | float
    """The derivative of the excess by the signal."""
    is_engaging_threshold: np.ndarray | bool = False
    """Whether the level is the protection's threshold for engaging, which has no tolerance."""
    holds_in_stand_by: bool = False


class CostFunction:
    """Evaluates rollouts. Wherever `modes` is an argument, it holds a `TurbineMode` for each sample."""

    def __init__(self, problem: Problem, starts_engaged: bool) -> None:
        self._problem = problem
        self._model = problem.case.model
        self._starts_engaged = starts_engaged

    def step_costs(self, rollout: Rollout, modes: np.ndarray, penalty: Penalty) -> StepCosts:
        """Return the cost of each step under a given schedule, with its derivatives."""
        step_modes = modes[rollout.sample_of]
        column = list(rollout.signals).index
        scale_W = self._model.power_scale_W
        gradients, hessian_diagonals = np.zeros((2, len(step_modes), len(rollout.signals)))
        _, counted_share = self._counted_power(rollout)
        gradients[:, column(POWER.signal.name)] = (
            (step_modes != TurbineMode.STAND_BY) * counted_share / -scale_W
        )
        gradients[:, column(OTHER_POWER)] = -1 / scale_W

        penalties = np.zeros(len(step_modes))
        for constraint in self._constraints(rollout, step_modes):
            value, gradient, hessian = _penalty_terms(constraint, penalty)
            penalties += value
            gradients[:, column(constraint.signal)] += gradient
            hessian_diagonals[:, column(constraint.signal)] += hessian
        steps_s = rollout.steps_s
        return StepCosts(
            values=(self._power_cost(rollout, step_modes) + penalties) * steps_s,
            penalties=penalties * steps_s,
            gradients=gradients * steps_s[:, None],
            hessian_diagonals=hessian_diagonals * steps_s[:, None],
        )

    def best_schedule(self, rollout: Rollout, penalty: Penalty | None = None) -> tuple[np.ndarray, float]:
        """Return the cheapest mode for each sample, and the total cost.

        Without a `penalty` the constraints are hard, and the cost is infinite if no schedule keeps them.
        """
        costs_by_mode = []
        for mode in TurbineMode:
            modes = np.full(len(rollout.commands), mode)
            if penalty is None:
                step_costs = self._hard_step_costs(rollout, modes)
            else:
                step_costs = self.step_costs(rollout, modes, penalty).values
            engaging_cost = TUNING.engaging_cost_s * (mode is TurbineMode.ENGAGING)
            costs_by_mode.append(np.bincount(rollout.sample_of, step_costs) + engaging_cost)
        return cheapest_schedule(np.transpose(costs_by_mode), self._starts_engaged)

    def _hard_step_costs(self, rollout: Rollout, modes: np.ndarray) -> np.ndarray:
        """Return the cost of each step without penalties. It is infinite where a constraint is violated."""
        step_modes = modes[rollout.sample_of]
        is_violated = [
            constraint.excess > np.where(constraint.is_engaging_threshold, 1e-6, USABLE_TOLERANCE_SHARE)
            for constraint in self._constraints(rollout, step_modes)
        ]
        costs = self._power_cost(rollout, step_modes) * rollout.steps_s
        return np.where(np.any(is_violated, axis=0), np.inf, costs)

    def _power_cost(self, rollout: Rollout, step_modes: np.ndarray) -> np.ndarray:
        """Return -P_net / P_0 at each step."""
        turbine_W = (step_modes != TurbineMode.STAND_BY) * self._counted_power(rollout)[0]
        return -(turbine_W + rollout.signals[OTHER_POWER]) / self._model.power_scale_W

    def _counted_power(self, rollout: Rollout) -> tuple[np.ndarray, np.ndarray]:
        """Return the turbine power that counts in each step, in W, and its derivative by the turbine's power."""
        scenario = self._problem.case.scenario
        turbine_W = rollout.signals[POWER.signal.name]
        limit_W = scenario.limit_at(rollout.time_s - 1e-5)  # A step has the limit from just before its end.
        permitted_W = np.minimum(turbine_W, limit_W)
        is_permitted = turbine_W < limit_W
        if not scenario.crankshaft:
            return permitted_W, is_permitted
        surplus = scenario.crankshaft.surplus(np.append(0, rollout.time_s), permitted_W)
        return permitted_W - surplus.mean_W, is_permitted * (1 - surplus.share_of_time)

    def _constraints(self, rollout: Rollout, step_modes: np.ndarray) -> list[_ConstraintExcess]:
        """Evaluate the plant's path constraints, and the minimum flow that the pump has outside a stand-by."""
        plant = self._model.plant
        in_stand_by = step_modes == TurbineMode.STAND_BY
        # A threshold for engaging is a multiple of its constraint's level, and matters only if it is the stricter.
        thresholds = {
            SUPERHEAT: plant.protection.engage_superheat,
            LOW_PRESSURE: plant.protection.engage_pressure,
        }
        constraints = []
        for limit in self._model.layout.path_limits:
            # The turbine's protection has no grace period, so the plan uses only those of the timed limits.
            level = limit.level_of(plant) if limit.level else self._problem.level(limit, rollout.time_s)
            is_threshold = (step_modes == TurbineMode.ENGAGING) & (thresholds.get(limit, 0) >= 1)
            level = level * np.where(is_threshold, thresholds.get(limit, 1), 1)
            # A level may be 0 or infinite.
            tolerance = limit.in_units(limit.tolerance, np.clip(level, 1, 1e12))
            excess = limit.excess(rollout.signals[limit.signal.name], level) / tolerance
            holds_in_stand_by = not limit.needs_turbine and limit is not POWER
            excess = np.where(in_stand_by & (not holds_in_stand_by), -np.inf, excess)
            derivative = limit.direction / tolerance
            constraints.append(
                _ConstraintExcess(limit.signal.name, excess, derivative, is_threshold, holds_in_stand_by)
            )
        min_flow = plant.limits.min_pump_flow_kg_s
        tolerance = TUNING.pump_tolerance * max(min_flow, 1e-9)
        excess = np.where(in_stand_by, -np.inf, (min_flow - rollout.signals["pump_flow_kg_s"]) / tolerance)
        return [*constraints, _ConstraintExcess("pump_flow_kg_s", excess, -1 / tolerance)]


def _penalty_terms(
    constraint: _ConstraintExcess, penalty: Penalty
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return w softplus(e + b)^2 at each step, and its first and second derivative by the constraint's signal."""
    weight = penalty.weight
    if constraint.signal == SUPERHEAT.signal.name:
        weight = max(weight, TUNING.min_superheat_weight)
    is_strict = constraint.holds_in_stand_by | constraint.is_engaging_threshold
    weights = weight * np.where(is_strict, TUNING.strict_weight_factor, 1)
    excess = (
        constraint.excess
        + TUNING.engaging_back_off * constraint.is_engaging_threshold
        + TUNING.permanent_back_off * constraint.holds_in_stand_by
    ).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
    width = penalty.smoothing_width
    softplus = np.logaddexp(0, excess / width) * width
    sigmoid = (1 + np.tanh(excess / width / 2)) / 2  # This is the derivative of the softplus.
    return (
        weights * softplus**2,
        2 * weights * softplus * sigmoid * constraint.derivative,
        2 * weights * sigmoid * (sigmoid + softplus * (1 - sigmoid) / width) * constraint.derivative**2,
    )
