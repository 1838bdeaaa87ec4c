"""The verdict of `tune`: which setting is recommended, and how it compares with the present one."""

from collections.abc import Iterator

from nmpc_orc.report.comparison import score_text
from nmpc_orc.report.fuel import fuel_verdict
from nmpc_orc.report.naming import (
    gap_name,
    listed,
    outcome,
)
from nmpc_orc.report.tables.table import (
    milliseconds,
    percent,
    value_text,
    watts,
)
from nmpc_orc.report.tables.tuning import candidate_power_W
from nmpc_orc.results.ranking import is_tie, score_accuracy
from nmpc_orc.results.records import Candidate, Tuning
from nmpc_orc.results.study import Study


def tuning_verdict(study: Study, tuning: Tuning) -> Iterator[str]:
    """Yield sentences on what is recommended and why, how it compares with the present setting, and its check."""
    chosen = tuning.chosen
    yield f"For {study.runs[0].controller}, {tuning.verdict}" if chosen else tuning.verdict
    if chosen:
        step_s = chosen.median_step_time_s
        cost = "" if step_s is None else f", and a step takes {milliseconds(step_s)} ms (median)"
        power = f"It makes {watts(candidate_power_W(study, chosen))} W."
        yield f"{power} Its gap to {gap_name(study)} is {percent(chosen.gap)} %{cost}."
        yield from _ties(study, tuning, chosen)
        yield from fuel_verdict(study, "It", [run for run in study.runs if run.variant == chosen.variant])
    if tuning.baseline:
        yield _against_baseline(study, chosen, tuning.baseline)
    if chosen and tuning.at_edge:
        edges = [
            f"{name}={value_text(chosen.values[name])} ({edge})" for name, edge in tuning.at_edge.items()
        ]
        yield f"At the edge of the searched range: {listed(edges, len(edges))}. A better value may lie beyond."
    if tuning.check:
        run = tuning.check.run
        state = {"error": "ends in an error", "tripped": "trips"}.get(run.status, f"is {outcome(run)}")
        power = "" if run.net_power_W is None else f" and makes {score_text(run)}"
        subject = "it" if chosen else f"the first choice, {run.variant},"
        yield f"On {run.scenario}, which it was not tuned on, {subject} {state}{power}."
    if name := tuning.controller_file:
        yield f"The setting is saved as {name}, which compare -c takes."


def _ties(study: Study, tuning: Tuning, chosen: Candidate) -> Iterator[str]:
    """Name the feasible candidates whose net power ties with the recommended one's."""
    accuracy = score_accuracy(study.settings)
    tied = [
        other.variant
        for other in tuning.candidates
        if other is not chosen and other.feasible and is_tie(chosen.net_power_W, other.net_power_W, accuracy)
    ]
    if tied:
        yield f"In net power it ties with {listed([f'[{name}]' if ',' in name else name for name in tied])}."


def _against_baseline(study: Study, chosen: Candidate | None, baseline: Candidate) -> str:
    """Say what the recommended candidate gains or loses against the present setting, and whether to keep that."""
    present_W = candidate_power_W(study, baseline)
    if not chosen:
        return f"The present setting makes {watts(present_W)} W, and is {'' if baseline.feasible else 'not '}feasible."
    present = f"the present setting, which makes {watts(present_W)} W"
    present += "" if baseline.feasible else " but is not feasible"
    present += " but fails the check" if baseline.passes_check is False else ""
    gain_W = candidate_power_W(study, chosen) - present_W
    change = f"{'gains' if gain_W >= 0 else 'loses'} {watts(abs(gain_W))} W"
    if is_tie(present_W, present_W + gain_W, score_accuracy(study.settings)):
        return f"It {change} against {present}. That is a tie."
    if gain_W > 0 or not baseline.passes_check:
        return f"It {change} against {present}."
    proviso = ", unless the cheaper computation is worth that" if chosen.cost < baseline.cost else ""
    return f"It {change} against {present}. Keep the present setting{proviso}."
