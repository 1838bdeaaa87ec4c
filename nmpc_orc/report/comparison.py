"""The verdict of `compare`: which controller wins, by how much, and at what cost in computation."""

from collections.abc import Iterator

from nmpc_orc.report.fuel import fuel_verdict
from nmpc_orc.report.naming import (
    counted,
    entrant,
    listed,
    outcome,
    share,
    share_basis,
)
from nmpc_orc.report.tables.table import milliseconds, percent, watts
from nmpc_orc.results.ranking import is_tie, score_accuracy
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.results.study import Study


def comparison_verdict(study: Study) -> Iterator[str]:
    """Yield sentences on the winner or the tie, the fuel saved, the infeasible runs and the step time."""
    runs = sorted(study.runs, key=lambda run: run.standing)
    best, *others = runs
    if best.net_power_W is None:
        yield "There is no result: every run ended in an error."
        return
    if not best.feasible:
        state = "tripped" if best.status == RunStatus.TRIPPED else "broke a limit"
        yield "No controller is feasible, so there is no winner."
        yield f"{entrant(best)}{', the first in rank,' if others else ''} {state} and made {score_text(best)}."
        yield from fuel_verdict(study, entrant(best), [best])
        return
    rivals = [run for run in others if run.feasible]
    tied = [
        run for run in rivals if is_tie(best.net_power_W, run.net_power_W, score_accuracy(study.settings))
    ]
    if tied:
        yield f"{listed([entrant(run) for run in (best, *tied)])} tie at {score_text(best)}."
    elif rivals:
        yield f"{entrant(best)} wins with {score_text(best)}."
        yield _lead(best, rivals)
    else:
        yield f"{entrant(best)} is {'the only one ' if others else ''}feasible, with {score_text(best)}."
    yield from fuel_verdict(study, entrant(best), [best])
    if failed := [f"{entrant(run)} ({outcome(run)})" for run in runs if not run.feasible]:
        yield f"Ranked last, whatever the power: {listed(failed)}."
    if best.step_time_s["median"] is not None:
        yield _step_time(best, rivals)


def _lead(best: Run, rivals: list[Run]) -> str:
    """Say by how much the best run leads the first and the last of the other feasible runs."""

    def margin_over(run: Run) -> str:
        lead_W = (best.net_power_W or 0) - (run.net_power_W or 0)
        best_share, other_share = share(best), share(run)
        if best_share is None or other_share is None:
            return f"{entrant(run)} by {watts(lead_W)} W"
        return f"{entrant(run)} by {watts(lead_W)} W ({percent(best_share - other_share)} % of {share_basis(run)})"

    named = [rivals[0], rivals[-1]] if len(rivals) > 1 else rivals
    return f"It leads {listed([margin_over(run) for run in named])}."


def _step_time(best: Run, rivals: list[Run]) -> str:
    """Compare the best run's step time with its sample time and with the runner-up's, and note failed solves."""
    median_s = best.step_time_s["median"]
    longest_s = best.step_time_s["max"] or 0
    text = f"A step of {entrant(best)} takes {milliseconds(median_s)} ms (median)"
    text += f", at most {milliseconds(longest_s)} ms"
    if best.sample_time_s:
        relation = "which overruns" if longest_s > best.sample_time_s else "within"
        text += f", {relation} its sample time of {best.sample_time_s:g} s"
    if rivals and (other_s := rivals[0].step_time_s["median"]) is not None:
        text += f"; {entrant(rivals[0])} takes {milliseconds(other_s)} ms"
    failures = f" It owes part of its score to the fallback: {counted(best.solver_failures, 'solve')} failed."
    return f"{text}.{failures if best.solver_failures else ''}"


def score_text(run: Run) -> str:
    """State a run's net power, with its share of the bound or plan if it has one."""
    if share(run) is None:
        return f"{watts(run.net_power_W)} W"
    return f"{watts(run.net_power_W)} W, {percent(share(run))} % of {share_basis(run)}"
