"""Claims about a drive cycle without a power limit. The paper's own exhaust data is not public.

Each is judged on the median over the drives: several synthetic ones, or the user's log.
"""

from collections.abc import Callable

import numpy as np

from nmpc_orc.results.paper import CYCLOPENTANE, DRIVE, FIXED_EFFICIENCIES, Role, drives_of
from nmpc_orc.studies.paper.evidence import Evidence, Finding, MissingError, claim, percent
from nmpc_orc.studies.paper.measures import NO_BYPASS, bypassed_share, chosen_superheat_K, is_pump_saturated

_PEAK_K = 25.0  # the paper counts what stays below this as ripple
_CHOSEN = "not forced by a saturated pump (measure chosen after seeing results)"


@claim(
    Role.PREDICTED,
    "On a drive cycle, FSH gains little over MSH",
    (0.005, "0.5 %"),
    "under 1.5 %",
    "FSH stores heat through the drive's swings, which MSH cannot.",
)
def drive_cycle_gain(evidence: Evidence) -> Finding:
    gain, text, each = _median(
        evidence, DRIVE, lambda case: evidence.power_W(case) / evidence.power_W(case, "msh") - 1, _share
    )
    return Finding(gain, gain < 0.015, text, _saturation(evidence), each)


@claim(
    Role.PREDICTED,
    "Neither policy bypasses on the drive",
    (0.0, "none"),
    "under 0.1 % of the heat",
    "The exhaust rises faster than the pump alone can hold the superheat.",
)
def drive_cycle_bypass(evidence: Evidence) -> Finding:
    def larger_share(case: str) -> float:
        return max(bypassed_share(evidence.optimum(case, policy)) for policy in ("fsh", "msh"))

    share, text, each = _median(evidence, DRIVE, larger_share, _share)
    return Finding(share, share < NO_BYPASS, text, _saturation(evidence), each)


@claim(
    Role.PREDICTED,
    "FSH's superheat has peaks on the drive",
    (40.0, "over 40 K"),
    f"over 40 K, {_CHOSEN}",
    "The paper's peaks come in two places of its own drive; this one may have no such place.",
)
def superheat_peaks(evidence: Evidence) -> Finding:
    peak, text, each = _median_peak_K(evidence, DRIVE)
    return Finding(peak, peak > 40, text, per_seed=each)


@claim(
    Role.PREDICTED,
    "The peaks persist with fixed turbine efficiencies",
    (True, "yes"),
    f"over {_PEAK_K:g} K, {_CHOSEN}",
    "On this drive the peaks, if there are any, come from the turbine's efficiency map.",
)
def peaks_with_fixed_efficiencies(evidence: Evidence) -> Finding:
    peak, text, each = _median_peak_K(evidence, FIXED_EFFICIENCIES)
    return Finding(peak > _PEAK_K, peak > _PEAK_K, text, per_seed=each)


@claim(
    Role.PREDICTED,
    "The peaks vanish with cyclopentane",
    (True, "yes"),
    f"under {_PEAK_K:g} K, {_CHOSEN}",
    "The cyclopentane plant is our own, and on this drive a peak pays with it too.",
)
def no_peaks_with_cyclopentane(evidence: Evidence) -> Finding:
    peak, text, each = _median_peak_K(evidence, CYCLOPENTANE)
    return Finding(peak < _PEAK_K, peak < _PEAK_K, text, per_seed=each)


def _median(
    evidence: Evidence, case: str, measure: Callable[[str], float], show: Callable[[float], str]
) -> tuple[float, str, list[float] | None]:
    """With its text and each drive's value. If one is missing, so is the median: the rest would be a selection."""
    each = [measure(name) for name in drives_of(case, evidence.cases)]
    median = float(np.median(each))
    if len(each) == 1:
        return median, show(median), None
    return median, f"{show(median)} ({show(min(each)).split()[0]} to {show(max(each)).split()[0]})", each


def _share(share: float) -> str:
    return percent(share, 2)


def _saturation(evidence: Evidence) -> str:
    """Empty unless MSH bypasses on the median drive, and mostly with the pump at its maximum."""
    drives = drives_of(DRIVE, evidence.cases)
    if np.median([bypassed_share(evidence.optimum(case, "msh")) for case in drives]) < NO_BYPASS:
        return ""
    in_all = saturated = 0.0
    for case in drives:
        rows = evidence.trajectory(case, "msh")
        bypassed = np.gradient(rows["time_s"]) * (1 - rows["bypass_valve"])
        in_all += bypassed.sum()
        saturated += bypassed @ is_pump_saturated(rows, evidence.cases[case].limits)
    if saturated <= in_all / 2:
        return ""
    return f"MSH does {percent(saturated / in_all, 0)} of its bypassing with the pump at its maximum."


def _median_peak_K(evidence: Evidence, variant: str) -> tuple[float, str, list[float] | None]:
    def peak_K(case: str) -> float:
        superheat = chosen_superheat_K(evidence.trajectory(case), evidence.cases[case].limits)
        if np.isnan(superheat).all():
            raise MissingError(
                f"The pump is at its maximum throughout {case}, so superheat is never a free choice."
            )
        return float(np.nanmax(superheat))

    return _median(evidence, variant, peak_K, "{:.0f} K".format)
