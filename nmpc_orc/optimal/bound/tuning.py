"""The tuning of the search for the foresight bound."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IpoptSettings:
    """The settings of one IPOPT solve: which part of the central path it follows, and when it may stop early.

    Power can be almost level along a long, curved valley, such as the timing of a superheat peak. IPOPT crawls along
    such a valley, so a solve also ends once it has stalled.
    """

    first_barrier: float = 1e-2
    """The barrier parameter at the start. A large one moves the iterate away from the guess, into the interior."""
    last_barrier: float = 1e-4
    """The barrier parameter at the end. A smaller one comes closer to the constraints, and takes more iterations."""
    max_iterations: int = 120
    """A solve that needs more has failed."""
    stall_gain: float = 3e-5
    """A solve has stalled when three steps in a row each change the cost by less than this share."""
    stall_defect: float = 0.3
    """A stalled solve counts as converged only if no scaled defect or other constraint is off by more than this."""
    damping: float = 0.2
    """The Levenberg-Marquardt term on a stage's states, for each unit of the norm of that stage's defects."""
    line_search: bool = False
    """Whether to use the line search. One hard stage then slows all others, but some solves converge only with it."""


@dataclass(frozen=True)
class BoundTuning:
    """The constants of the bound's search. All values are empirical. Weights have the units of `Weights`."""

    # The solves of the whole problem (`search.py`).
    from_guess: IpoptSettings = IpoptSettings()
    """Its large first barrier draws different guesses onto one path, and lets superheat peaks form."""
    from_run: IpoptSettings = IpoptSettings(first_barrier=1e-4)
    """This stays near a closed-loop run, which may lie nearer to a better optimum than that path leads to."""
    retry: IpoptSettings = IpoptSettings(first_barrier=1e-3, damping=2.0, line_search=True)
    """This takes shorter steps, after one of those two has failed."""
    polish: IpoptSettings = IpoptSettings(
        first_barrier=3e-6, last_barrier=3e-6, max_iterations=60, stall_gain=1e-5
    )
    """This goes on from a solution, to gain the last hundredths of a percent."""
    accurate_dynamics: IpoptSettings = IpoptSettings(
        first_barrier=1e-4, last_barrier=1e-5, stall_defect=0.01, damping=5.0
    )
    """This allows only small defects. It is used where the polish fails, or the simulator does not confirm it."""
    smoothing: IpoptSettings = IpoptSettings(first_barrier=1e-3, last_barrier=1e-5, stall_defect=0.01)
    """This is for the solves that smooth the speed. They must move far from the optimum that was not confirmed."""
    smoothing_speed_move_weights: tuple[float, ...] = (1.0, 10.0, 100.0)
    """If the flow follows the speed and an optimum is not confirmed, these penalties on the speed's moves are tried."""
    precise_barrier_divisor: float = 3.0
    """A `precise` problem divides each last barrier by this."""
    precise_stall_divisor: float = 10.0
    """A `precise` problem divides each stall gain by this."""
    long_solve_iterations: int = 300
    """The iteration limit of a `precise` problem and of the two-step MSH policy, which stop later or never stall."""
    move_weight: float = 0.1
    """The penalty on the pump's moves. It is large enough for IPOPT to converge reliably."""
    polish_move_weight: float = 1e-3
    """That penalty in the polish. It is so small that it costs next to no power."""
    other_moves_divisor: float = 10.0
    """The other inputs' moves cost this many times less than the pump's."""
    long_sample_s: float = 3.0
    """A longer sample is divided into collocation elements, wherever the exhaust has that much detail."""
    element_s: float = 2.0
    """The length of those elements."""
    replay_tolerance: float = 2e-4
    """The simulator confirms an optimum if its net power differs from the optimiser's by at most this share."""
    min_replay_power: float = 0.1
    """That share is of at least this much of the power scale, so that an optimum near 0 W can be confirmed."""
    max_refinements: int = 2
    """How often all elements are halved for an optimum that is not confirmed. Each time doubles the problem's size."""
    infeasible_guesses: int = 2
    """The search gives up once this many guesses have converged to a solution that violates a constraint."""

    # The damping of IPOPT's steps (`staged_solver.py`).
    min_damping: float = 1e-4
    """The Levenberg-Marquardt term that a stage has even without defects."""
    max_damped_defect: float = 10.0
    """A larger norm of the defects adds no more damping, so that a stage far from its dynamics can still move."""

    # The initial guesses (`guesses.py`).
    window_spacing_s: float = 24.0
    """The time between the starts of two windows. Raising it gives a guess more foresight, and harder solves."""
    long_window_spacing_s: float = 120.0
    """That time for the last guess, which is made only if the others lead to no optimum."""
    window_length_factor: float = 1.5
    """A window's length over the spacing. It spends its stored heat at its end, so the next one replaces that part."""
    coarse_sample_s: float = 4.0
    """The time between the first guess's moves. Raising it makes that guess quicker and rougher."""
    guess_move_weight: float = 3.0
    """The penalty on the pump's moves in a guess. It is high, since convergence matters more there than power."""
    window: IpoptSettings = IpoptSettings(
        last_barrier=1e-2, max_iterations=40, stall_gain=1e-3, stall_defect=0.03
    )
    """This stops early. Most iterations go into the last hundredths of a percent, which a guess does not need."""
    window_retry_damping: float = 2.0
    """A window that fails is solved again with this damping and with the line search."""
    restoration: IpoptSettings = IpoptSettings(last_barrier=1e-4, max_iterations=100, stall_defect=0.01)
    """This is for feasibility restoration, whose slacks decide whether a scenario is infeasible."""
    restoration_span_s: float = 300.0
    """How far restoration goes back. Heat that was stored longer ago has left the wall."""
    failed_windows_to_store: int = 2
    """After this many windows in a row have failed or violated a constraint, the maximum-storage guess takes over."""
    failed_windows_to_stop: int = 3
    """After this many in a row in the maximum-storage guess itself, the search ends."""
    hopeless_missing_heat_K: float = 1.0
    """Restoration gives up if it has to warm the wall by more. That is far more than quicker moves could save."""
    constant_flow_trials: int = 9
    """The number of constant pump flows that are simulated for a window that IPOPT cannot solve."""

    # The objectives (`objectives.py`).
    squared_slack_weight: float = 300.0
    """The quadratic penalty on the plant's own constraints, where the linear one may be too weak to keep them."""
    strict_timed_slack_weight: float = 300.0
    """The linear penalty on a timed limit in that case. It is 30 times the default."""
    msh_superheat_weight: float = 3.0
    """The weight of the superheat's error in the first step of the two-step MSH policy."""
    msh_bypass_weight: float = 1.0
    """The cost of the bypass in that step. With the next field, it picks one of the many ways to hold the superheat."""
    msh_power_weight: float = 0.05
    """The reward for power in that step. It is small, so that it hardly competes with the superheat."""
    low_superheat_weight: float = 0.003
    """The weight of the superheat's error in the second guess. With much more, it would bypass heat to get there."""
    low_superheat_bypass_weight: float = 0.1
    """The cost of the bypass in that guess, which also works against that."""
    storage_heat_value_per_s: float = 0.01
    """The reward in the maximum-storage guess for each joule that is stored for a second, in joules of work."""
    storage_bypass_weight: float = 0.3
    """The cost of the bypass in that guess, since bypassed heat cannot be stored."""
    feasibility_power_weight: float = 0.1
    """The reward for power in that guess and in restoration. It is low, since both are after feasibility."""
    restoration_slack_weight: float = 0.3
    """The linear penalty on slacks in restoration. It is low, so that IPOPT converges far beyond the constraints."""

    # Telling that a solution is infeasible (`infeasibility.py`).
    violated_tolerance_share: float = 0.9
    """An excess above this share of the tolerance is a violation. It lies above the share that a solve may use."""
    max_missing_heat_K: float = 0.02
    """A solution is infeasible once missing heat has warmed the wall by more. The barrier always leaves a little."""
    near_min_pressure: float = 1.05
    """A pressure below this multiple of its minimum is taken to be at that constraint."""
    window_tail_s: float = 12.0
    """A window ends by spending its last heat, which lifts the pressure for about this long."""


TUNING = BoundTuning()
