"""The verdict of `benchmark`: which controller leads over all scenarios and seeds."""

from collections.abc import Iterator

from nmpc_orc.report.fuel import fuel_verdict
from nmpc_orc.report.naming import (
    counted,
    listed,
    marked,
)
from nmpc_orc.report.tables.table import milliseconds, percent
from nmpc_orc.results.leaderboard import Standing, leaderboard
from nmpc_orc.results.ranking import leaderboard_ranks, score_accuracy
from nmpc_orc.results.study import Study


def benchmark_verdict(study: Study) -> Iterator[str]:
    """Yield sentences on any regressions, and on the leading controller under each preview."""
    if (regressions := study.regressions) is not None:
        yield f"{counted(len(regressions), 'run') if regressions else 'No run'} did worse than the baseline."
    standings = leaderboard(study.runs)
    if not standings[0].feasible_runs:
        yield "No run is feasible, so there is no winner."
        return
    # Each preview has its own leader, since knowing the future is an advantage.
    previews = study.settings.get("previews") or [standings[0].preview]
    for preview in previews:
        if ranked := [standing for standing in standings if standing.preview == preview]:
            first, *rest = _leader(ranked, score_accuracy(study.settings))
            yield f"With preview {preview}, {first}" if len(previews) > 1 else first
            yield from rest
            leading = [
                run for run in study.runs if (run.controller, run.preview) == (ranked[0].controller, preview)
            ]
            yield from fuel_verdict(study, ranked[0].controller, leading)


def _leader(standings: list[Standing], accuracy: float) -> Iterator[str]:
    """Yield sentences on the first row of a leaderboard, and on those that tie with it or follow it."""
    best = standings[0]
    if not best.feasible_runs:
        yield "no run is feasible."
        return
    second = standings[1] if len(standings) > 1 else None
    tied = standings[1 : leaderboard_ranks(standings, accuracy).count(1)]
    unit = "W" if best.mean_fraction is None else "% of the bound"
    claim = f"{_name(best)} {'leads with' if second else 'makes'}"
    runner_up = ""
    if second and second.feasible_share < best.feasible_share:
        runner_up = f" Next is {_name(second)}, feasible in {second.feasible_runs} of {second.runs}."
    elif tied:
        claim = f"{_name(best)} ties with {listed(list(map(_name, tied)))} at"
    elif second and second.kept_share < best.kept_share:
        runner_up = f" Next is {_name(second)}, which broke more limits that could have been kept."
    elif second:
        lead = _mean(best) - _mean(second)
        seed_deviation = 100 * max(best.seed_deviation or 0, second.seed_deviation or 0)
        caveat = ", less than the spread across seeds" if lead < seed_deviation else ""
        runner_up = f" Its lead over {_name(second)} is {lead:.2f} {unit}{caveat}."
    yield f"{claim} {_mean(best):.2f} {unit} on average."
    facts = [f"is feasible in {best.feasible_runs} of {counted(best.runs, 'run')}"]
    if best.worst_fraction is not None:
        facts.append(f"makes {percent(best.worst_fraction)} % at worst")
    if best.median_step_time_s is not None:
        facts.append(f"takes {milliseconds(best.median_step_time_s)} ms a step")
    yield f"{_name(best)} {listed(facts)}.{runner_up}"


def _name(standing: Standing) -> str:
    return marked(standing.controller, standing.fallback_runs)


def _mean(standing: Standing) -> float:
    """Return the mean score in percent of the bound, or in W where there is no bound."""
    return standing.mean_net_power_W if standing.mean_fraction is None else 100 * standing.mean_fraction
