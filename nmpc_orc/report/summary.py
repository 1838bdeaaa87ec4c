"""A study's result in sentences."""

from collections.abc import Iterator

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.plant.simulators import SIMULATORS
from nmpc_orc.report.fit import fit_remarks, fit_verdict
from nmpc_orc.report.fuel import fuel_verdict
from nmpc_orc.report.naming import (
    counted,
    entrant,
    listed,
    marked,
    outcome,
    run_name,
    score_text,
    share,
    share_basis,
    window_name,
)
from nmpc_orc.report.simulation import simulation_verdict
from nmpc_orc.report.tables.paper import paper_remarks, paper_verdict
from nmpc_orc.report.tables.table import milliseconds, percent, rounded, watts
from nmpc_orc.report.tuning import tuning_verdict
from nmpc_orc.results.leaderboard import Standing, leaderboard
from nmpc_orc.results.ranking import is_tie, leaderboard_ranks, score_accuracy
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.results.study import Study

MAX_REMARKS = 20
"""Of each kind."""


def verdict(study: Study) -> list[str]:
    """Who won, by how much and at what cost; then what they were measured against."""
    if study.fit:
        return fit_verdict(study.fit)
    if study.simulation:
        return simulation_verdict(study, study.simulation)
    if study.claims:
        return paper_verdict(study)
    if not study.runs:
        return list(_yardstick(study))
    return [*verdict_on_runs(study), *_yardstick(study)]


def verdict_on_runs(study: Study) -> list[str]:
    """The part of the verdict that stands without any bound or plan."""
    if study.tuning:
        return list(tuning_verdict(study, study.tuning))
    return list(_benchmarked(study) if study.command == "benchmark" else _compared(study))


def remarks(study: Study) -> list[str]:
    """What a reader should know before trusting the verdict, apart from `study.notes`."""
    if study.fit:
        return fit_remarks(study.fit)
    if study.claims:
        return paper_remarks(study)
    regressions = [f"Regression: {text}" for text in study.regressions or ()]
    runs = [(run_name(study, run), run) for run in sorted(study.runs, key=lambda run: run.feasible)]
    scenarios = list(study.settings.get("scenarios", {}).values())
    if check := study.tuning and study.tuning.check:
        others = (
            [run for run in study.tuning.failed_checks if run.variant != check.run.variant]
            if study.tuning
            else []
        )
        runs[:0] = [
            ("The check" + (f" of {run.variant}" if run.variant else ""), run) for run in (check.run, *others)
        ]
        scenarios.append(check.scenario)
    if study.tuning and study.tuning.baseline:
        runs += [(run_name(study, run), run) for run in study.tuning.baseline.runs]
    incidents = [
        f"{name}: {text}"
        for name, run in runs
        if (text := " ".join(_incidents(run, study.signals.limit_labels)))
    ]
    optima = [(f"The bound of {name}", one) for name, one in study.bounds.items() if one is not study.bound]
    for name, windows in study.references.items():
        optima += [(f"The reference of {name}, {window_name(one)},", one) for one in windows]
    unsolved = [_unsolved(name, one) for name, one in optima if one.bound_W is None]
    found = [*_capped(regressions, "regression"), *_capped(incidents, "run"), *_capped(unsolved, "problem")]
    if synthetic := list(dict.fromkeys(one["definition"]["name"] for one in scenarios if one["synthetic"])):
        found.append(f"The exhaust of {listed(synthetic)} is synthetic, not measured.")
    return found


def _capped(sentences: list[str], noun: str) -> list[str]:
    more = len(sentences) - MAX_REMARKS
    return sentences[:MAX_REMARKS] + (
        [f"See results.json for {counted(more, 'more ' + noun)}."] if more > 0 else []
    )


def _incidents(run: Run, labels: dict[str, str]) -> Iterator[str]:
    if run.message:
        yield run.message if run.message.endswith((".", "!", "?")) else f"{run.message}."
    for answer, words in (True, "Other inputs would have kept"), (False, "No inputs were found that keep"):
        if names := [name for name, one in run.violations.items() if one.get("avoidable") is answer]:
            yield f"{words} {listed([f'the {labels.get(name, name)}' for name in names])} until then."
    if run.solver_failures:
        yield f"{counted(run.solver_failures, 'solve')} failed, and the fallback took over."
    if run.estimator_failures:
        yield f"{counted(run.estimator_failures, 'estimator update')} failed."
    if run.saturated_commands:
        yield f"{counted(run.saturated_commands, 'command')} had to be clipped to the actuators' range."


def _compared(study: Study) -> Iterator[str]:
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


def _benchmarked(study: Study) -> Iterator[str]:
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


def _unsolved(name: str, optimum: Optimum) -> str:
    state = "is infeasible" if optimum.status == "infeasible" else "could not be computed"
    text = [f"{name} {state}.", optimum.message]
    if optimum.net_power_W is not None:
        text.append(f"The best known plan, which is no bound, makes {watts(optimum.net_power_W)} W.")
    if optimum.problem_files:
        text.append(f"For a bug report, the problem is kept in {listed(optimum.problem_files)}.")
    return " ".join(filter(None, text))


def _yardstick(study: Study) -> Iterator[str]:
    scenarios = study.settings.get("scenarios", {})
    if bound := study.bound if len(scenarios) == 1 else None:
        if bound.bound_W is None:
            yield ("There is no bound. " if study.runs else "") + _unsolved("The foresight problem", bound)
        else:
            name = "bound, the best found with full foresight," if study.runs else f"{bound.policy} optimum"
            yield f"The {name} is {watts(bound.net_power_W)} W of net power. {bound.message or ''}".strip()
        for name, other in study.bounds.items():
            if other is not bound and other.bound_W is not None:
                yield f"That of {name}, whose excuses differ, is {watts(other.bound_W)} W."
    elif study.bounds:
        solved = sum(study.bounds[name].bound_W is not None for name in scenarios if name in study.bounds)
        yield f"{solved} of {counted(len(scenarios), 'scenario')} {'has' if solved == 1 else 'have'} a bound."
    unbounded = [
        one["simulator"]
        for one in scenarios.values()
        if "own_plant" in one or not SIMULATORS[one["simulator"]].has_bound
    ]
    if not (study.bounds or unbounded):
        yield "No bound was computed."
    if unbounded:
        windows = [one for found in study.references.values() for one in found if one.net_power_W is not None]
        covered_s = sum((one.end_s or 0) - one.start_s for one in windows)
        name = f"The {unbounded[0]} simulator" if unbounded[0] in SIMULATORS else f"The plant {unbounded[0]}"
        yield f"{name} has no bound." + (
            f" The optimum on {counted(len(windows), 'window')} with enough heat ({rounded(covered_s)} s)"
            " is a reference only."
            if windows
            else ""
        )
    for name, plan in list(study.plans.items())[:MAX_REMARKS]:
        subject = "The best known plan for " + (name if len(study.plans) > 1 else "the whole drive")
        if plan.net_power_W is None:
            yield _unsolved(subject, plan)
        else:
            yield f"{subject}, with foresight, makes {watts(plan.net_power_W)} W. {plan.message or ''}".strip()
