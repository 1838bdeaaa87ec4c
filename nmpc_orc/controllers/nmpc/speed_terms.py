"""The terms of an NMPC's cost that concern the machine's speed. They depend on whether the speed changes the flow.

A *nozzle* passes the same flow at any speed. The speed then has a best value at each instant, and leaving it sheds
power without disturbing the evaporator.

Where the *flow follows the speed*, the speed acts on the evaporator more strongly than the pump does. Speeding up
gives more power at first, by drawing heat from the wall, and the optimiser would spend that heat towards the end of
every horizon. It would also pulse speed and pump, which gains a little in the model and loses on the plant. So the cost
has heavier penalties on the moves of both, and the tracking term

    w ((speed - target) / target)^2

The target lies a little above the best steady speed for the lagged exhaust, which the feed-forward table gives.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import clip, expm1, largest, maximum, where
from nmpc_orc.controllers.feed_forward import FeedForward, wall_lag_s
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.machine import POWER, SPEED
from nmpc_orc.plant.polynomials import Expr


@dataclass(frozen=True)
class SpeedTuning(TuningConstants):
    """The constants of these terms. Their values are empirical. A weight is a cost per second."""

    # For a nozzle.
    speed_move_divisor: float = 10.0
    """The penalty on the speed's moves is divided by this, since the speed does not disturb the evaporator."""
    speed_side_weight: float = 15.0
    """The root of the weight that picks the side of the best speed on which power is shed. Both sides cost the same
    otherwise, and the gradient at the best speed is zero."""

    # Where the flow follows the speed.
    tracking_weight: float = 1.0
    """The weight w. The parameter `off_speed_weight` adds its multiple of this."""
    exhaust_lag: float = 1.0
    """The lag of the exhaust, in units of the wall's lag, which delays the heat."""
    speed_move_factor: float = 30.0
    """The factor on the penalty of the speed's moves. With less, the speed jumps near the temperature limit."""
    pump_move_factors: tuple[float, float] = (20.0, 300.0)
    """The bounds on the weight of the pump's moves, in multiples of `move_weight`. With a higher weight, the speed
    would take over the pump's work."""
    estimated_superheat_K: float = 3.0
    """This is added to the superheat's back-off if the state is estimated. It costs 0.2 % of the power. The filter has
    to find the machine's flow too, and with less the supervisor often stops the machine soon after a start."""
    temperature_reserve_K_s: float = 2.0
    """This is added to the back-off from the temperature limit, for each second of the time to react. Slowing down for
    a power limit heats the outlet."""
    peaks_K: tuple[float, float] = (3.5, 1.0)
    """After a step of the speed, the outlet's temperature peaks or dips within a fraction of a second, which is before
    the first collocation point. These allow for that, without and with a lag of the actuators. The temperature's inner
    back-off grows by this peak, and the superheat's back-off by peak * max(1 - speed / target, 0)."""
    limited_tracking_share: float = 0.05
    """The share of w that is kept under a power limit. Without it, racing the machine would be as good a way to shed
    power as storing heat is."""
    excess_power_weight: float = 2.0
    """The least L1 penalty on power above its limit. It applies in the grace period too, where the optimiser would
    otherwise race the machine to be rid of stored heat before the deadline."""
    speed_ratio: float = 1.15
    """The target is this multiple of the best steady speed. That costs 0.1 % of the steady power. The lower
    pressure leaves the wall more room to store heat, and the outlet more room below its temperature limit."""


TUNING = SpeedTuning()


class NozzleSpeedTerms:
    """The terms for a machine that passes the same flow at any speed."""

    def __init__(self, parameters: NmpcParameters, table: FeedForward) -> None:
        self._tuning = TUNING
        self._off_speed_weight = parameters.off_speed_weight
        self._side = TUNING.speed_side_weight if table.sheds_by_speeding_up else -TUNING.speed_side_weight

    def start(self, first: Observation) -> None:
        """These terms have no memory."""

    def added_to(self, weights: Weights, now: Observation, is_limited: np.ndarray) -> Weights:
        """Return the weights with these terms. `is_limited` says for each interval whether a power limit is active."""
        speed_move = weights.moves[SPEED.name] / self._tuning.speed_move_divisor
        return weights._replace(
            off_speed=self._off_speed_weight,
            speed_side=self._side * is_limited,
            moves={**weights.moves, SPEED.name: speed_move},
        )


class PressureSpeedTerms:
    """The terms for a machine whose flow follows its speed. Its methods are those of `NozzleSpeedTerms`."""

    def __init__(self, parameters: NmpcParameters, context: Context, table: FeedForward) -> None:
        self._tuning = TUNING
        self._parameters = parameters
        self._context = context
        self._table = table
        is_instant = Actuators(context.model, context.conditions.actuators).is_instant
        self._peak_K = TUNING.peaks_K[0 if is_instant else 1]
        self._reserve_K = max(TUNING.temperature_reserve_K_s * context.reaction_s, self._peak_K)

    def start(self, first: Observation) -> None:
        self._lagged_flow_kg_s = first.inputs.pump_flow_kg_s

    def added_to(self, weights: Weights, now: Observation, is_limited: np.ndarray) -> Weights:
        """Advance the exhaust's lag by one sample, and return the weights with these terms."""
        tuning, limits, parameters = self._tuning, self._context.limits, self._parameters
        best_rpm = self._table.best_speed_for_flow(self._next_lagged_flow_kg_s(now))
        target_rpm = clip(
            tuning.speed_ratio * best_rpm, limits.min_turbine_speed_rpm, limits.max_turbine_speed_rpm
        )
        span_rpm = limits.max_turbine_speed_rpm - limits.min_turbine_speed_rpm
        weight = tuning.tracking_weight * (1 + parameters.off_speed_weight) * (span_rpm / target_rpm) ** 2
        moves = {
            PUMP: clip(
                weights.moves[PUMP], *(factor * parameters.move_weight for factor in tuning.pump_move_factors)
            ),
            SPEED.name: weights.moves[SPEED.name] * tuning.speed_move_factor,
        }
        power_weight = maximum(weights.timed_slack_penalty[POWER.slack], tuning.excess_power_weight)

        slowed_share = maximum(1 - now.inputs.turbine_speed_rpm / target_rpm, 0.0)
        superheat_K = (
            tuning.estimated_superheat_K * (now.uncertainty.superheat_K > 0) + self._peak_K * slowed_share
        )
        return weights._replace(
            timed_slack_penalty={**weights.timed_slack_penalty, POWER.slack: power_weight},
            back_offs=_added(
                weights.back_offs, {SUPERHEAT.slack: superheat_K, TEMPERATURE.slack: self._reserve_K}
            ),
            inner_back_offs=_added(weights.inner_back_offs, {TEMPERATURE.slack: self._peak_K}),
            superheat_target_K=weights.superheat_target_K + superheat_K,
            moves={**weights.moves, **moves},
            tracking={
                **weights.tracking,
                SPEED.name: weight * where(largest(is_limited), tuning.limited_tracking_share, 1.0),
            },
            targets={**weights.targets, SPEED.name: (target_rpm - limits.min_turbine_speed_rpm) / span_rpm},
        )

    def _next_lagged_flow_kg_s(self, now: Observation) -> float:
        """Move the flow towards that which the present exhaust could evaporate, within the pump's range."""
        context, limits = self._context, self._context.limits
        steady_kg_s = clip(
            self._table.pump_flow(*now.exhaust), limits.min_pump_flow_kg_s, limits.max_pump_flow_kg_s
        )
        lag_s = self._tuning.exhaust_lag * wall_lag_s(context.model)
        self._lagged_flow_kg_s -= (steady_kg_s - self._lagged_flow_kg_s) * expm1(
            -context.sample_time_s / lag_s
        )
        return self._lagged_flow_kg_s


def _added(back_offs: Mapping[str, Expr], further: Mapping[str, Expr]) -> dict[str, Expr]:
    return {name: value + further.get(name, 0.0) for name, value in back_offs.items()}
