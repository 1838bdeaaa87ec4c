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
    best, *others = runs = sorted(study.runs, key=lambda run: run.standing)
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
        yield _cost(best, rivals)


def _lead(best: Run, rivals: list[Run]) -> str:
    def over(run: Run) -> str:
        lead_W = (best.net_power_W or 0) - (run.net_power_W or 0)
        first, second = share(best), share(run)
        if first is None or second is None:
            return f"{entrant(run)} by {watts(lead_W)} W"
        return f"{entrant(run)} by {watts(lead_W)} W ({percent(first - second)} % of {share_basis(run)})"

    return f"It leads {listed([over(run) for run in (rivals[:1] + rivals[1:][-1:])])}."


def _cost(best: Run, rivals: list[Run]) -> str:
    median_s, longest_s = best.step_time_s["median"], best.step_time_s["max"] or 0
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
    """The run's net power, with its share of the bound or plan if it has one."""
    if share(run) is None:
        return f"{watts(run.net_power_W)} W"
    return f"{watts(run.net_power_W)} W, {percent(share(run))} % of {share_basis(run)}"
