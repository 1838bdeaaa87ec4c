"""The tables of a tuning study: the settings that were tried, and their checks."""

from nmpc_orc.report.naming import (
    gap_name,
    marked,
    outcome_cell,
    share,
    share_heading,
    unavoidable_note,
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
from nmpc_orc.results.records import Candidate, Tuning
from nmpc_orc.results.study import Study


def tuning_tables(study: Study, tuning: Tuning) -> list[Table]:
    return [_candidates_table(study, tuning), _checks_table(tuning)]


def candidate_power_W(study: Study, candidate: Candidate) -> float:
    """Return a candidate's mean net power. Older result files have it only in the candidate's runs."""
    if candidate.net_power_W is not None:
        return candidate.net_power_W
    powers_W = [run.net_power_W or 0 for run in study.runs if run.variant == candidate.variant]
    return sum(powers_W) / max(len(powers_W), 1)


def _candidates_table(study: Study, tuning: Tuning) -> Table:
    """List the settings that were tried, with the present one first.

    If the candidates do not all fit on the page, they are sorted with the best first.
    """
    candidates = tuning.candidates
    chosen = tuning.recommended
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
                watts(candidate_power_W(study, candidate)),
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
    """List each setting that was tried on the check scenario, with the recommended one first."""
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
            outcome_cell(run),
            Number(run.solver_failures, "d"),
        ]
        for run in runs
    ]
    names = "Scenario", ">Net (W)", share_heading(runs), "Outcome", ">Failures"
    title = "Check on a scenario that was not tuned on"
    return Table("check", title, columns(*names), rows, unavoidable_note(runs).strip())
