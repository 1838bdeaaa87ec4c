"""The tuning of the search for a whole-drive plan."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlanTuning:
    """The constants of the search that `iteration.py` describes. All values are empirical.

    A cost is an energy divided by the model's power scale, so its unit is the second. A constraint's excess counts in
    that constraint's tolerances, and a command in units of its input's range. The search is local and amplifies small
    differences, so any change here moves the result a little, in either direction.
    """

    # Penalty continuation. A pair holds the value at the start and at the end, with a geometric change in between.
    penalty_weight: tuple[float, float] = (5e-4, 0.2)
    """The cost per second of a squared excess. It starts low, so that the ends of a stand-by can still move."""
    smoothing_width: tuple[float, float] = (4.0, 0.7)
    """The width of the penalty's rounded corner, in tolerances. It lets iLQR see a constraint before reaching it."""
    trust_radius: tuple[float, float] = (0.5, 0.12)
    """The largest feedforward step of a command in one iteration."""
    continuation_iterations: int = 28
    """The number of iterations after which these pairs have reached their final values."""
    continuation_time_share: float = 0.7
    """They reach them sooner if this share of the time limit is spent, so that a hurried search still ends feasible."""
    free_pump_progress: float = 0.7
    """The pump may stop anywhere for this share of the continuation. Its minimum flow keeps stand-bys from growing."""

    # The cost function.
    min_superheat_weight: float = 5e-3
    """The lowest penalty weight on superheat. With less, the early iterations would flood the evaporator."""
    strict_weight_factor: float = 3.0
    """This multiplies the weight of the thresholds for engaging, and of constraints that hold in stand-by too."""
    engaging_back_off: float = 2.0
    """The back-off from a threshold for engaging, in tolerances. Missing one loses a whole period of power."""
    permanent_back_off: float = 1.0
    """The back-off, in tolerances, from a constraint that holds in stand-by too, so that no schedule can avoid it."""
    pump_tolerance: float = 0.05
    """The tolerance on the pump's minimum flow, as a share of it. The scoring defines none."""
    engaging_cost_s: float = 0.2
    """The cost of engaging the turbine. A stand-by that gains less than this is not scheduled."""
    move_weight_s: float = 0.02
    """The cost of a command's squared distance from its actuator's position. Raising it smooths the commands."""

    # The Levenberg-Marquardt regularisation of iLQR, which has a term for each input in each sample.
    initial_regularisation_s: float = 1.0
    """Every term starts at this. Raising it shortens the first steps."""
    regularisation_range_s: tuple[float, float] = (0.02, 100.0)
    """An accepted step leaves each term in this range, so that a command neither jumps nor freezes."""
    min_speed_regularisation_s: float = 0.3
    """The turbine speed's own minimum. It stands in for the efficiency map's second derivative, which iLQR omits."""
    regularisation_growth: float = 1.5
    """The factor on the term of a command whose step has changed sign."""
    regularisation_decay: float = 0.6
    """The factor on the terms of the other commands."""
    violation_regularisation_growth: float = 3.0
    """The factor on the terms of the samples that lead up to a new violation."""
    new_violation_s: float = 0.3
    """A rise of one sample's penalty by more than this counts as a new violation."""
    violation_lead_s: float = 40.0
    """The commands of this long before a new violation are taken to be its cause."""

    # The line search, and the end.
    line_search_trials: int = 3
    """The most forward passes in one iteration. Each costs a simulation of the whole drive."""
    backtracking_divisor: float = 4.0
    """A rejected trial divides the step length by this."""
    max_relative_cost_rise: float = 2e-3
    """A step may raise the cost by this share. Where one part of the drive gets worse, later steps repair it."""
    stall_gain: float = 2e-4
    """After the continuation, the search ends once `stall_iterations` in a row gain less than this share together."""
    stall_iterations: int = 4
    max_iterations: int = 48
    """The search ends here even if it still gains."""
    max_replays: int = 4
    """The best rollouts are replayed in turn until one is confirmed, but no more than this many."""
    integrator_tolerance: float = 1e-4
    """The tolerance of the rollouts. Raising it saves time, and makes the final replay differ more from them."""

    # The pump's bursts in the initial commands. Flows are multiples of the flow that holds the minimum pressure.
    min_burst_supply: float = 0.25
    """Heat that evaporates less than this flow never warms the wall enough for a burst."""
    burst_flow: float = 1.4
    """The flow during a burst. Raising it gives a higher pressure for a shorter time."""
    burst_warming_K: float = 40.0
    """The pump pauses until the wall has warmed by this much. Raising it gives fewer and longer bursts."""


TUNING = PlanTuning()
