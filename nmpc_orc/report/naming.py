"""What runs, optima and outcomes are called, in tables, sentences and legends alike."""

from collections.abc import Iterable

from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.results.study import Study


def entrant(run: Run) -> str:
    return marked(
        f"{run.controller}, {run.variant}" if run.variant else run.controller, run.is_mostly_fallback
    )


def marked(name: str, fallback_runs: int) -> str:
    """A score that the fallback mostly earned never stands under the controller's name alone."""
    return f"{name} (fallback)" if fallback_runs else name


def circumstances(study: Study, run: Run) -> str:
    """Those of scenario, preview and seed that vary within the study."""
    parts = {"scenarios": run.family or run.scenario, "previews": f"preview {run.preview}"}
    parts["seeds"] = f"seed {run.seed}"
    return ", ".join(text for key, text in parts.items() if len(study.settings.get(key, ())) > 1)


def run_name(study: Study, run: Run) -> str:
    where = circumstances(study, run)
    return f"{entrant(run)} ({where})" if where else entrant(run)


def outcome(run: Run) -> str:
    if run.status != RunStatus.COMPLETED:
        return str(run.status)
    return "feasible" if run.feasible else "infeasible"


def judged(run: Run) -> str:
    """The outcome in a table, whose note is `blame_note`."""
    return outcome(run) + ("†" if run.is_blameless else "")


def blame_note(runs: Iterable[Run]) -> str:
    blameless = any(run.is_blameless for run in runs)
    return (
        " † Unavoidable: no inputs were found that keep the limits until it broke them." if blameless else ""
    )


def share(run: Run) -> float | None:
    """Of its bound, or else of the best known plan."""
    return run.fraction_of_plan if run.fraction_of_bound is None else run.fraction_of_bound


def share_basis(run: Run) -> str:
    return "the bound" if run.fraction_of_plan is None else "the best known plan"


def share_heading(runs: Iterable[Run]) -> str:
    kinds = {"bound" if run.fraction_of_plan is None else "plan" for run in runs if share(run) is not None}
    return f">% of {' or '.join(sorted(kinds)) or 'bound'}"


def optimum_name(optimum: Optimum) -> str:
    """Only the optimum with free superheat bounds every controller."""
    if optimum.status == OptimumStatus.BEST_KNOWN:
        return "best known plan"
    return "bound" if optimum.policy == "fsh" else f"{optimum.policy} optimum"


def window_name(reference: Optimum) -> str:
    return f"{reference.start_s:g} to {reference.end_s or 0:g} s"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: list[str], most: int = 4) -> str:
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def gap_name(study: Study) -> str:
    """What a candidate's gap is measured from."""
    bounded = sum(bool(bound.bound_W) for bound in study.bounds.values())
    if bounded == len(study.settings["scenarios"]):
        return "the bound"
    return "the bound or best run" if bounded else "the best run"
