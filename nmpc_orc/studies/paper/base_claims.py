"""Claims about the steady state and the paper's base case: constant exhaust, and a power limit.

MSH is the paper's policy of minimal superheat, and FSH that of flexible superheat. `evidence.claim` explains the
arguments of each claim.
"""

from nmpc_orc.results.paper import BASE, Role, Saving
from nmpc_orc.results.records import Run
from nmpc_orc.studies.paper.evidence import Evidence, Finding, MissingError, claim, percent
from nmpc_orc.studies.paper.measures import NO_BYPASS, bypassed_share, during, first_time_s

_REFIT = "The plant or the scenario has changed since benchmarks/calibrate.py fitted them."
"""The possible cause if a fitted claim does not hold."""


@claim(
    Role.FITTED, "The optimal steady state is at minimal superheat", (10.0, "10 K"), "within 0.1 K", _REFIT
)
def steady_superheat(evidence: Evidence) -> Finding:
    superheat = float(evidence.trajectory(BASE)["superheat_K"][0])
    lowest = evidence.cases[BASE].limits["min_superheat_K"]
    return Finding(superheat, abs(superheat - lowest) <= 0.1, f"{superheat:.1f} K")


@claim(Role.FITTED, "FSH avoids about half of MSH's loss", (0.53, "53 %"), "within 2 points", _REFIT)
def avoided_loss(evidence: Evidence) -> Finding:
    avoided = evidence.avoided_loss(BASE)
    return Finding(avoided, abs(avoided - 0.53) <= 0.02, percent(avoided))


@claim(Role.FITTED, "FSH bypasses no exhaust", (0.0, "none"), "under 0.1 % of the heat", _REFIT)
def fsh_bypass(evidence: Evidence) -> Finding:
    share = bypassed_share(evidence.optimum(BASE))
    return Finding(share, share < NO_BYPASS, percent(share, 2))


@claim(Role.FITTED, "FSH's superheat peaks", (100.0, "over 100 K"), "over 100 K", _REFIT)
def fsh_superheat_peak(evidence: Evidence) -> Finding:
    peak = float(evidence.trajectory(BASE)["superheat_K"].max())
    return Finding(peak, peak > 100, f"{peak:.1f} K")


@claim(
    Role.FITTED, "FSH's outlet reaches its temperature limit", (390.0, "near 390 s"), "within 10 s", _REFIT
)
def fsh_temperature_limit_time(evidence: Evidence) -> Finding:
    near_K = evidence.cases[BASE].limits["max_outlet_temperature_K"] - 0.1
    if (time_s := first_time_s(evidence.trajectory(BASE), "outlet_temperature_K", near_K)) is None:
        return Finding(None, False, "never")
    return Finding(time_s, abs(time_s - 390) <= 10, f"at {time_s:.0f} s")


@claim(
    Role.FITTED, "FSH's pump is at its maximum after the limit", (1.0, "100 %"), "over 99 % for 10 s", _REFIT
)
def fsh_pump_after_limit(evidence: Evidence) -> Finding:
    flows = during(
        evidence.trajectory(BASE), "pump_flow_kg_s", (evidence.limit_end_s, evidence.limit_end_s + 10)
    )
    share = float(flows.min() / evidence.cases[BASE].limits["max_pump_flow_kg_s"])
    return Finding(share, share > 0.99, percent(share))


@claim(Role.FITTED, "FSH's power is then above steady", (True, "yes"), "in the mean over 60 s", _REFIT)
def fsh_power_after_limit(evidence: Evidence) -> Finding:
    power = during(
        evidence.trajectory(BASE), "turbine_power_W", (evidence.limit_end_s, evidence.limit_end_s + 60)
    )
    surplus = float(power.mean() / evidence.cases[BASE].steady_turbine_power_W - 1)
    return Finding(surplus > 0, surplus > 0, f"by {percent(surplus)}")


@claim(
    Role.PREDICTED,
    "MSH uses the bypass during the limit",
    (True, "yes"),
    "over 5 % of the exhaust",
    "The turbine's speed alone sheds enough power.",
)
def msh_bypass(evidence: Evidence) -> Finding:
    valve = during(
        evidence.trajectory(BASE, "msh"), "bypass_valve", (evidence.limit_start_s, evidence.limit_end_s)
    )
    share = float(1 - valve.mean())
    return Finding(share > 0.05, share > 0.05, f"{percent(share)} of the exhaust")


@claim(
    Role.PREDICTED,
    "MSH recovers slowly",
    (True, "yes"),
    "over 10 s to 99 % of steady power",
    "With foresight, MSH warms the wall before the limit ends, and sheds the extra power by turbine speed.",
)
def msh_slow_recovery(evidence: Evidence) -> Finding:
    level_W = 0.99 * evidence.cases[BASE].steady_turbine_power_W
    time_s = first_time_s(evidence.trajectory(BASE, "msh"), "turbine_power_W", level_W, evidence.limit_end_s)
    taken_s = (time_s or evidence.cases[BASE].duration_s) - evidence.limit_end_s
    return Finding(taken_s > 10, taken_s > 10, f"in {taken_s:.0f} s")


@claim(
    Role.PREDICTED,
    "Without foresight, the fsh controller gets most of FSH's saving",
    (None, "no figure"),
    "at least 80 %, and feasible",
    "The controller keeps a margin from the limits, and cannot prepare for the limit's start or end.",
)
def closed_loop_saving(evidence: Evidence) -> Finding:
    return _most_of_the_saving(evidence, "fsh")


@claim(
    Role.PREDICTED,
    "Tracking steady set-points is enough for most of it",
    (True, "proposed"),
    "at least 80 %, and feasible",
    "With no reward for energy, it has no reason to turn stored heat into power at the best rate.",
)
def tracking_saving(evidence: Evidence) -> Finding:
    found = _most_of_the_saving(evidence, "fsh-tracking")
    tracking_W, rewarded_W = (
        _result(evidence, name)[0].net_power_W or 0.0 for name in ("fsh-tracking", "fsh")
    )
    return found._replace(text=f"{found.text}; {percent(tracking_W / rewarded_W, 2)} of fsh's power")


def _most_of_the_saving(evidence: Evidence, controller: str) -> Finding:
    """Test whether a controller's run is feasible, and saves at least 80 % of what the FSH optimum saves."""
    evidence.avoided_loss(BASE)  # This raises MissingError if either optimum is missing.
    run, saving = _result(evidence, controller)
    share = saving.share_of_saving or 0.0
    return Finding(
        share, run.feasible and share >= 0.8, percent(share) + ("" if run.feasible else ", infeasible")
    )


def _result(evidence: Evidence, controller: str) -> tuple[Run, Saving]:
    runs = zip(evidence.study.runs, evidence.study.closed_loop, strict=True)
    run, saving = next(pair for pair in runs if pair[0].controller == controller)
    if saving.share_of_saving is None:
        raise MissingError(f"The run of {controller} has no result. {run.message}")
    return run, saving
