"""The tables and the verdict of a tuning study."""

from collections.abc import Iterator

from nmpc_orc.report.fuel import fuel_verdict
from nmpc_orc.report.naming import (
    blame_note,
    judged,
    listed,
    marked,
    outcome,
    score_text,
    share,
    share_heading,
)
from nmpc_orc.report.tables.table import (
    MAX_ROWS,
    Number,
    Table,
    columns,
    milliseconds,
    percent,
    value_text,
    watts,
)
from nmpc_orc.results.ranking import is_tie, score_accuracy
from nmpc_orc.results.records import Candidate, Tuning
from nmpc_orc.results.study import Study


def gap_name(study: Study) -> str:
    """What a candidate's gap is measured from."""
    bounded = sum(bool(bound.bound_W) for bound in study.bounds.values())
    if bounded == len(study.settings["scenarios"]):
        return "the bound"
    return "the bound or best run" if bounded else "the best run"


def tuning_tables(study: Study, tuning: Tuning) -> list[Table]:
    return [_candidates_table(study, tuning), _checks_table(tuning)]


def tuning_verdict(study: Study, tuning: Tuning) -> Iterator[str]:
    """What is recommended and why, how it compares with the present setting, and how it did on the check."""
    chosen = tuning.chosen
    yield f"For {study.runs[0].controller}, {tuning.verdict}" if chosen else tuning.verdict
    if chosen:
        step_s = chosen.median_step_time_s
        cost = "" if step_s is None else f", and a step takes {milliseconds(step_s)} ms (median)"
        power = f"It makes {watts(_net_power_W(study, chosen))} W."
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


def _net_power_W(study: Study, candidate: Candidate) -> float:
    """Older result files have it in the runs alone."""
    if candidate.net_power_W is not None:
        return candidate.net_power_W
    powers_W = [run.net_power_W or 0 for run in study.runs if run.variant == candidate.variant]
    return sum(powers_W) / max(len(powers_W), 1)


def _ties(study: Study, tuning: Tuning, chosen: Candidate) -> Iterator[str]:
    accuracy = score_accuracy(study.settings)
    tied = [
        other.variant
        for other in tuning.candidates
        if other is not chosen and other.feasible and is_tie(chosen.net_power_W, other.net_power_W, accuracy)
    ]
    if tied:
        yield f"In net power it ties with {listed([f'[{name}]' if ',' in name else name for name in tied])}."


def _against_baseline(study: Study, chosen: Candidate | None, baseline: Candidate) -> str:
    present_W = _net_power_W(study, baseline)
    if not chosen:
        return f"The present setting makes {watts(present_W)} W, and is {'' if baseline.feasible else 'not '}feasible."
    present = f"the present setting, which makes {watts(present_W)} W"
    present += "" if baseline.feasible else " but is not feasible"
    present += " but fails the check" if baseline.passes_check is False else ""
    gain_W = _net_power_W(study, chosen) - present_W
    change = f"{'gains' if gain_W >= 0 else 'loses'} {watts(abs(gain_W))} W"
    if is_tie(present_W, present_W + gain_W, score_accuracy(study.settings)):
        return f"It {change} against {present}. That is a tie."
    if gain_W > 0 or not baseline.passes_check:
        return f"It {change} against {present}."
    proviso = ", unless the cheaper computation is worth that" if chosen.cost < baseline.cost else ""
    return f"It {change} against {present}. Keep the present setting{proviso}."


def _candidates_table(study: Study, tuning: Tuning) -> Table:
    """The present setting comes first. If the rest do not fit on a page, they are sorted with the best first."""
    candidates, chosen = tuning.candidates, tuning.recommended
    if len(candidates) >= MAX_ROWS:
        candidates = sorted(
            candidates, key=lambda entry: (entry.variant != chosen, not entry.feasible, entry.gap)
        )
    is_search = bool(study.settings["request"].get("trials"))
    rows = []
    for candidate in [*([tuning.baseline] if tuning.baseline else []), *candidates]:
        name = marked(candidate.variant, candidate.fallback_runs)
        if is_search or candidate is tuning.baseline:  # The name of a swept setting has its values already.
            name += ": " + ", ".join(f"{key}={value_text(value)}" for key, value in candidate.values.items())
        rows.append(
            [
                name,
                percent(candidate.gap),
                "yes" if candidate.feasible else "no",
                Number(candidate.violation_s, ".1f"),
                watts(_net_power_W(study, candidate)),
                milliseconds(candidate.median_step_time_s),
                "*" if candidate.variant == chosen else "x" if candidate.passes_check is False else "",
            ]
        )
    names = "Setting", ">Gap %", "Feasible", ">Violated (s)", ">Net (W)", ">Step (ms)", "Pick"
    note = f"The gap is to {gap_name(study)}. The time in violation includes the grace periods."
    note += " * Recommended." if chosen else ""
    note += " x Fails the check." if any(row[-1] == "x" for row in rows) else ""
    return Table("candidates", "Settings tried", columns(*names), rows, note)


def _checks_table(tuning: Tuning) -> Table:
    """Each setting that was tried on the check scenario, with the recommended one first."""
    runs = [tuning.check.run] if tuning.check else []
    runs += [run for run in tuning.failed_checks if run.variant != runs[0].variant]
    rows = [
        [
            marked(
                f"{run.scenario}: {run.variant}" if tuning.failed_checks else run.scenario,
                run.is_mostly_fallback,
            ),
            watts(run.net_power_W),
            percent(share(run)),
            judged(run),
            Number(run.solver_failures, "d"),
        ]
        for run in runs
    ]
    names = "Scenario", ">Net (W)", share_heading(runs), "Outcome", ">Failures"
    title = "Check on a scenario that was not tuned on"
    return Table("check", title, columns(*names), rows, blame_note(runs).strip())
