"""Set-point tracking NMPC under a steady-state target optimisation: the two policies as the paper proposes them.

At each sample, the upper layer finds the best steady state for a lagged exhaust. If that breaks a timed limit, it also
finds the steady state that makes the permitted power with the least pump flow. The NMPC then minimises

    the integral of  w_T (superheat - target)^2 + sum_i w_i (u_i - target_i)^2 + w_P (limited signal - permitted)^2

with the usual penalties on moves, bypassing and slacks. It has no reward for energy. Inputs count from 0 to 1 over
their ranges, and the last term applies only in the intervals in which a limit is active.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.codegen.algebra import entries, expm1, maximum, minimum, smallest, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.feed_forward import least_nominal_flow, wall_lag_s
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.controller import LimitLevels, Nmpc
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.set_points import OperatingPoint, SetPoints
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.scaling import scaled_inputs
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.machine import SPEED
from nmpc_orc.plant.signals import Exhaust


@dataclass(frozen=True)
class TrackingTuning(TuningConstants):
    """The constants of the tracking policies. Their values are empirical. A weight is a cost per second."""

    speed_weight: float = 1.0
    """The weight w_i of the turbine's speed."""
    limit_weight: float = 30.0
    """The weight w_P. Missing the permitted power by 2 % costs about as much as a tenth of the speed's range."""
    pump_weight: float = 0.3
    """The weight w_i of the pump's flow, for `fsh-tracking` under a limit. It takes the place of w_T there."""
    valve_weight: float = 3.0
    """The weight w_i of the bypass valve, for `msh-tracking`. Without it the bypass would hold the superheat, which is
    quicker than the pump and wastes heat."""
    exhaust_lag: float = 1.0
    """The lag of the exhaust in the upper layer, in units of the wall's lag, which delays the heat."""
    weakest_flow_ratio: float = 1.3
    """The upper layer assumes an exhaust that evaporates at least this multiple of the least nominal flow. A weaker
    one has hardly any steady state within the constraints."""


TUNING = TrackingTuning()


class _Tracking(Nmpc):
    """What both tracking policies share."""

    holds_superheat: bool
    """Whether the superheat stays minimal under a limit too."""

    def __init__(self, parameters: NmpcParameters, context: Context) -> None:
        super().__init__(parameters, context)
        self._tracking_tuning = TUNING
        model, nominal = context.model, self.table.response.point
        # The table's point has only the standard inputs. Any other starts in the middle of its range.
        inputs = model.layout.Inputs(*model.input_bounds.mean(axis=0))._replace(**nominal.inputs._asdict())
        state = model.state_with(**nominal.state._asdict())
        self._initial_guess = OperatingPoint(
            np.divide(state, model.state_scale), scaled_inputs(model, inputs)
        )
        actuators = Actuators(model, context.conditions.actuators)
        self._unlimited = SetPoints(model, actuators, self.holds_superheat)
        self._limited = SetPoints(model, actuators, self.holds_superheat)

    def start(self, first: Observation) -> None:
        super().start(first)
        self._lagged_exhaust = first.exhaust
        self._unlimited.forget()
        self._limited.forget()

    def policy_weights(self, shared: Weights, now: Observation, limits_W: LimitLevels) -> Weights:
        """Solve the upper layer, and return weights that track its steady states."""
        tuning = self._tracking_tuning
        superheat_K = shared.superheat_target_K[-1]
        exhaust = self._next_exhaust(now)
        speed = shared.targets.get(SPEED.name)
        unlimited = self._unlimited.solve(now, exhaust, superheat_K, None, self._initial_guess, speed)
        best = unlimited.outputs(now, exhaust)

        permitted_W = {
            limit: levels_W * (1 - shared.back_offs[limit.slack]) for limit, levels_W in limits_W.items()
        }
        # Each limited signal is taken to be proportional to the turbine's power.
        shares = {
            limit: levels_W / getattr(best, limit.signal.name) for limit, levels_W in permitted_W.items()
        }
        least_share = minimum(math.inf, *shares.values())
        is_limited = least_share < 1
        lowest_W = maximum(smallest(least_share) * best.turbine_power_W, 1.0)
        limited_speed = None if speed is None else speed * minimum(smallest(least_share), 1)
        limited = when(
            smallest(least_share) < 1,
            self._limited,
            lambda: self._limited.solve(now, exhaust, superheat_K, lowest_W, unlimited, limited_speed),
            unlimited,
        )

        targets = {
            name: where(is_limited, limited.inputs[index], unlimited.inputs[index])
            for index, name in enumerate(now.inputs._fields)
        }
        tracking: dict[str, Any] = {SPEED.name: tuning.speed_weight}
        for limit, share in shares.items():
            is_tightest = is_limited * (share == least_share)
            targets[limit.signal.name] = where(is_tightest, permitted_W[limit], 0) / now.model.size(
                limit.signal.scale
            )
            tracking[limit.signal.name] = tuning.limit_weight * is_tightest
        superheat = shared.superheat
        if self.holds_superheat:
            tracking["bypass_valve"] = tuning.valve_weight
        else:
            # The valve is not tracked. The steady state bypasses only for the temperature limit, and that constraint
            # opens the bypass when the time comes.
            tracking[PUMP] = tuning.pump_weight * is_limited
            superheat *= self.saturation_factor(shared, now) * (1 - is_limited)
        # The targets of extensions and of `speed_terms.py` take precedence.
        return shared._replace(
            net_power=0.0,
            stored_heat=0.0,
            superheat=superheat,
            tracking={**tracking, **shared.tracking},
            targets={**targets, **shared.targets},
        )

    def _next_exhaust(self, now: Observation) -> Exhaust:
        """Advance the exhaust's lag by one sample, and return the exhaust for the upper layer."""
        tuning, model = self._tracking_tuning, self.context.model
        share = -expm1(-self.context.sample_time_s / (tuning.exhaust_lag * wall_lag_s(model)))
        pairs = zip(self._lagged_exhaust, now.exhaust, strict=True)
        self._lagged_exhaust = Exhaust(*(lagged + share * (present - lagged) for lagged, present in pairs))

        least_kg_s = tuning.weakest_flow_ratio * least_nominal_flow(model)
        nominal = self.table.response.point
        weakest_kg_s = nominal.exhaust.mass_flow_kg_s * least_kg_s / nominal.inputs.pump_flow_kg_s
        weakest = Exhaust(weakest_kg_s, nominal.exhaust.temperature_K)
        is_enough = self.table.pump_flow(*self._lagged_exhaust) >= least_kg_s
        return Exhaust(*entries(where(is_enough, vector(self._lagged_exhaust), vector(weakest))))


class MinimalTracking(_Tracking):
    """Tracks minimal superheat and the best speed. Under a limit it also tracks the permitted power, by bypassing."""

    holds_superheat = True


class FlexibleTracking(_Tracking):
    """Tracks minimal superheat and the best speed. Under a limit it tracks the permitted power at the least flow."""

    holds_superheat = False
