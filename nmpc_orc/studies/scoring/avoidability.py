"""Deciding whether each violation was avoidable: whether any inputs could have kept that constraint until then.

docs/scoring.md has the rule. Evidence is sought in the order of its cost: the bound or plan, another run of the study,
and then a new optimisation or, on a simulator that has no bound, a run of the PI controller. A violation for which
nothing is proved either way keeps `avoidable` as None.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nmpc_orc.execution.tasks import OptimumTask, RunTask
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.optimal.avoidance import is_known_at_start, questions
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus
from nmpc_orc.optimal.bound.search import MAX_SAMPLES
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import Violation
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.results.records import Run, record
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.conditions import Conditions
from nmpc_orc.scenarios.scenario import Window
from nmpc_orc.studies.session import Session
from nmpc_orc.support.digests import digest
from nmpc_orc.support.files import write_atomically

_MAX_PROBLEMS = 8
"""The most problems that are solved for one violation in one round. With more, it cannot be called unavoidable."""
_VIOLATIONS_AT_ONCE = 16
"""Each problem holds its run's past, so their number in memory is limited."""


class _RunViolation(NamedTuple):
    """A constraint that a run has violated, with the case that it ran on."""

    run: Run
    case: Case
    limit: PathLimit

    @property
    def violation(self) -> Violation:
        return self.run.violations[self.limit.name]

    @property
    def time_s(self) -> float:
        return self.violation["infeasible_at_s"] or 0.0

    @property
    def file_stem(self) -> str:
        return f"{str(self.run.trajectory).removesuffix('.csv')}-keeping-{self.limit.name}"

    def is_kept_by(self, other: Run) -> bool:
        """Whether the other run lasted until this violation, and had kept the constraint until then."""
        if not (violation := other.violations.get(self.limit.name)):
            return False
        ends_s = violation["infeasible_at_s"], other.tripped_at_s
        return all(end_s is None or end_s > self.time_s for end_s in ends_s)

    def mark_avoidable(self, trajectory_file: str | None) -> None:
        self.violation["avoidable"], self.violation["avoided_in"] = True, trajectory_file


def judge_avoidability(session: Session, study: Study, runs: Sequence[tuple[Run, Case]]) -> None:
    """Fill in `avoidable` and `avoided_in` of the runs' violations. `study` holds the runs' bounds and plans."""
    judge_by_results(study, runs)
    for broken in list(_undecided(runs)):
        if broken.case.simulator.can_stand_by:
            _try_pi_controller(session, broken)
    known: dict[str, Optimum] = {}
    # The first round seeks inputs that keep all constraints. The second asks only what the rule does.
    for minimal in False, True:
        undecided = [broken for broken in _undecided(runs) if broken.case.simulator.has_bound]
        for first in range(0, len(undecided), _VIOLATIONS_AT_ONCE):
            _optimise(session, undecided[first : first + _VIOLATIONS_AT_ONCE], minimal, known)
    written = {answer.trajectory for answer in known.values() if answer.trajectory}
    cited = {violation.get("avoided_in") for run, _ in runs for violation in run.violations.values()}
    session.discard(written - cited)


def judge_by_results(study: Study, runs: Sequence[tuple[Run, Case]]) -> None:
    """Mark the violations that the study's own results prove avoidable. Nothing is computed."""
    for broken in _undecided(runs):
        run = broken.run
        best = study.yardstick(run.yardstick_key)
        if best and best.net_power_W is not None and is_known_at_start(broken.case, broken.limit):
            broken.mark_avoidable(best.trajectory)
            continue
        # For a timed limit, a run with a preview and a run without one prove nothing about each other.
        comparable = (
            other
            for other, case in runs
            if other.scenario == run.scenario
            and (broken.limit.level or case.limits_announced == broken.case.limits_announced)
        )
        if proof := next(filter(broken.is_kept_by, comparable), None):
            broken.mark_avoidable(proof.trajectory)


def _undecided(runs: Sequence[tuple[Run, Case]]) -> Iterator[_RunViolation]:
    for run, case in runs:
        for limit in case.model.layout.path_limits:
            violation = run.violations.get(limit.name)
            if violation and violation["infeasible_at_s"] is not None and violation.get("avoidable") is None:
                yield _RunViolation(run, case, limit)


def _try_pi_controller(session: Session, broken: _RunViolation) -> None:
    """Run the supervised PI controller, with exact sensors, until just after the violation."""
    case = broken.case
    scenario = case.scenario.during(Window(0.0, min(broken.time_s + 1, case.scenario.duration_s)))
    conditions = Conditions(actuators=case.conditions.actuators)
    case = dataclasses.replace(
        case, scenario=scenario, conditions=conditions, seed=0, windows=(), belief=None
    )
    outcome = session.attempt(RunTask(case, load_controller("pi"), f"(to judge {broken.run.controller})"))
    if outcome.csv and broken.is_kept_by(record(Run, outcome.record)):
        name = session.file_name(broken.file_stem, ".csv")
        write_atomically(session.study.folder / name, outcome.csv)
        broken.mark_avoidable(name)


def _optimise(
    session: Session, undecided: Sequence[_RunViolation], minimal: bool, known: dict[str, Optimum]
) -> None:
    """Solve one round of feasibility problems for these violations, and record what that proves.

    One solved problem proves a violation avoidable. It is unavoidable only if all of its `minimal` problems were posed
    and are infeasible. `known` keeps each answer by its problem's digest, so that no problem is solved twice.
    """
    asked = []
    jobs = {}
    for broken in undecided:
        run = broken.run
        trajectory = session.study.trajectory(run)
        assert trajectory and run.sample_time_s
        all_problems = questions(broken.case, broken.limit, trajectory, run.sample_time_s, minimal)
        problems = list(itertools.islice(all_problems, _MAX_PROBLEMS + 1))
        posed = [problem for problem in problems[:_MAX_PROBLEMS] if len(problem.samples_s) <= MAX_SAMPLES]
        keys = [digest(problem.key) for problem in posed]
        purpose = f"whether {run.controller} could have kept the {broken.limit.label}"
        stem = broken.file_stem + ("-until-broken" if minimal else "")
        for number, (key, problem) in enumerate(zip(keys, posed, strict=True), start=1):
            if key not in known and key not in jobs:
                task = OptimumTask(problem, session.time_limit_s, purpose=purpose)
                jobs[key] = f"{stem}-{number}" if number > 1 else stem, task
        asked.append((broken, keys, len(posed) == len(problems)))
    for key, found in zip(jobs, session.complete(list(jobs.values())), strict=True):
        known[key] = record(Optimum, found)
    for broken, keys, is_complete in asked:
        answers = [known[key] for key in keys]
        if solved := [answer for answer in answers if answer.net_power_W is not None]:
            broken.mark_avoidable(solved[0].trajectory)
        elif minimal and is_complete and {answer.status for answer in answers} == {OptimumStatus.INFEASIBLE}:
            broken.violation["avoidable"] = False
