"""Claims about a drive cycle without a power limit. The paper's own exhaust data is not public."""

import numpy as np

from nmpc_orc.results.paper import CYCLOPENTANE, DRIVE, FIXED_EFFICIENCIES, Role
from nmpc_orc.studies.paper.evidence import Evidence, Finding, MissingError, claim, percent
from nmpc_orc.studies.paper.measures import NO_BYPASS, bypassed_share, chosen_superheat_K, is_pump_saturated

_PEAK_K = 25.0  # the paper counts what stays below this as ripple


@claim(
    Role.PREDICTED,
    "On a drive cycle, FSH gains little over MSH",
    (0.005, "0.5 %"),
    "under 1.5 %",
    "FSH stores heat through the drive's swings, which MSH cannot.",
)
def drive_cycle_gain(evidence: Evidence) -> Finding:
    gain = evidence.power_W(DRIVE) / evidence.power_W(DRIVE, "msh") - 1
    return Finding(gain, gain < 0.015, percent(gain, 2), _saturation(evidence))


@claim(
    Role.PREDICTED,
    "Neither policy bypasses on the drive",
    (0.0, "none"),
    "under 0.1 % of the heat",
    "The exhaust rises faster than the pump alone can hold the superheat.",
)
def drive_cycle_bypass(evidence: Evidence) -> Finding:
    fsh, msh = (bypassed_share(evidence.optimum(DRIVE, policy)) for policy in ("fsh", "msh"))
    return Finding(
        max(fsh, msh),
        max(fsh, msh) < NO_BYPASS,
        f"FSH {percent(fsh, 2)}, MSH {percent(msh, 2)}",
        _saturation(evidence),
    )


@claim(
    Role.PREDICTED,
    "FSH's superheat has peaks on the drive",
    (40.0, "over 40 K"),
    "over 40 K, not forced by a saturated pump",
    "The paper's peaks come in two places of its own drive; this one may have no such place.",
)
def superheat_peaks(evidence: Evidence) -> Finding:
    peak = _chosen_peak_K(evidence, DRIVE)
    return Finding(peak, peak > 40, f"{peak:.0f} K")


@claim(
    Role.PREDICTED,
    "The peaks persist with fixed turbine efficiencies",
    (True, "yes"),
    f"over {_PEAK_K:g} K",
    "On this drive the peaks, if there are any, come from the turbine's efficiency map.",
)
def peaks_with_fixed_efficiencies(evidence: Evidence) -> Finding:
    peak = _chosen_peak_K(evidence, FIXED_EFFICIENCIES)
    return Finding(peak > _PEAK_K, peak > _PEAK_K, f"{peak:.0f} K")


@claim(
    Role.PREDICTED,
    "The peaks vanish with cyclopentane",
    (True, "yes"),
    f"under {_PEAK_K:g} K",
    "The cyclopentane plant is our own, and on this drive a peak pays with it too.",
)
def no_peaks_with_cyclopentane(evidence: Evidence) -> Finding:
    peak = _chosen_peak_K(evidence, CYCLOPENTANE)
    return Finding(peak < _PEAK_K, peak < _PEAK_K, f"{peak:.0f} K")


def _saturation(evidence: Evidence) -> str:
    """Empty unless most of what MSH bypasses is bypassed with the pump at its maximum."""
    rows = evidence.trajectory(DRIVE, "msh")
    saturated = is_pump_saturated(rows, evidence.cases[DRIVE].limits)
    bypassed = np.gradient(rows["time_s"]) * (1 - rows["bypass_valve"])
    if (
        bypassed_share(evidence.optimum(DRIVE, "msh")) < NO_BYPASS
        or bypassed @ saturated <= bypassed.sum() / 2
    ):
        return ""
    share = bypassed @ saturated / bypassed.sum()
    return f"MSH does {percent(share, 0)} of its bypassing with the pump at its maximum."


def _chosen_peak_K(evidence: Evidence, case: str) -> float:
    superheat = chosen_superheat_K(evidence.trajectory(case), evidence.cases[case].limits)
    if np.isnan(superheat).all():
        raise MissingError(
            f"The pump is at its maximum throughout {case}, so superheat is never a free choice."
        )
    return float(np.nanmax(superheat))
