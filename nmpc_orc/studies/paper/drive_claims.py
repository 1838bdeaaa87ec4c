"""Claims about a drive cycle without a power limit. The paper's own exhaust data is not public.

Each is judged on the median over the drives: several synthetic ones, or the user's log.
"""

from collections.abc import Callable

import numpy as np

from nmpc_orc.results.paper import CYCLOPENTANE, DRIVE, FIXED_EFFICIENCIES, Role, drives_of
from nmpc_orc.studies.paper.evidence import Evidence, Finding, MissingError, claim, percent
from nmpc_orc.studies.paper.measures import NO_BYPASS, bypassed_share, chosen_superheat_K, is_pump_saturated

_PEAK_K = 25.0
"""The paper counts superheat that stays below this as ripple, and not as a peak."""
_CHOSEN = "not forced by a saturated pump (measure chosen after seeing results)"


@claim(
    Role.PREDICTED,
    "On a drive cycle, FSH gains little over MSH",
    (0.005, "0.5 %"),
    "under 1.5 %",
    "FSH stores heat through the drive's swings, which MSH cannot.",
)
def drive_cycle_gain(evidence: Evidence) -> Finding:
    gain, text, per_drive = _median(
        evidence, DRIVE, lambda case: evidence.power_W(case) / evidence.power_W(case, "msh") - 1, _share_text
    )
    return Finding(gain, gain < 0.015, text, _saturation_remark(evidence), per_drive)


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

    share, text, per_drive = _median(evidence, DRIVE, larger_share, _share_text)
    return Finding(share, share < NO_BYPASS, text, _saturation_remark(evidence), per_drive)


@claim(
    Role.PREDICTED,
    "FSH's superheat has peaks on the drive",
    (40.0, "over 40 K"),
    f"over 40 K, {_CHOSEN}",
    "The paper's peaks come in two places of its own drive; this one may have no such place.",
)
def superheat_peaks(evidence: Evidence) -> Finding:
    peak, text, per_drive = _median_peak_K(evidence, DRIVE)
    return Finding(peak, peak > 40, text, per_seed=per_drive)


@claim(
    Role.PREDICTED,
    "The peaks persist with fixed turbine efficiencies",
    (True, "yes"),
    f"over {_PEAK_K:g} K, {_CHOSEN}",
    "On this drive the peaks, if there are any, come from the turbine's efficiency map.",
)
def peaks_with_fixed_efficiencies(evidence: Evidence) -> Finding:
    peak, text, per_drive = _median_peak_K(evidence, FIXED_EFFICIENCIES)
    return Finding(peak > _PEAK_K, peak > _PEAK_K, text, per_seed=per_drive)


@claim(
    Role.PREDICTED,
    "The peaks vanish with cyclopentane",
    (True, "yes"),
    f"under {_PEAK_K:g} K, {_CHOSEN}",
    "The cyclopentane plant is our own, and on this drive a peak pays with it too.",
)
def no_peaks_with_cyclopentane(evidence: Evidence) -> Finding:
    peak, text, per_drive = _median_peak_K(evidence, CYCLOPENTANE)
    return Finding(peak < _PEAK_K, peak < _PEAK_K, text, per_seed=per_drive)


def _median(
    evidence: Evidence, case: str, measure: Callable[[str], float], show: Callable[[float], str]
) -> tuple[float, str, list[float] | None]:
    """The median of a measure over the drives, its text, and each drive's value if there are several.

    If one drive's value is missing, so is the median, since the remaining drives would be a biased selection.
    """
    per_drive = [measure(name) for name in drives_of(case, evidence.cases)]
    median = float(np.median(per_drive))
    if len(per_drive) == 1:
        return median, show(median), None
    lowest, highest = (show(value).split()[0] for value in (min(per_drive), max(per_drive)))
    return median, f"{show(median)} ({lowest} to {highest})", per_drive


def _share_text(share: float) -> str:
    return percent(share, 2)


def _saturation_remark(evidence: Evidence) -> str:
    """A remark if MSH bypasses on the median drive, and mostly with the pump at its maximum. Otherwise it is empty."""
    drives = drives_of(DRIVE, evidence.cases)
    if np.median([bypassed_share(evidence.optimum(case, "msh")) for case in drives]) < NO_BYPASS:
        return ""
    total_s = saturated_s = 0.0
    for case in drives:
        rows = evidence.trajectory(case, "msh")
        bypassed_s = np.gradient(rows["time_s"]) * (1 - rows["bypass_valve"])
        total_s += bypassed_s.sum()
        saturated_s += bypassed_s @ is_pump_saturated(rows, evidence.cases[case].limits)
    if saturated_s <= total_s / 2:
        return ""
    return f"MSH does {percent(saturated_s / total_s, 0)} of its bypassing with the pump at its maximum."


def _median_peak_K(evidence: Evidence, variant: str) -> tuple[float, str, list[float] | None]:
    def peak_K(case: str) -> float:
        superheat = chosen_superheat_K(evidence.trajectory(case), evidence.cases[case].limits)
        if np.isnan(superheat).all():
            raise MissingError(
                f"The pump is at its maximum throughout {case}, so superheat is never a free choice."
            )
        return float(np.nanmax(superheat))

    return _median(evidence, variant, peak_K, "{:.0f} K".format)
