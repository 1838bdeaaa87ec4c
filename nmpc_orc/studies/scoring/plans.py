"""The last step of a study with whole drives: handing out the runs' results, and then computing the plans."""

from collections.abc import Callable, Sequence

from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study
from nmpc_orc.studies.scoring.scorer import Scorer
from nmpc_orc.studies.session import Session
from nmpc_orc.support.terms import term

Publish = Callable[[Study], object]
"""Writes the report of a saved study, if its caller wants one."""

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
    count = sum(not job.is_reference for job in jobs)
    subject = {0: "the optimum of each window with enough heat", 1: "the best known plan for the whole drive"}
    session.progress.note(
        f"Now computing {subject.get(count, f'the best known plans for {count} whole drives')}, to measure the runs "
        f"against. That can take minutes. Ctrl-C skips it and keeps the results in {saved.folder}; "
        f"{term(bound=False)} leaves it out from the start."
    )
    try:
        for scorer, runs in scored:
            scorer.add_plans(runs)
    except KeyboardInterrupt:
        session.progress.note(f"The plan is skipped. The runs and their scores are kept in {saved.folder}.")
        raise
