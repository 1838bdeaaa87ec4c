"""The tuning of the search for a whole-drive plan. All values are empirical.

A cost is an energy divided by the model's power scale, so its unit is the second. A constraint's excess counts in that
constraint's tolerances, and a command in units of its input's range.
"""

from dataclasses import dataclass

from nmpc_orc.scenarios.playback import ROW_SPACING_S


@dataclass(frozen=True)
class Discretisation:
    """How accurately a rollout is simulated and linearised."""

    tolerance: float
    """The integrator's tolerance, relative to the states' scales."""
    step_s: float
    """The longest step. The constraints are checked after each."""
    jacobian_interval_s: float
    """The longest time over which the linearisation holds the plant's Jacobian."""


@dataclass(frozen=True)
class GuessTuning:
    """The constants of the first guess, which `first_guess.py` and `simple_law.py` describe."""

    # The search for the pump's pauses.
    cells: int = 8
    """The number of cells of its plant. They underrate power by a few percent, but alike for all candidates."""
    integrator_tolerance: float = 1e-3
    """The tolerance of that plant's integration."""
    decision_interval_s: float = 8.0
    """The time between two branchings. iLQR can move a switch by about this much."""
    heat_band_K: float = 5.0
    """The width of a bin of stored heat, as a rise of the wall. Each keeps one feeding and one pausing candidate."""
    heat_value: float = 0.6
    """In that competition, stored heat counts with this share of the cycle's highest efficiency."""
    violation_weight: float = 0.02
    """The cost per second of an excess over an upper limit. Even an open bypass may not save a pause from one."""
    pruning_gap_s: float = 0.3
    """A candidate is dropped if, with all its extra heat, it is this far behind one whose pump does the same."""
    opposite_pruning_gap_s: float = 4.0
    """That distance behind one whose pump does the opposite. It allows for the cost of emptying and refilling."""

    # The simple control law.
    enthalpy_margin: float = 0.02
    """Its target is this share above the outlet's enthalpy at the minimum superheat. That is 10 K for ethanol."""
    enthalpy_band: float = 0.2
    """An error of this share of the target moves the pump by its largest flow. With less, water would oscillate."""
    heat_lag_s: float = 25.0
    """The lag of the feedforward, which stands for the time that the wall takes to pass heat on."""
    power_limit_gain: float = 2.0
    """Power that is 1 % above its limit holds the pump this many percent below the outlet's flow."""
    least_outflow_ratio: float = 1.2
    """Where the flow follows the speed, saturated vapour would leave at no less than this multiple of the pump's
    minimum flow. Superheated vapour is less dense, and must still keep up with the pump."""
    bypass_band: float = 15.0
    """The bypass starts to open this many tolerances before an upper limit."""

    # The law's rollout on the full plant.
    low_superheat: float = 0.4
    """Where the superheat falls below this share of its minimum, the margin is raised by its first value."""
    margin_lead_s: float = 40.0
    """It is raised from this long before, which is about the time that a refill takes."""
    max_rollouts: int = 5
    """After this many rollouts, any low superheat is left to iLQR."""
    short_gap_s: float = 30.0
    """iLQR first tries to bridge a stand-by of up to this length, with heat that it stores beforehand."""


@dataclass(frozen=True)
class PlanTuning:
    """The constants of the optimiser that `iteration.py` describes."""

    # Penalty continuation. A pair holds the value at the start and at the end, with a geometric change in between.
    penalty_weight: tuple[float, float] = (2e-3, 0.3)
    """The cost per second of a squared excess. It starts low, so that the ends of a stand-by can still move."""
    smoothing_width: tuple[float, float] = (3.0, 0.5)
    """The width of the penalty's rounded corner, in tolerances. It lets iLQR see a constraint before reaching it."""
    trust_radius: tuple[float, float] = (0.3, 0.1)
    """The largest feedforward step of a command in one iteration."""
    continuation_iterations: int = 12
    """The number of iterations after which these pairs have reached their final values."""
    iterations_with_first_schedule: int = 4
    """The first guess's schedule is kept this long, so that its violations are repaired and do not become stand-bys."""

    # The cost function.
    huber_excess: float = 10.0
    """Beyond this excess the penalty grows linearly, so that one large violation does not dominate a step."""
    upper_limit_weight_factor: float = 5.0
    """This multiplies the weight of the constraints that apply in stand-by too, since no schedule can avoid them."""
    superheat_back_off: float = -0.5
    """The back-off from the minimum superheat. The smoothed penalty already keeps the superheat above that."""
    engaging_back_off: float = 0.5
    """The back-off from the protection's thresholds for engaging, which have no tolerance."""
    threshold_weight_s: float = 2.0
    """Missing such a threshold costs as much as violating a constraint for this long."""
    engaging_cost_s: float = 0.2
    """The cost of engaging the turbine. A stand-by that gains less than this is not scheduled."""
    move_weight_s: float = 0.02
    """The cost of a command's squared distance from its actuator's position. Raising it smooths the commands."""

    # The Levenberg-Marquardt regularisation of iLQR, which has a term for each input in each sample.
    initial_regularisation_s: float = 0.5
    """Every term starts at this. Raising it shortens the first steps."""
    regularisation_range_s: tuple[float, float] = (0.02, 100.0)
    """Each iteration leaves the terms in this range, so that a command neither jumps nor freezes."""
    regularisation_growth: float = 1.5
    """The factor on the term of a command whose step has changed sign."""
    regularisation_decay: float = 0.6
    """The factor on the terms of the other commands."""
    rejection_growth: float = 2.0
    """The factor on the terms of a window, for each of its trials that is rejected."""

    # The line search.
    window_s: float = 60.0
    """The length of a window. It is longer than the superheat takes to follow the pump."""
    step_lengths: tuple[float, ...] = (1.0, 0.3, 0.0)
    """These are tried in turn. The last leaves only the feedback on what earlier windows have changed."""
    max_cost_rise_s: float = 0.005
    """A trial may raise the cost by this much, which allows for the error of the integration."""
    max_forced_rise_s: float = 0.05
    """If even a window's best trial raises the cost by more, the search is repeated together with the window before."""
    max_joined_windows: int = 3
    """No more windows than this are searched together."""

    # The end.
    min_iterations: int = 15
    """The search makes at least this many iterations. Twice as many gain less than 0.1 % on a typical drive."""
    stall_gain: float = 2e-4
    """It goes on for as long as two iterations together gain more than this share."""
    max_feasibility_gap: float = 5e-4
    """It also goes on until its best feasible plan is within this share of the cost with penalties."""
    max_iterations: int = 22
    """Each discretisation ends at this number in any case. The fine one starts at the end of the continuation."""
    max_replays: int = 4
    """At the very end, the best plans are replayed in turn until one is confirmed, but no more than this many."""

    # The discretisation.
    coarse: Discretisation = Discretisation(tolerance=1e-3, step_s=1.0, jacobian_interval_s=2.0)
    """The search uses this. A finer one takes longer, and finds no more power."""
    fine: Discretisation = Discretisation(tolerance=1e-5, step_s=ROW_SPACING_S, jacobian_interval_s=0.5)
    """This is used if the coarse one fails to converge or to be confirmed. It checks where the scoring does."""


GUESS = GuessTuning()
TUNING = PlanTuning()
