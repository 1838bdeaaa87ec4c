"""The scores of a trajectory (docs/scoring.md)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmpc_orc.loop.closed_loop import Loop, StandByLoop
from nmpc_orc.optimal.violations import broken_limits, violations
from nmpc_orc.plant.model import Model
from nmpc_orc.results.records import RunStatus
from nmpc_orc.scenarios.trajectory import Trajectory

_BLIND_AT_TRIP = " The controller was blind then, and the safe commands were shutting the plant down."


def loop_scores(loop: Loop, trajectory: Trajectory) -> dict[str, Any]:
    """The scores of a finished loop, as fields of `Run`.

    A run has the status `tripped` if it ended early because the plant left the range of its model. It then produces
    nothing for the rest of the scenario. `turbine_trips` counts something else: how often the turbine's protection
    disengaged the turbine, after which the run goes on.
    """
    case = loop.case
    trip = loop.playback.trip
    time_s = trajectory["time_s"]
    found = violations(trajectory, case.model, case.limits_announced)
    broken = [f"{label} at {at_s:g} s" for label, at_s in broken_limits(case.model, found).items()]
    message = f"Broke the {', the '.join(broken)}." if broken else None
    if trip:
        message = trip.message + _BLIND_AT_TRIP * (loop.observer.is_blind and loop.is_safe_when_blind)
    energy_J = trajectory["net_energy_J"]
    scores = {
        "status": RunStatus.TRIPPED if trip else RunStatus.COMPLETED,
        "message": message,
        "tripped_at_s": trip and trip.time_s,
        "net_power_W": float(energy_J[-1] / case.scenario.duration_s),
        "feasible": trip is None and not broken,
        "violations": found,
        "actuator_travel": {
            name: float(np.abs(np.diff(trajectory[name])).sum()) for name in loop.inputs._fields
        },
        "heat_J": heat_budget(trajectory, case.model),
        "superheat_K": superheat_statistics(trajectory),
        "turbine_starts": int(np.count_nonzero(np.diff(trajectory.get("turbine_engaged", [1])) > 0)),
        "saturated_commands": loop.saturated_commands,
        "estimator_failures": loop.observer.estimator_failures,
        "rejected_readings": loop.observer.rejected_readings,
        "blind_s": float(np.diff(time_s) @ trajectory.get("blind", 0 * time_s)[:-1]),
        "model_errors": loop.model_errors,
        "window_net_power_W": [
            float(np.diff(np.interp(window, time_s, energy_J))[0] / np.ptp(window)) for window in case.windows
        ],
    }
    if engine := case.scenario.engine:
        scores["share_of_engine_work"] = engine.share(float(energy_J[-1]))
        scores["fuel_saved_kg"] = engine.fuel_saved_kg(float(energy_J[-1]))
    if isinstance(loop, StandByLoop):
        scores["time_in_power_mode_s"] = float(np.diff(time_s) @ trajectory["turbine_engaged"][1:])
        scores["turbine_trips"] = int(trajectory["turbine_trips"][-1])
        scores["stand_bys"] = loop.stand_bys
    return scores


def superheat_statistics(trajectory: Trajectory) -> dict[str, float | None]:
    """The mean and standard deviation over time, and the minimum, while the turbine is engaged."""
    steps_s = np.diff(trajectory["time_s"])
    trapezoid_weights_s = (np.append(steps_s, 0) + np.append(0, steps_s)) / 2
    weights_s = trapezoid_weights_s * trajectory.get("turbine_engaged", 1)
    if not weights_s.any():
        return dict.fromkeys(("mean", "std", "min"))
    superheat_K = trajectory["superheat_K"]
    mean_K = float(np.average(superheat_K, weights=weights_s))
    variance_K2 = float(np.average((superheat_K - mean_K) ** 2, weights=weights_s))
    return {"mean": mean_K, "std": variance_K2**0.5, "min": float(superheat_K[weights_s > 0].min())}


def heat_budget(trajectory: Trajectory, model: Model) -> dict[str, float]:
    """Where the exhaust's heat above ambient went, in J. The parts add up to that heat.

    The result is empty if the trajectory lacks the columns, as that of a user's plant may.
    """
    if not {"fluid_heat_J", "stored_heat_J", "ambient_loss_J", "exhaust_heat_J"} <= trajectory.keys():
        return {}
    evaporator = model.plant.evaporator
    end = {name: float(column[-1]) for name, column in trajectory.items()}
    capacity_rate_W_K = trajectory["exhaust_mass_flow_kg_s"] * evaporator.exhaust_heat_capacity_J_kg_K
    supply_W = capacity_rate_W_K * (trajectory["exhaust_temperature_K"] - evaporator.ambient_temperature_K)
    supplied_per_step_J = np.diff(trajectory["time_s"]) * (supply_W[:-1] + supply_W[1:]) / 2
    into_evaporator_J = float(supplied_per_step_J @ trajectory["bypass_valve"][:-1])
    consumed = {entry: end[column] for entry, column in model.layout.heat_budget_totals.items()}
    return {
        "net_work": end["net_energy_J"],
        **consumed,
        "condenser_and_losses": end["fluid_heat_J"] - end["net_energy_J"] - sum(consumed.values()),
        "stored": end["stored_heat_J"] - float(trajectory["stored_heat_J"][0]),
        "ambient": end["ambient_loss_J"],
        "tailpipe": into_evaporator_J - end["exhaust_heat_J"],
        "bypassed": float(supplied_per_step_J.sum()) - into_evaporator_J,
    }


def step_times(seconds: Sequence[float]) -> dict[str, Any]:
    """Statistics of the steps' computing times, as fields of `Run`. The list has every fifth percentile."""
    if not seconds:
        return {}
    percentiles = np.percentile(seconds, np.arange(101))
    return {
        "step_time_s": {"median": float(percentiles[50]), "p99": float(percentiles[99]), "max": max(seconds)},
        "step_time_percentiles_s": [float(f"{value:.3g}") for value in percentiles[::5]],
    }
