"""The policies as the paper proposes them: a steady-state optimisation gives set-points, and the NMPC tracks them."""

import math

import numpy as np

from nmpc_orc.codegen.algebra import entries, expm1, maximum, minimum, smallest, vector, where
from nmpc_orc.codegen.tracing import when
from nmpc_orc.controllers.feed_forward import least_nominal_flow, wall_lag_s
from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.controllers.nmpc.controller import Limits, Nmpc
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.policies import leniency
from nmpc_orc.controllers.nmpc.set_points import Point, SetPoints
from nmpc_orc.controllers.response import PUMP
from nmpc_orc.optimal.problem.scaling import scaled_inputs
from nmpc_orc.optimal.problem.stage import Weights
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Exhaust

# Missing the permitted power by 2 % costs as much as missing the speed by a tenth of its range.
_SPEED_WEIGHT, _POWER_WEIGHT, _PUMP_WEIGHT = 1.0, 30.0, 0.3
_VALVE_WEIGHT = 3.0  # or the bypass would hold superheat, which is quicker than the pump and wastes the heat
_POWER_BY_HEAT = 1.25  # a share of the heat leaves that share to this power of the turbine's power
_ENOUGH = 1.3  # times the least flow of the nominal mode. A weaker exhaust has no steady state to speak of.


class _Tracking(Nmpc):
    """No term of its cost is energy."""

    holds_superheat: bool

    def __init__(self, parameters: NmpcParameters, context: Context) -> None:
        super().__init__(parameters, context)
        actuators = Actuators(context.model, context.conditions.actuators)
        usual, model = self.table.response.point, context.model  # the table's is for an ideal condenser
        inputs = model.layout.Inputs(*model.input_bounds.mean(axis=0))._replace(**usual.inputs._asdict())
        self._usual = Point(
            np.divide(model.state_with(**usual.state._asdict()), model.state_scale),
            scaled_inputs(model, inputs),
        )
        self._free, self._held = (SetPoints(context.model, actuators, self.holds_superheat) for _ in range(2))

    def start(self, first: Observation) -> None:
        super().start(first)
        self._exhaust = first.exhaust
        self._free.forget()
        self._held.forget()

    def policy_weights(self, shared: Weights, observation: Observation, limits_W: Limits) -> Weights:
        model, superheat_K, exhaust = (
            observation.model,
            shared.superheat_target_K[-1],
            self._felt_exhaust(observation),
        )
        free = self._free.solve(observation, exhaust, superheat_K, None, self._usual)
        best = free.outputs(observation, exhaust)
        permitted_W = {
            kind: levels_W * (1 - shared.back_offs[kind.slack]) for kind, levels_W in limits_W.items()
        }
        shares = {kind: one / getattr(best, kind.signal.name) for kind, one in permitted_W.items()}
        shares = {kind: one**_POWER_BY_HEAT if kind is COOLING else one for kind, one in shares.items()}
        least = minimum(math.inf, *shares.values())
        is_limited, lowest_W = least < 1, maximum(smallest(least) * best.turbine_power_W, 1.0)
        held = when(
            smallest(least) < 1,
            self._held,
            lambda: self._held.solve(observation, exhaust, superheat_K, lowest_W, free),
            free,
        )
        targets = {
            name: where(is_limited, held.inputs[index], free.inputs[index])
            for index, name in enumerate(observation.inputs._fields)
        }
        tracking: dict[str, Expr] = {"turbine_speed_rpm": _SPEED_WEIGHT}
        for kind, share in shares.items():
            name, is_tracked = kind.signal.name, is_limited * (share == least)
            targets[name] = where(is_tracked, permitted_W[kind], 0) / model.size(kind.signal.scale)
            tracking[name] = _POWER_WEIGHT * is_tracked
        superheat = shared.superheat
        if self.holds_superheat:
            tracking["bypass_valve"] = _VALVE_WEIGHT
        else:
            # The steady state's bypass is for when a temperature limit is reached, and that constraint opens it.
            tracking[PUMP] = _PUMP_WEIGHT * is_limited
            superheat *= leniency(shared, observation) * (1 - is_limited)
        tracking, targets = {**tracking, **shared.tracking}, {**targets, **shared.targets}  # the fan's
        return shared._replace(
            net_power=0.0,
            stored_heat=0.0,
            superheat=superheat,
            tracking=tracking,
            targets=targets,
        )

    def _felt_exhaust(self, observation: Observation) -> Exhaust:
        """As the fluid feels it through the wall."""
        share = -expm1(-self.context.sample_time_s / wall_lag_s(self.context.model))
        self._exhaust = Exhaust(
            *(was + share * (now - was) for was, now in zip(self._exhaust, observation.exhaust, strict=True))
        )
        least_kg_s, usual = _ENOUGH * least_nominal_flow(self.context.model), self.table.response.point
        weakest = (
            usual.exhaust.mass_flow_kg_s * least_kg_s / usual.inputs.pump_flow_kg_s,
            usual.exhaust.temperature_K,
        )
        is_enough = self.table.pump_flow(*self._exhaust) >= least_kg_s
        return Exhaust(*entries(where(is_enough, vector(self._exhaust), vector(weakest))))


class MinimalTracking(_Tracking):
    """Minimal superheat and the best speed; under a limit, the permitted power too, which takes the bypass."""

    holds_superheat = True


class FlexibleTracking(_Tracking):
    """Minimal superheat and the best speed; under a limit, the permitted power with the least pump flow instead."""

    holds_superheat = False
