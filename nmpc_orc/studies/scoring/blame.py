"""Saying of each limit that a run broke whether any inputs could have kept it."""

import itertools
from collections.abc import Iterator, Sequence

from nmpc_orc.execution.tasks import OptimumTask
from nmpc_orc.optimal.avoidance import is_known_at_start, questions
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import MAX_SAMPLES
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import Violation
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.results.records import Run, record
from nmpc_orc.studies.session import Session
from nmpc_orc.support.digests import digest

_MAX_QUESTIONS = 8  # for one violation
_RUNS_AT_ONCE = 16  # each question holds its run's past


def judge_avoidability(session: Session, runs: Sequence[tuple[Run, Case]]) -> None:
    open_cases = []
    for run, case in runs:
        best = session.study.yardstick(run.yardstick_key)
        for limit in case.model.layout.path_limits:
            violation = run.violations.get(limit.name)
            if violation is None or violation["infeasible_at_s"] is None:
                continue
            if best and best.net_power_W is not None and is_known_at_start(case, limit):
                violation["avoidable"], violation["avoided_in"] = True, best.trajectory
            elif case.simulator.has_bound:
                open_cases.append((run, case, limit))
    names: dict[str, str] = {}
    answers: dict[str, Optimum] = {}
    for first in range(0, len(open_cases), _RUNS_AT_ONCE):
        asked, jobs = [], []
        for run, case, limit in open_cases[first : first + _RUNS_AT_ONCE]:
            problems = list(itertools.islice(_questions(session, run, case, limit), _MAX_QUESTIONS + 1))
            posed = [one for one in problems[:_MAX_QUESTIONS] if len(one.samples_s) <= MAX_SAMPLES]
            keys = [digest(problem.key) for problem in posed]
            purpose = f"whether {run.controller} could have kept the {limit.label}"
            stem = f"{str(run.trajectory).removesuffix('.csv')}-keeping-{limit.name}"
            for number, (key, problem) in enumerate(zip(keys, posed, strict=True), start=1):
                if key not in names:
                    names[key] = f"{stem}-{number}" if number > 1 else stem
                    jobs.append((key, OptimumTask(problem, session.time_limit_s, purpose=purpose)))
            asked.append((run.violations[limit.name], keys, len(posed) == len(problems)))
        records = session.complete([(names[key], task) for key, task in jobs])
        answers |= {key: record(Optimum, found) for (key, _), found in zip(jobs, records, strict=True)}
        for violation, keys, is_all in asked:
            _conclude(violation, [answers[key] for key in keys], is_all)


def _questions(session: Session, run: Run, case: Case, limit: PathLimit) -> Iterator[Problem]:
    trajectory = session.study.trajectory(run)
    assert trajectory and run.sample_time_s
    return questions(case, limit, trajectory, run.sample_time_s)


def _conclude(violation: Violation, answers: list[Optimum], is_all: bool) -> None:
    if kept := [one for one in answers if one.net_power_W is not None]:
        violation["avoidable"], violation["avoided_in"] = True, kept[0].trajectory
    elif is_all and answers and all(one.status == OptimumStatus.INFEASIBLE for one in answers):
        violation["avoidable"] = False
