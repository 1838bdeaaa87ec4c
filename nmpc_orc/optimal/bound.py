"""The foresight optimum: solved from several guesses, then replayed on the simulator."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import casadi as ca
import numpy as np

from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.path_limits import GRACE_S, PATH_LIMITS, POWER, violation_scale
from nmpc_orc.optimal.stage import Weights
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.optimal.transcription import Guess, Solution, Transcription
from nmpc_orc.optimal.violations import is_feasible, violations
from nmpc_orc.plant.variables import Exhaust, Inputs, State
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.cache import cached, source_digest
from nmpc_orc.support.errors import InputError

MSH_BAND_K = 0.7
MAX_SAMPLES = 20_000
REPLAY_TOLERANCE = 2e-4

_SMOOTH, _FREE = 0.1, 1e-3  # move penalties: the first converges reliably, the second costs next to no power
_MAX_REFINEMENTS = 2


class Policy(StrEnum):
    FSH = "fsh"
    MSH = "msh"
    """The band if the scenario limits power, and else the two steps, as in the paper."""
    MSH_TWO_STEP = "msh-two-step"
    MSH_BAND = "msh-band"


class BoundStatus(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


@dataclass(frozen=True)
class Bound:
    status: BoundStatus
    policy: Policy
    sample_time_s: float
    message: str | None = None
    net_power_W: float | None = None
    """From the replay."""
    optimizer_net_power_W: float | None = None
    guesses_W: dict[str, float | None] = dataclasses.field(default_factory=dict)
    """What each starting guess led to, before the last polish; None where it did not converge."""
    trajectory: Trajectory | None = None


def solve_bound(
    case: Case,
    policy: Policy,
    sample_time_s: float,
    start_from: Trajectory | None = None,
    on_solve: Callable[[], None] = lambda: None,
) -> Bound:
    """Cached by content. `start_from`, a closed-loop run, replaces the usual guesses."""
    scenario = case.scenario
    if scenario.duration_s / sample_time_s > MAX_SAMPLES:
        raise InputError(
            f"The bound of '{scenario.name}' would have over {MAX_SAMPLES} samples. "
            "Use a window (--start, --end), a longer sample time, or --no-bound."
        )
    if policy is Policy.MSH:
        policy = Policy.MSH_BAND if scenario.power_limits else Policy.MSH_TWO_STEP
    guess = None if start_from is None else guess_from(start_from)
    problem = (case.model.parameters, case.start.state, case.start.inputs, case.actuators, scenario.power_limits)
    exhaust = (scenario.time_s, scenario.mass_flow_kg_s, scenario.temperature_K)
    code = (source_digest("plant/*.py", "optimal/*.py", "scenarios/*.py"), ca.__version__)
    return cached(
        "bounds",
        (problem, exhaust, policy, float(sample_time_s), guess, code),
        lambda: _Search(case, policy, sample_time_s, on_solve).run(guess),
        keep=lambda bound: bound.status is not BoundStatus.FAILED,
    )


def guess_from(trajectory: Trajectory) -> Guess:
    states, inputs = (np.column_stack([trajectory[name] for name in kind._fields]) for kind in (State, Inputs))
    return Guess(trajectory["time_s"], states, inputs)


class _Search:
    def __init__(self, case: Case, policy: Policy, sample_time_s: float, on_solve: Callable[[], None]) -> None:
        self.case, self.policy, self.on_solve = case, policy, on_solve
        self.outcome = Bound(BoundStatus.FAILED, policy, sample_time_s)
        # Long samples get elements of 2 s wherever the exhaust has that much detail.
        detail = np.unique(2 * np.round(case.scenario.time_s / 2)) if sample_time_s > 3 else np.zeros(0)
        self.nlp = Transcription(case, case.scenario.sample_times(sample_time_s), detail)

    def run(self, given: Guess | None) -> Bound:
        solutions: dict[str, Solution] = {}
        for name, guess in [("closed-loop run", given)] if given else self._guesses():
            solutions[name] = self._solve(guess, _SMOOTH)
        reached = {name: found.net_power_W if found.converged else None for name, found in solutions.items()}
        self.outcome = dataclasses.replace(self.outcome, guesses_W=reached)
        converged = [found for found in solutions.values() if found.converged]
        if not converged:
            statuses = ", ".join(sorted({found.solver_status for found in solutions.values()}))
            return self._failed(f"IPOPT converged from no guess ({statuses}). Try a shorter window.")
        feasible = [found for found in converged if self._shortfall(found) is None]
        if not feasible:
            time_s, cause = max(filter(None, map(self._shortfall, converged)))
            message = f"No inputs were found that keep the {cause} at {time_s:g} s."
            return dataclasses.replace(self.outcome, status=BoundStatus.INFEASIBLE, message=message)
        best = max(feasible, key=lambda found: found.net_power_W)
        polished = self._solve(best.guess, _FREE)
        if polished.converged and (bound := self._replay(polished, _FREE)).status is BoundStatus.OPTIMAL:
            return bound
        return self._replay(best, _SMOOTH)

    def _guesses(self) -> Iterator[tuple[str, Guess]]:
        steady = self._quasi_steady_guess()
        yield "quasi-steady", steady
        if self.policy is not Policy.MSH_TWO_STEP:
            yield "minimal superheat", self._track_minimal_superheat(steady, _SMOOTH).guess
        if np.ptp(steady.states, axis=0).any():
            yield "initial state", Guess(np.zeros(1), steady.states[:1], steady.inputs[:1])

    def _quasi_steady_guess(self) -> Guess:
        case, scenario = self.case, self.case.scenario
        spacing = max(20.0, scenario.duration_s / 100)
        points = [(0.0, case.start)]
        if np.ptp(scenario.mass_flow_kg_s) or np.ptp(scenario.temperature_K):
            for time_s in np.arange(spacing, scenario.duration_s + spacing, spacing):
                recent = scenario.exhaust_at(np.linspace(time_s - spacing, time_s, 40))
                if steady := best_steady_state(case.model, Exhaust(*np.mean(recent, axis=1))):
                    points.append((time_s, steady))
        times, states, inputs = zip(*((time_s, at.state, at.inputs) for time_s, at in points), strict=True)
        return Guess(np.array(times), np.array(states), np.array(inputs))

    def _weights(self, moves: float) -> Weights:
        # At first, power above a limit is excused: its penalty is just what it fails to earn.
        unearned = violation_scale(POWER, self.case.model.plant.limits, 1.0)
        excused = self.nlp.edges_s[1:] <= GRACE_S
        power_violation = np.where(excused, 1.05 * unearned, Weights().power_violation)
        return Weights(pump_moves=moves, speed_moves=moves / 10, valve_moves=moves / 10, power_violation=power_violation)

    def _solve(self, guess: Guess, moves: float) -> Solution:
        self.on_solve()
        weights = self._weights(moves)
        if self.policy is Policy.MSH_BAND:
            weights = weights._replace(max_superheat_K=self.case.model.plant.limits.min_superheat_K + MSH_BAND_K)
        if self.policy is not Policy.MSH_TWO_STEP:
            return self.nlp.solve(weights, guess)
        first = self._track_minimal_superheat(guess, moves)
        return self.nlp.solve(weights, first.guess, first.commands * [1, np.nan, 1]) if first.converged else first

    def _track_minimal_superheat(self, guess: Guess, moves: float) -> Solution:
        # Superheat alone has no unique minimum: a cost on the bypass and a trace of power pick among them.
        weights = self._weights(moves)._replace(
            superheat=3.0,
            superheat_target_K=self.case.model.plant.limits.min_superheat_K,
            bypass=1.0,
            net_power=0.01,
        )
        return self.nlp.solve(weights, guess)

    def _shortfall(self, solution: Solution) -> tuple[float, str] | None:
        """When and which limit a solution breaks, beyond the scoring's tolerance and excuse."""
        slacks, ends = solution.slacks, self.nlp.edges_s[1:]
        limits = self.case.model.plant.limits
        pressure = np.interp(ends, solution.guess.times_s, solution.guess.states[:, 0])
        low = pressure < (limits.min_pressure_Pa + limits.max_pressure_Pa) / 2
        by_limit = (slacks.superheat, slacks.outlet_temperature, slacks.pressure * low, slacks.pressure * ~low, slacks.power)
        broken = {limit.label: (slack > 0.05) & (ends > GRACE_S) for limit, slack in zip(PATH_LIMITS, by_limit, strict=True)}
        broken["superheat inside the MSH band"] = (slacks.band > 0.05) & (ends > GRACE_S)
        broken["evaporator supplied with enough heat for the minimum superheat and pressure"] = slacks.missing_heat > 1e-3
        return min(((float(ends[rows][0]), cause) for cause, rows in broken.items() if rows.any()), default=None)

    def _replay(self, solution: Solution, moves: float) -> Bound:
        """Simulate a solution. Where the simulator disagrees, halve the elements and solve again."""
        case, samples = self.case, self.nlp.samples_s
        for refinement in range(_MAX_REFINEMENTS + 1):
            playback = case.replay(samples, solution.commands)
            trajectory = playback.trajectory()
            power = float(trajectory["net_energy_J"][-1] / case.scenario.duration_s)
            found = violations(trajectory, case.model.plant.limits, limits_announced=True)
            agrees = abs(power - solution.net_power_W) <= REPLAY_TOLERANCE * max(abs(power), 0.1 * case.model.power_scale_W)
            if agrees and is_feasible(found) and not playback.trip:
                return dataclasses.replace(
                    self.outcome,
                    status=BoundStatus.OPTIMAL,
                    net_power_W=power,
                    optimizer_net_power_W=solution.net_power_W,
                    trajectory=trajectory,
                )
            if refinement < _MAX_REFINEMENTS:
                edges = self.nlp.edges_s
                self.nlp = Transcription(case, samples, np.union1d(edges, (edges[:-1] + edges[1:]) / 2))
                if not (solution := self._solve(solution.guess, moves)).converged:
                    break
        broken = [
            f"{limit.label} broken at {time_s:g} s"
            for limit in PATH_LIMITS
            if (time_s := found[limit.name].infeasible_at_s) is not None
        ]
        cause = playback.trip.cause if playback.trip else ", ".join(broken) or "another net power"
        return self._failed(f"The simulator does not confirm the optimum ({cause}). Try a shorter sample time.")

    def _failed(self, message: str) -> Bound:
        return dataclasses.replace(self.outcome, message=message)
