"""The numerical settings of the finite-volume simulator. Assumed physical constants stand beside their equations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IntegrationTuning:
    """The settings of the integration, and of the search for the time at which the protection switches."""

    tolerance: float = 1e-5
    """The tolerance on a step's error, relative to each state's scale plus its size."""
    first_step_s: float = 0.03
    """The length of the first step after each command. It is empirical."""
    switch_tolerance_s: float = 1e-5
    """The accuracy to which a switch, or the end of the model's range, is dated."""


@dataclass(frozen=True)
class TrimTuning:
    """The settings of the least-squares search for a steady state. Its unknowns are relative to their first guesses."""

    pressure_iterations: int = 4
    """The number of fixed-point iterations for the first guess of the pressure."""
    min_scale: float = 1e-6
    """The least scale of an unknown, for one whose first guess is zero."""
    min_relative_value: float = 1e-3
    """The lower bound on the pressure and on the trimmed input, which keeps both positive."""
    min_relative_enthalpy: float = -1
    """The lower bound on the cells' enthalpies, relative to the outlet's."""
    min_relative_wall: float = 0.1
    """The lower bound on the wall's temperatures."""
    superheat_scale_K: float = 100
    """The error in superheat that weighs as much as a heat residual of the whole enthalpy flow."""
    solver_tolerance: float = 1e-14
    """SciPy's three stopping tolerances. They are near the rounding error, so that it does not stop early."""
    max_evaluations: int = 300
    """The number of evaluations after which the search gives up."""
    max_residual: float = 1e-9
    """The largest scaled residual that counts as a steady state."""
    saturation_tolerance: float = 1e-4
    """The relative distance from an end of its range within which the pump counts as saturated."""
    range_tolerance: float = 1e-9
    """The relative distance by which a trimmed input may lie outside its range."""


INTEGRATION = IntegrationTuning()
TRIM = TrimTuning()
