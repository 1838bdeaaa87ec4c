"""The controller as a control unit runs it: from raw readings to commands, in one step that can be traced.

It does what `loop.closed_loop` and `loop.observer` do around a control law, with the same parts:

    given values, sensor monitor with its Kalman filter  ->  supervisor, if any  ->  NMPC, PI or PID  ->  commands

Its commands are finite and in range whatever it is given. A truth value is 0 or 1, as `codegen.algebra` explains.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from nmpc_orc.codegen.algebra import all_finite, entries, is_finite, maximum, minimum, vector, where
from nmpc_orc.codegen.tracing import Method, Program, traced, when
from nmpc_orc.controllers.cooling.defaults import default_inputs
from nmpc_orc.controllers.embedded.given import GivenValues
from nmpc_orc.controllers.embedded.signals import Status, given_signals
from nmpc_orc.controllers.estimation.monitor import TUNING as MONITOR_TUNING
from nmpc_orc.controllers.estimation.monitor import SensorMonitor
from nmpc_orc.controllers.estimation.readings import readings_type, superheat_K
from nmpc_orc.controllers.feedback.pid import Pid
from nmpc_orc.controllers.interface import Observation, observation_of
from nmpc_orc.controllers.nmpc.controller import Command, Nmpc
from nmpc_orc.controllers.nmpc.grid_forecast import with_grid_forecast
from nmpc_orc.controllers.ports import IN_CONTROL, TURBINE_ENGAGED
from nmpc_orc.controllers.safe_inputs import safe_inputs, within_range
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.supervisor import Supervisor
from nmpc_orc.controllers.supervisor.traced import start_settled
from nmpc_orc.plant.signals import Values, names_of

ControlLaw = Nmpc | Pid


class EmbeddedController:
    """A control law behind the checks of its readings. It holds only while the turbine runs on superheated vapour."""

    is_supervised = False

    def __init__(self, law: ControlLaw) -> None:
        self._context = law.context
        self._law = law
        self._given = GivenValues(law.context)
        self._monitor = SensorMonitor(law.context)

    def start(self, _: ca.SX) -> None:
        """Forget the past. The control law is started only to give its memory a shape."""
        self._given.start()
        self._monitor.start(self._given.last)
        self._law.start(self._observation())
        self._was_acting = self._rejected = 0.0
        self._samples_to_wait = float(MONITOR_TUNING.failed_samples)

    def step(self, given: ca.SX) -> ca.SX:
        """Take the `given_signals` as a vector. Return the `command_signals`, the `Status` and the `DIAGNOSTICS`."""
        layout, monitor = self._context.model.layout, self._monitor
        named = dict(zip(names_of(given_signals(layout, self.is_supervised)), entries(given), strict=True))
        readings = readings_type(layout)
        self._given.update(named)
        monitor.update(readings(*(named[name] for name in readings._fields)), self._given.applied)
        self._rejected += monitor.rejected

        # A reading that drops out in the very first samples is no reason for the safe commands yet.
        self._samples_to_wait = monitor.is_blind * maximum(self._samples_to_wait - 1, 0.0)
        in_control = (named[IN_CONTROL.name] != 0) * (self._samples_to_wait == 0)
        commands, status = self._commands(named, in_control)
        self._given.remember(commands[: len(layout.inputs)], in_control)
        status = where(
            in_control, where(monitor.is_blind, float(Status.BLIND), status), float(Status.HOLDING)
        )
        return vector([commands, status, self._rejected, monitor.is_blind])

    def _commands(self, named: Mapping[str, Any], in_control: Any) -> tuple[ca.SX, Any]:
        """Return the commands, and their status for when it is in control and not blind."""
        monitor = self._monitor
        monitor.start_estimating(self._given.positions)
        inputs, status = self._acted(in_control * monitor.is_estimating)
        return where(in_control * monitor.is_blind, safe_inputs(self._context.model, inputs), inputs), status

    def _acted(self, acts: Any) -> tuple[ca.SX, Any]:
        """Run the control law if it is to act. Return its inputs, or else the last ones, in range, and their status.

        The law starts anew after each sample in which it did not act, or gave an input that is not finite.
        """
        law, last, now = self._law, self._given.last, self._observation()
        when(acts * (1 - self._was_acting), law, lambda: law.start(now), None)
        inputs, has_failed = when(acts, law, lambda: _command(law, now), Command(last, 0.0))
        self._was_acting = has_acted = acts * all_finite(inputs)
        source = where(has_failed, float(Status.FALLBACK), float(Status.SOLVED))
        return (
            within_range(self._context.model, where(has_acted, inputs, last)),
            where(has_acted, source, float(Status.HOLDING)),
        )

    def _observation(self) -> Observation:
        """Return what the control law sees: the checked readings, the filter's estimate, and no preview."""
        context, given, readings = self._context, self._given, self._monitor.readings
        estimate = self._monitor.estimate(given.last if context.conditions.computing_delay else None)
        seen = readings, superheat_K(context.model, readings), readings.exhaust, readings.surroundings
        now = observation_of(given.time_s, *seen, given.limits_W, self._named_inputs(given.last), estimate)
        return (
            with_grid_forecast(now, context, self._law.horizon, None) if isinstance(self._law, Nmpc) else now
        )

    def _named_inputs(self, inputs: ca.SX) -> Values:
        return self._context.model.layout.Inputs(*entries(inputs))


class SupervisedController(EmbeddedController):
    """The same under the supervisor, which starts the cycle, stands it by, and lets the law act in the power mode.

    The supervisor takes over at the first sample in control that is not blind. Before, the mode follows the turbine.
    """

    is_supervised = True

    def __init__(self, law: ControlLaw) -> None:
        super().__init__(law)
        self._supervisor = Supervisor(law.context)

    def start(self, given: ca.SX) -> None:
        super().start(given)
        self._supervisor.start(self._sample(self._monitor.readings, 0.0))
        self._is_supervising = 0.0

    def _commands(self, named: Mapping[str, Any], in_control: Any) -> tuple[ca.SX, Any]:
        """Return the inputs, the request to engage the turbine and the mode, and their status."""
        model, monitor, supervisor = self._context.model, self._monitor, self._supervisor
        is_engaged = named[TURBINE_ENGAGED.name] > 0.5
        is_supervising = self._update_supervisor(is_engaged, in_control)
        watched = where(is_engaged * (1 - in_control), float(Mode.POWER), float(Mode.STORING))
        mode = where(is_supervising, supervisor.machine.mode, watched)
        monitor.stop_estimating(mode < Mode.HANDOVER)
        monitor.start_estimating(self._given.positions, mode >= Mode.HANDOVER)

        is_in_power_mode = is_supervising * (mode == Mode.POWER)
        requested, status = self._acted(is_in_power_mode * monitor.is_estimating)
        own = vector(supervisor.command(self._named_inputs(requested)))
        standing_by = self._named_inputs(safe_inputs(model, requested))._replace(pump_flow_kg_s=0.0)
        inputs = where(is_supervising, own, where(in_control, vector(standing_by), self._given.last))
        commands = vector([self._in_range(inputs), mode >= Mode.RUN_UP, mode])
        return commands, where(is_in_power_mode, status, float(Status.SUPERVISING))

    def _update_supervisor(self, is_engaged: Any, in_control: Any) -> Any:
        """Start the supervisor if that is due, and advance it. Return whether it is in charge of this sample.

        If its estimate is no longer finite, the plant stands by for this sample, and the supervisor starts anew.
        """
        monitor, supervisor = self._monitor, self._supervisor
        starts = in_control * (1 - self._is_supervising) * (1 - monitor.is_blind)
        first = self._sample(monitor.readings, is_engaged)
        when(starts, supervisor, lambda: start_settled(supervisor, first), None)
        readings = monitor.readings._make(
            entries(where(starts, vector(monitor.readings), vector(monitor.accepted)))
        )
        supervisor.update(self._sample(readings, is_engaged))
        is_sound = is_finite(supervisor.wall.mean_wall_K + supervisor.wall.fluid_mass_kg)
        self._is_supervising = (starts + in_control * self._is_supervising) * is_sound
        return self._is_supervising

    def _sample(self, readings: Values, is_engaged: Any) -> Sample:
        applied = self._named_inputs(self._given.applied)
        return Sample(
            readings, applied, is_engaged, self._given.limits_W, readings.exhaust, self._monitor.is_blind
        )

    def _in_range(self, inputs: ca.SX) -> ca.SX:
        """Return the inputs finite and in range. Under the supervisor, the pump's range reaches down to 0."""
        clipped = self._named_inputs(within_range(self._context.model, inputs))
        flow_kg_s = self._named_inputs(inputs).pump_flow_kg_s
        flow_kg_s = where(flow_kg_s > 0, minimum(flow_kg_s, clipped.pump_flow_kg_s), 0.0)
        return vector(clipped._replace(pump_flow_kg_s=flow_kg_s))


def _command(law: ControlLaw, now: Observation) -> Command:
    """Return the law's command. The PID sets only the standard inputs, and leaves any other to its default."""
    if isinstance(law, Nmpc):
        return law.act(now)
    return Command(vector(default_inputs(now)._replace(**law.act(now)._asdict())), 0.0)


def embedded_program(law: ControlLaw, is_supervised: bool) -> Program:
    """Trace the controller around this law. The method `start` is given nothing."""
    kind = SupervisedController if is_supervised else EmbeddedController
    size = len(given_signals(law.context.model.layout, is_supervised))
    methods = {"start": Method(0, kind.start), "step": Method(size, kind.step)}
    return traced(kind(law), methods, law.context.model.template.key)
