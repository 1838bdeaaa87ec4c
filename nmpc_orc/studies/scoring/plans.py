"""The last step of a study with whole drives: publishing the runs' results, and then computing the plans."""

from collections.abc import Callable, Sequence

from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.studies.scoring.scorer import OptimumJob, Scorer
from nmpc_orc.studies.session import Session
from nmpc_orc.support.terms import term

Publish = Callable[[Study], object]
"""A function that writes the report of a saved study, if its caller wants one."""

_NOT_FINISHED = (
    "The best known plan was not finished, so the runs have no share of it. Their own scores are complete."
)


def add_whole_drive_plans(
    session: Session, scored: Sequence[tuple[Scorer, Sequence[Run]]], publish: Publish
) -> None:
    """Compute what each scorer has postponed. The runs are saved and reported first, so an interrupt loses none."""
    jobs = [job for scorer, _ in scored for job in scorer.postponed]
    if not jobs:
        return
    saved = session.save_so_far(_NOT_FINISHED)
    publish(saved)
    session.progress.runs_ended(saved)
    session.progress.note(
        f"Now computing {_describe(jobs)}, to measure the runs against. "
        f"Ctrl-C skips it and keeps the results in {saved.folder}; {term(bound=False)} leaves it out from the start."
    )
    try:
        for scorer, runs in scored:
            scorer.add_plans(runs)
    except KeyboardInterrupt:
        session.progress.note(f"The plan is skipped. The runs and their scores are kept in {saved.folder}.")
        raise


def _describe(jobs: Sequence[OptimumJob]) -> str:
    plans = sum(not job.is_reference for job in jobs)
    if plans > 1:
        return f"the best known plans for {plans} whole drives"
    return (
        "the best known plan for the whole drive" if plans else "the optimum of each window with enough heat"
    )
