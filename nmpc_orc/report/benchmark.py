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
    if (regressions := study.regressions) is not None:
        yield f"{counted(len(regressions), 'run') if regressions else 'No run'} did worse than the baseline."
    standings = leaderboard(study.runs)
    if not standings[0].feasible_runs:
        yield "No run is feasible, so there is no winner."
        return
    # A controller that is told the future is not in the same contest as one that is not.
    previews = study.settings.get("previews") or [standings[0].preview]
    for preview in previews:
        if own := [one for one in standings if one.preview == preview]:
            first, *rest = _leader(own, score_accuracy(study.settings))
            yield f"With preview {preview}, {first}" if len(previews) > 1 else first
            yield from rest
            leading = [
                run for run in study.runs if (run.controller, run.preview) == (own[0].controller, preview)
            ]
            yield from fuel_verdict(study, own[0].controller, leading)


def _leader(standings: list[Standing], accuracy: float) -> Iterator[str]:
    """Sentences on the first row of a leaderboard, and on those that tie with it or follow it."""
    best, second = standings[0], standings[1] if len(standings) > 1 else None
    tied = standings[1 : leaderboard_ranks(standings, accuracy).count(1)]

    def name(one: Standing) -> str:
        return marked(one.controller, one.fallback_runs)

    def mean(one: Standing) -> float:
        return one.mean_net_power_W if one.mean_fraction is None else 100 * one.mean_fraction

    if not best.feasible_runs:
        yield "no run is feasible."
        return
    unit = "W" if best.mean_fraction is None else "% of the bound"
    claim, rival = f"{name(best)} {'leads with' if second else 'makes'}", ""
    if second and second.feasible_runs / second.runs < best.feasible_runs / best.runs:
        rival = f" Next is {name(second)}, feasible in {second.feasible_runs} of {second.runs}."
    elif tied:
        claim = f"{name(best)} ties with {listed(list(map(name, tied)))} at"
    elif second and second.kept_share < best.kept_share:
        rival = f" Next is {name(second)}, which broke more limits that could have been kept."
    elif second:
        lead = mean(best) - mean(second)
        spread = 100 * max(best.seed_deviation or 0, second.seed_deviation or 0)
        doubt = ", less than the spread across seeds" if lead < spread else ""
        rival = f" Its lead over {name(second)} is {lead:.2f} {unit}{doubt}."
    yield f"{claim} {mean(best):.2f} {unit} on average."
    facts = [f"is feasible in {best.feasible_runs} of {counted(best.runs, 'run')}"]
    if best.worst_fraction is not None:
        facts.append(f"makes {percent(best.worst_fraction)} % at worst")
    if best.median_step_time_s is not None:
        facts.append(f"takes {milliseconds(best.median_step_time_s)} ms a step")
    yield f"{name(best)} {listed(facts)}.{rival}"
