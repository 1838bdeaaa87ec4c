"""Running controllers, computing the optima that they are measured against, and scoring them.

An optimum plays one of three roles. On the moving-boundary simulator it is the bound. On a simulator that can stand by,
it is the best known plan for the whole drive, or the reference for one window with enough heat.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from nmpc_orc.execution.tasks import OptimumTask, RunTask
from nmpc_orc.optimal.bound.optimum import Excuses, Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import MAX_SAMPLES
from nmpc_orc.optimal.case import Case, make_case
from nmpc_orc.results.folder import Outcome
from nmpc_orc.results.ranking import assign_ranks
from nmpc_orc.results.records import Run, plain, record
from nmpc_orc.results.study import Study
from nmpc_orc.studies.scoring.avoidability import judge_avoidability, judge_by_results
from nmpc_orc.studies.scoring.problem_files import save_problem
from nmpc_orc.studies.session import Session


class OptimumJob(NamedTuple):
    """An optimum that is to be computed."""

    name: str
    """It identifies the job, and names its trajectory file."""
    task: OptimumTask
    key: str
    """The key of the result in the study's bounds, plans or references."""
    is_reference: bool = False


class Scorer:
    """Runs controllers, and computes and keeps the optima that they are measured against.

    A bound is solved beside the runs. A whole drive's plan takes longer than they do, so it waits in `postponed` until
    `add_plans` is called.
    """

    def __init__(self, session: Session, study: Study | None = None) -> None:
        """The optima go into `study`, which is the session's own unless another is given."""
        self.session = session
        self.study = study or session.study
        self.postponed: list[OptimumJob] = []
        self._finished_jobs: dict[str, OptimumJob] = {}
        # A scenario has one optimum for runs that know of its timed limits in advance, and one for those that do not.
        self._optimum_keys: dict[tuple[str, bool], str] = {}
        self._cases: dict[tuple[str, str], Case] = {}  # by scenario and preview

    def run(self, tasks: Sequence[RunTask], grid_s: float | None, prefix: str = "") -> list[Run]:
        """Run the tasks, and the optima that they still lack on the input grid `grid_s`, unless that is None.

        The names of all files start with `prefix`.
        """
        optima: list[OptimumJob] = []
        for task in tasks:
            queue = self.postponed if task.case.simulator.has_plan else optima
            queue += self._missing_optima(task.case, grid_s, prefix)
        return self.complete(optima, [(prefix + self.session.job_name(task), task) for task in tasks])

    def complete(self, optima: Sequence[OptimumJob], named: Sequence[tuple[str, RunTask]] = ()) -> list[Run]:
        """Compute the optima and the named runs together. Keep the optima, and return the runs."""
        records = self.session.complete([*((job.name, job.task) for job in optima), *named])
        for job, found in zip(optima, records, strict=False):
            self.keep(job, record(Optimum, found))
        return self.runs_of([task for _, task in named], records[len(optima) :])

    def runs_of(self, tasks: Sequence[RunTask], records: Sequence[dict[str, Any]]) -> list[Run]:
        """Turn the records of finished tasks into runs that `score` can take."""
        runs = [record(Run, found) for found in records]
        for run, task in zip(runs, tasks, strict=True):
            self._cases[run.scenario, run.preview] = task.case
            key = self._optimum_keys.get((run.scenario, task.case.limits_announced))
            run.yardstick = None if key == run.scenario else key
        return runs

    def jobs(self, problem: Problem, prefix: str = "", key: str | None = None) -> list[OptimumJob]:
        """The jobs that give a problem's optima.

        That is the bound, if the simulator has one. Otherwise it is a plan for the whole drive, where that is possible,
        and a reference for each window. A scenario's second optimum, which has its own `key`, gets no references.
        """
        case = problem.case
        limit_s = self.session.time_limit_s
        name = case.scenario.name
        if case.simulator.has_bound:
            return [OptimumJob(f"{prefix}bound", OptimumTask(problem, limit_s), key or name)]
        jobs = []
        if case.simulator.has_plan and problem.policy is Policy.FSH and len(problem.samples_s) <= MAX_SAMPLES:
            task = OptimumTask(problem, limit_s, purpose=f"best known plan for {name}")
            jobs.append(OptimumJob(f"{prefix}plan", task, key or name))
        for window in case.windows if key in (None, name) else ():
            part = make_case(case.model, case.scenario.during(window), case.conditions)
            task = OptimumTask(Problem(part, problem.policy, problem.sample_time_s), limit_s, window.start_s)
            jobs.append(OptimumJob(f"{prefix}reference-{window.start_s:g}s", task, name, is_reference=True))
        return jobs

    def keep(self, job: OptimumJob, optimum: Optimum) -> None:
        """Put a job's result into the study. If the search did not finish, also save the problem for a bug report."""
        has_bound = job.task.case.simulator.has_bound
        if has_bound and not optimum.is_settled:
            optimum.problem_files = save_problem(self.session, job.name, job.task.problem, optimum)
        if job.is_reference:
            self.study.references.setdefault(job.key, []).append(optimum)
        else:
            self._finished_jobs[job.key] = job
            (self.study.bounds if has_bound else self.study.plans)[job.key] = optimum

    def _missing_optima(self, case: Case, grid_s: float | None, prefix: str) -> list[OptimumJob]:
        """The jobs for this case's optima, unless an earlier case has the same ones."""
        name = case.scenario.name
        announced = case.limits_announced
        if grid_s is None or (name, announced) in self._optimum_keys:
            return []
        if len(self.study.settings["scenarios"]) > 1:
            prefix += f"{name}-"
        key = name
        if (name, not announced) in self._optimum_keys:
            which = "with" if announced else "without"
            key = f"{name} ({which} preview)"
            prefix += f"{which}-preview-"
        self._optimum_keys[name, announced] = key
        return self.jobs(Problem(case, sample_time_s=grid_s, has_grace_periods=True), prefix, key)

    def score(self, runs: Sequence[Run], search_for_proof: bool = True) -> None:
        """Give each run its share of the optimum and its rank, and decide which of its violations were avoidable.

        An optimum that a feasible run beats is solved again first. Without `search_for_proof`, avoidability is judged
        from the study's own results alone, and nothing more is computed for it.
        """
        for key, job in self._finished_jobs.items():
            if feasible := [run for run in runs if run.yardstick_key == key and run.feasible]:
                self._improve_from_run(job, min(feasible, key=lambda run: run.standing))
        for run in runs:
            self._set_share(run)
        assign_ranks(runs, self.study.settings)
        with_cases = [(run, self._cases[run.scenario, run.preview]) for run in runs]
        if search_for_proof:
            judge_avoidability(self.session, self.study, with_cases)
        else:
            judge_by_results(self.study, with_cases)

    def add_plans(self, runs: Sequence[Run]) -> None:
        """Compute the postponed plans and references, and give these runs their shares of the plans."""
        jobs, self.postponed = self.postponed, []
        if jobs:
            self.complete(jobs)
            self.score(runs, search_for_proof=False)

    def _set_share(self, run: Run) -> None:
        """Set the run's net power as a fraction of its bound or plan, if that has a positive net power."""
        best = self.study.yardstick(run.yardstick_key)
        if not (best and best.net_power_W and best.net_power_W > 0 and run.net_power_W is not None):
            return
        if best.status == OptimumStatus.BEST_KNOWN:
            run.fraction_of_plan = run.net_power_W / best.net_power_W
            return
        run.fraction_of_bound = run.net_power_W / best.net_power_W
        if run.feasible and run.fraction_of_bound > 1:
            run.message = _above_the_bound(run, best, self.study.signals.limit_labels)

    def _improve_from_run(self, job: OptimumJob, run: Run) -> None:
        """Improve an optimum that this feasible run beats, or whose search did not finish.

        The problem is solved again with the run as its initial guess. If that does not suffice, it is solved with the
        constraints widened by the tolerances that a run may use. Failing both, the run itself is the best known plan.
        """
        problem = job.task.problem
        best = self.study.yardstick(job.key)
        wanted = OptimumStatus.OPTIMAL if problem.case.simulator.has_bound else OptimumStatus.BEST_KNOWN
        assert best is not None and run.net_power_W is not None
        for tolerant in (
            (False, True) if problem.has_grace_periods and wanted is OptimumStatus.OPTIMAL else (False,)
        ):
            if best.status == wanted and _merit(best)[1] >= run.net_power_W:
                return
            again = dataclasses.replace(problem, tolerant=tolerant)
            task = dataclasses.replace(job.task, problem=again, start_from=self.study.trajectory(run))
            best = self._keep_better(job, best, self.session.attempt(task))
        if problem.has_grace_periods and (trajectory := self.study.trajectory(run)):
            message = f"{best.message or ''} These are the inputs of {run.controller}.".strip()
            from_run = problem.outcome(OptimumStatus.BEST_KNOWN, message)
            from_run.net_power_W = run.net_power_W
            from_run.heat_J = run.heat_J
            from_run.end_s = best.end_s
            from_run.solves = best.solves
            self._keep_better(job, best, Outcome(plain(from_run), trajectory.to_csv()))

    def _keep_better(self, job: OptimumJob, best: Optimum, outcome: Outcome) -> Optimum:
        """Replace the stored optimum `best` if the outcome is better, and return the one that is kept."""
        found = record(Optimum, outcome.record)
        if _merit(found) <= _merit(best):
            return best
        merged = outcome.record | {
            "guesses_W": best.guesses_W | found.guesses_W,
            "problem_files": best.problem_files,
        }
        found = record(Optimum, self.session.replace(job.name, job.task, Outcome(merged, outcome.csv)))
        self.keep(job, found)
        return found


def _merit(optimum: Optimum) -> tuple[bool, float]:
    """A sort key: a converged optimum is better than any other, and after that the net power decides."""
    power_W = optimum.net_power_W
    return optimum.status == OptimumStatus.OPTIMAL, -float("inf") if power_W is None else power_W


def _above_the_bound(run: Run, bound: Optimum, labels: dict[str, str]) -> str:
    """A message for a feasible run that beats its bound. It names the constraints that the run exceeded."""
    strict = bound.excuses == Excuses.NONE
    excesses = {
        name: violation["peak"] if strict else violation["unexcused_peak"]
        for name, violation in run.violations.items()
    }
    used = [
        f"the {labels[name]} by {excesses[name]:.3g} {violation['unit']}"
        for name, violation in run.violations.items()
        if violation["duration_s"] and excesses[name]
    ]
    if used:
        how = "within tolerance or a grace period" if strict else "within tolerance"
        return f"Above the bound. A possible cause: {how}, it exceeds {' and '.join(used)}."
    return "Above the bound, though it keeps the same limits. A possible cause: the bound is a local optimum."
