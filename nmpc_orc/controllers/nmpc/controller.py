"""Nonlinear model predictive control (NMPC): the receding-horizon step and the weights that all policies share.

At each sample, a back end solves the optimal control problem of `optimal.problem.stage` from the present state:

    minimise    the sum over the intervals of  policy's costs - net power + move penalties + slack penalties
    subject to  the plant's dynamics, the inputs' bounds, and the tightened, soft constraints

The first input is applied. `tightening.py` supplies the back-offs and the slack penalties, this module the move
penalties and the tie-breakers, and a policy the rest. If the solve fails, the PI acts for that sample.
docs/problem.md states the problem in full.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from nmpc_orc.codegen.algebra import clip, exp, maximum, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.extensions import nmpc_extensions
from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pi import Pi
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.backend import Backend, HorizonProblem, Solver
from nmpc_orc.controllers.nmpc.grid_forecast import GridForecast
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, interval_lengths
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.controllers.nmpc.speed_terms import NozzleSpeedTerms, PressureSpeedTerms
from nmpc_orc.controllers.nmpc.tightening import ConstraintTightening
from nmpc_orc.controllers.nmpc.usable_power import UsablePower
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.optimal.problem.scaling import physical_inputs, scaled_inputs
from nmpc_orc.optimal.problem.stage import Weights, interval_data
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.path_limits import PathLimit

LimitLevels = Mapping[PathLimit, np.ndarray]
"""The level of each timed limit in each interval, in W."""


@dataclass(frozen=True)
class WeightTuning(TuningConstants):
    """The constants that turn an NMPC's parameters into the weights of its cost. Their values are empirical.

    A cut of the pump's flow first makes the superheat undershoot. That is the least certain part of the model, so the
    deeper a plant's undershoot is, the less the NMPC should move the pump.
    """

    reference_undershoot_K: float = 13.0
    """The undershoot for a cut over the pump's whole range, up to which the parameters apply as given. On a plant
    with r times this undershoot, the weight on superheat is divided by r."""
    pump_move_exponent: int = 3
    """The penalty on the pump's moves is multiplied by this power of r."""
    estimated_pump_move_factor: float = 10.0
    """It is also multiplied by this if the state is estimated, so that the pump does not follow noise."""
    near_minimum_move_factor: float = 11.0
    """A further factor with an estimated state, while the superheat is near its tightened minimum. The optimiser would
    otherwise hold that constraint with sharp moves, which work in the model but not on the plant."""
    pump_move_growth_s: float = 8.0
    """That factor grows along the horizon with this time constant, which acts as a short control horizon. Otherwise
    the optimiser exploits the inverse response: it keeps raising the flow to lift the superheat, and delays the cut."""
    near_minimum_ratio: float = 2.0
    """The factor fades as the superheat passes this multiple of its tightened minimum, since stored heat is released
    better by a free pump."""
    largest_pump_move_growth: float = 1e4
    """This caps that factor's growth along the horizon, which keeps a long horizon's problem well conditioned."""
    near_limit_ratio: float = 1.25
    """A timed limit counts as active if its level is below this multiple of its signal's present value."""
    stores_heat_below_share: float = 0.5
    """`fsh` stores heat as under a limit if the crankshaft can use less than this share of the power."""
    limited_pump_weight: float = 0.02
    """The cost of the pump's flow for `fsh` under a limit. It picks the least flow among equally good solutions."""
    saturation_error_K: float = 5.0
    """At this error of superheat, the flexible policies halve its weight. A large error means that the pump is
    saturated, and must not outweigh the cost of bypassing."""


TUNING = WeightTuning()


class Command(NamedTuple):
    """The inputs in their own units, and whether they are the fallback's."""

    inputs: np.ndarray
    has_failed: float


class Nmpc:
    """An NMPC without its policy, which a subclass supplies as `policy_weights`.

    `start` and `act` can be traced. Their observations have a `GridForecast` as their forecast.
    """

    def __init__(self, parameters: NmpcParameters, context: Context) -> None:
        """Build the grid, the parts of the cost, the solver and the fallback for this plant."""
        self.tuning = TUNING
        self.parameters = parameters
        self.context = context
        self.table = feed_forward(context.model)
        lengths_s = interval_lengths(parameters.horizon_s, context.sample_time_s, parameters.grid_growth)
        self.horizon = Horizon(lengths_s, Actuators(context.model, context.conditions.actuators))
        self.extensions = nmpc_extensions(context, self.table)
        span_kg_s = context.limits.max_pump_flow_kg_s - context.limits.min_pump_flow_kg_s
        undershoot_K = self.table.response.undershoot_K_s_kg * span_kg_s
        self._undershoot_ratio = max(undershoot_K / TUNING.reference_undershoot_K, 1.0)
        self._tightening = ConstraintTightening(parameters, context, self.table, self.horizon)
        self._speed_terms = (
            PressureSpeedTerms(parameters, context, self.table)
            if context.model.plant.machine.flow_follows_speed
            else NozzleSpeedTerms(parameters, self.table)
        )
        self._usable_power = UsablePower()
        self._backend = self.make_backend()
        self._fallback = Pi(PiParameters(), context)

    def make_backend(self, branches: Sequence[np.ndarray] = ()) -> Backend:
        """Return the solver. Each of `branches` holds factors on the model's parameters, for a multi-stage NMPC."""
        if self.parameters.solver is Solver.RTI:
            return RtiBackend(self.context.model, self.horizon, branches)
        from nmpc_orc.controllers.nmpc.dompc_backend import DoMpcBackend

        return DoMpcBackend(self.context.model, self.horizon, branches)

    def policy_weights(self, shared: Weights, now: Observation, limits_W: LimitLevels) -> Weights:
        """Return the cost's weights, given those that all policies share. A NaN among them fails the solve."""
        raise NotImplementedError

    def start(self, first: Observation) -> None:
        """Forget the past, and take over from the present inputs."""
        self._tightening.start(first)
        self._speed_terms.start(first)
        self._usable_power.start(first)
        self._backend.forget()
        self._fallback.start(first)
        for extension in self.extensions:
            extension.start()
        self._has_failed = 0.0

    def act(self, now: Observation) -> Command:
        """Solve this sample's problem. The fallback takes over anew at the first failure of a series."""
        scaled, is_found = self._backend.solve(self._problem(now))
        fallback = self._fallback
        had_failed = self._has_failed
        self._has_failed = 1.0 - is_found
        when(self._has_failed * (1 - had_failed), fallback, lambda: fallback.start(now), None)
        optimal = vector(physical_inputs(self.context.model, clip(scaled, 0, 1)))
        inputs = when(
            self._has_failed,
            fallback,
            lambda: vector(fallback.act(fallback.with_announced_limits(now))),
            optimal,
        )
        return Command(inputs, self._has_failed)

    def is_limited(self, limits_W: LimitLevels, now: Observation) -> np.ndarray:
        """Return for each interval whether any of these limits is active or nearly so."""
        is_near = (
            levels_W < self.tuning.near_limit_ratio * getattr(now, limit.signal.name)
            for limit, levels_W in limits_W.items()
        )
        return maximum(0.0, *is_near)

    def saturation_factor(self, shared: Weights, now: Observation) -> float:
        """Return a factor on the superheat's weight, which falls from 1 as the present error grows."""
        error_K = now.superheat_K - shared.superheat_target_K[0]
        return 1 / (1 + (error_K / self.tuning.saturation_error_K) ** 2)

    def _problem(self, now: Observation) -> HorizonProblem:
        """Advance the tightening by one sample, and return the numbers of this sample's problem."""
        model, horizon = now.model, self.horizon
        forecast = cast(GridForecast, now.forecast)
        self._tightening.update(now)
        limits_W = forecast.limits_W
        weights = self.policy_weights(self._shared_weights(now, limits_W), now, limits_W)
        disturbances = forecast.disturbances or model.layout.disturbance_values(
            horizon.at_points(self._tightening.expected_exhaust),
            (value + np.zeros((len(horizon), DEGREE)) for value in now.surroundings),
        )
        scaled_limits = [levels_W / model.size(limit.signal.scale) for limit, levels_W in limits_W.items()]
        data = interval_data(
            model.layout, horizon.lengths_s, disturbances, scaled_limits, weights, horizon.remaining
        )
        state = vector(now.state) / vector(model.state_scale)
        return HorizonProblem(state, scaled_inputs(model, vector(now.inputs)), data, model.parameters)

    def _pump_move_factors(self, now: Observation, weights: Weights) -> np.ndarray:
        """Return the factor on the penalty of the pump's move into each interval."""
        tuning = self.tuning
        exponents = np.minimum(
            self.horizon.starts_s / tuning.pump_move_growth_s, np.log(tuning.largest_pump_move_growth)
        )
        surplus = maximum(now.superheat_K / weights.superheat_target_K[0] - 1, 0) / (
            tuning.near_minimum_ratio - 1
        )
        nearness = 1 / (1 + surplus**4)
        near_minimum_factor = exp(nearness * (np.log(tuning.near_minimum_move_factor) + exponents))
        estimated = where(
            now.uncertainty.superheat_K > 0, tuning.estimated_pump_move_factor * near_minimum_factor, 1
        )
        return self._undershoot_ratio**tuning.pump_move_exponent * estimated

    def _shared_weights(self, now: Observation, limits_W: LimitLevels) -> Weights:
        """Return the weights that follow from the tightening, the extensions and the parameters."""
        parameters, horizon = self.parameters, self.horizon
        weights = self._tightening.weights(self.extensions)
        for extension in self.extensions:
            weights = extension.with_costs(weights, now)
        moves = dict.fromkeys(now.inputs._fields, parameters.move_weight)
        moves[PUMP] *= self._pump_move_factors(now, weights)
        weights = weights._replace(
            net_power=self._usable_power.shares(now),
            superheat=parameters.superheat_weight / self._undershoot_ratio,
            bypass=parameters.bypass_weight,
            stored_heat=parameters.stored_heat_value * (horizon.ends_s == horizon.ends_s[-1]),
            moves=moves,
            max_moves=dict(zip(moves, horizon.largest_moves, strict=True)),
        )
        return self._speed_terms.added_to(weights, now, self.is_limited({POWER: limits_W[POWER]}, now))
