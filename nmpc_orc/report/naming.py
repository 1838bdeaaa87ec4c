"""What runs, optima and outcomes are called, in tables, sentences and legends alike."""

from nmpc_orc.optimal.bound.optimum import Optimum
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


def optimum_name(optimum: Optimum) -> str:
    """Only the optimum with free superheat bounds every controller."""
    return "bound" if optimum.policy == "fsh" else f"{optimum.policy} optimum"


def window_name(reference: Optimum) -> str:
    return f"{reference.start_s:g} to {reference.end_s or 0:g} s"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: list[str], most: int = 4) -> str:
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
