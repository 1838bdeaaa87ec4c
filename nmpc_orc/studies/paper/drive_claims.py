"""Claims about a drive cycle without a power limit. The paper's own exhaust data is not public."""

import numpy as np

from nmpc_orc.results.paper import CYCLOPENTANE, DRIVE, FIXED_EFFICIENCIES, Role
from nmpc_orc.studies.paper.evidence import Evidence, Finding, MissingError, claim, percent
from nmpc_orc.studies.paper.measures import NO_BYPASS, bypassed_share, chosen_superheat_K

_PEAK_K = 25.0  # the paper counts what stays below this as ripple


@claim(
    Role.PREDICTED,
    "On a drive cycle, FSH gains little over MSH",
    (0.005, "0.5 %"),
    "under 1.5 %",
    "Where the pump saturates, MSH bypasses heat to hold its superheat down, while FSH stores that heat.",
)
def drive_cycle_gain(evidence: Evidence) -> Finding:
    gain = evidence.power_W(DRIVE) / evidence.power_W(DRIVE, "msh") - 1
    return Finding(gain, gain < 0.015, percent(gain, 2))


@claim(
    Role.PREDICTED,
    "Neither policy bypasses on the drive",
    (0.0, "none"),
    "under 0.1 % of the heat",
    "The drive is at times too hot for the largest pump flow, and then only the bypass holds superheat down.",
)
def drive_cycle_bypass(evidence: Evidence) -> Finding:
    fsh, msh = (bypassed_share(evidence.optimum(DRIVE, policy)) for policy in ("fsh", "msh"))
    return Finding(max(fsh, msh), max(fsh, msh) < NO_BYPASS, f"FSH {percent(fsh, 2)}, MSH {percent(msh, 2)}")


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


def _chosen_peak_K(evidence: Evidence, case: str) -> float:
    superheat = chosen_superheat_K(evidence.trajectory(case), evidence.cases[case].limits)
    if np.isnan(superheat).all():
        raise MissingError(
            f"The pump is at its maximum throughout {case}, so superheat is never a free choice."
        )
    return float(np.nanmax(superheat))
