"""The fixed numbers in the stage's costs and constraints."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StageTuning:
    """The constants that are built into the stage, unlike its `Weights`, which are arguments. All are empirical."""

    superheat_unit_K: float = 10.0
    """The error of superheat that counts as 1, in the tracking cost and in the MSH band's slack."""
    squared_bypass_factor: float = 2.0
    """The weight of the squared bypass over that of the linear term.

    Heat is concave in the valve's position, so a linear cost alone would make the valve chatter.
    """
    speed_side_offset: float = 0.01
    """How far `Weights.speed_side` pushes the speed off its best, as a derivative of scaled power by scaled speed."""
    band_penalty_divisor: float = 4.0
    """The MSH band's slack costs this many times less than a plant constraint's, so the band gives way first."""
    missing_heat_penalty_factor: float = 10.0
    """The penalty on 1 K/s of missing heat, over that on a plant constraint's slack. So it is the last resort."""
    min_two_phase_length: float = 0.02
    """The bound keeps this share of the evaporator two-phase. The model is not valid once that zone vanishes."""
    start_slack_factor: float = 4.0
    """With slow actuators, an excess at an interval's start needs a slack that is smaller by this factor.

    Behind a lag, the interval's inputs cannot change its start. At its full size that excess would set the slack, and
    leave the optimiser no reason to end the violation soon.
    """
    inner_back_off_steepness: float = 30.0
    """The slack that each unit of excess over an inner back-off adds. Raising it makes that back-off harder."""
    min_exhaust_flow_kg_s: float = 1e-4
    """The stage sees at least this flow. The polynomial through an exhaust that stops may fall below zero."""


TUNING = StageTuning()
