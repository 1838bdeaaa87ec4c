"""The `tune` study: run the settings beside the present one, and recommend the best that passes a check."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.ranking import assign_ranks
from nmpc_orc.results.records import Baseline, Candidate, Check, Run, Tuning, plain
from nmpc_orc.results.study import Study
from nmpc_orc.studies.provenance import describe_scenario
from nmpc_orc.studies.scoring.plans import Publish, add_whole_drive_plans
from nmpc_orc.studies.scoring.scorer import Scorer
from nmpc_orc.studies.session import Session, check_run_count, common_grid_s, open_session
from nmpc_orc.studies.setup.definitions import Definitions, unused_name
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.studies.tuning.choice import by_preference, summarise, why_chosen, why_none_is_allowed
from nmpc_orc.studies.tuning.request import (
    TuningRequest,
    combinations,
    is_number,
    listed_values,
    present_value,
)
from nmpc_orc.studies.tuning.search import Range, edges_reached, is_whole, search, search_ranges
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import term

_DEFAULT_CHECKS = ("motorway-braking", "motorway", "power-limit-high-flow", "power-limit")
"""The check is the first of these that is not tuned on."""
_BASELINE = "present setting"
"""The variant of the runs that have the controller's own parameters."""


def tune(
    scenarios: Sequence[str | Path],
    controller: Any,
    request: TuningRequest,
    seeds: Sequence[int],
    publish: Publish,
    options: Options,
) -> Study:
    """Check the whole request before anything slow starts, and then carry it out."""
    if not scenarios or not seeds:
        raise InputError("Name at least one scenario and one seed.")
    definitions = Definitions(scenarios, [controller], options, chooses_simulator=True)
    [spec] = definitions.controllers
    listed = listed_values(spec, request)
    ranges = search_ranges(spec, listed) if request.trials else {}
    grid = combinations(listed)
    range_ends = [{name: span[end] for name, span in ranges.items()} for end in (0, 1)]
    for values in [*grid, *range_ends]:
        spec.with_values(
            values, f"{term('horizons_s')}, {term('sample_times_s')}, {term('sweep')} or [search]"
        )
    for name, span in ranges.items():
        if is_whole(value := spec.parameters[name], *span):
            definitions.notes.append(
                f"{name} is searched in whole numbers. For others, write its {value} as {value}.0."
            )
    check_run_count((request.trials or len(grid)) * len(scenarios) * len(seeds))
    check_case = _check_case(definitions, request.check, seeds)
    definitions.notes += check_case.scenario.notes
    cases = list(definitions.cases(seeds))
    sample_times_s = [spec.file.sample_time_s, *listed.get("sample_time_s", ())]
    grid_s = common_grid_s(sample_times_s) if request.bound else None
    with open_session("tune", definitions, cases, plain(request), grid_s) as session:
        tuner = _Tuner(session, spec, request, cases, check_case, grid_s)
        if request.trials:
            search(spec, listed, int(request.trials), cases[0].seed, tuner.evaluate)
        else:
            tuner.evaluate(grid)
        tuner.conclude(listed, ranges, publish)
    return session.study


def _check_case(definitions: Definitions, check: str | None, seeds: Sequence[int]) -> Case:
    """The check's scenario, under the same conditions, and with a seed that the tuning does not use."""
    tuned = {file.name for file in definitions.files}
    default = next((name for name in _DEFAULT_CHECKS if name not in tuned), _DEFAULT_CHECKS[0])
    file = definitions.read(check or default, with_overrides=False)
    if file.name in tuned:
        if not file.synthetic:
            raise InputError(f"{term('check')}: '{file.name}' is also tuned on. Name another scenario.")
        file = dataclasses.replace(file, name=f"{file.name} (held out)")
    unused = next(seed for seed in itertools.count() if seed not in seeds)
    return next(definitions.cases([unused], files=[file]))


class _Setting(NamedTuple):
    """A candidate: the controller, the values in which it differs from the present setting, and its runs."""

    spec: ControllerSpec
    values: dict[str, Any]
    runs: list[Run]


class _Tuner:
    """A tuning study in progress. Call `evaluate` with the values to try, once or more, and then `conclude`."""

    def __init__(
        self,
        session: Session,
        spec: ControllerSpec,
        request: TuningRequest,
        cases: list[Case],
        check_case: Case,
        grid_s: float | None,
    ) -> None:
        """`grid_s` is the input grid of the optima, or None if none are to be computed."""
        self._session = session
        self._study = session.study
        self._spec = spec
        self._request = request
        self._cases = cases
        self._check_case = check_case
        self._grid_s = grid_s
        self._scorer = Scorer(session)
        # The check's optima are kept apart from those of the scenarios that are tuned on.
        check_study = dataclasses.replace(session.study, bounds={}, plans={}, references={})
        self._check_scorer = Scorer(session, check_study)
        self._tried: dict[str, _Setting] = {}
        self._baseline_runs: list[Run] = []

    def evaluate(self, proposals: list[dict[str, Any]]) -> list[list[Run]]:
        """Run each proposal on every case, and return the runs of each. The first call runs the baseline too."""
        tasks = [] if self._tried else [RunTask(case, self._spec, _BASELINE) for case in self._cases]
        for values in proposals:
            variant = f"trial {len(self._tried) + 1}" if self._request.trials else _label(values)
            variant = unused_name(variant, self._tried)  # Two different values may print alike.
            setting = self._tried[variant] = _Setting(self._spec.with_values(values), values, [])
            tasks += [RunTask(case, setting.spec, variant) for case in self._cases]
        for run in self._scorer.run(tasks, self._grid_s):
            if run.variant == _BASELINE:
                self._baseline_runs.append(run)
            else:
                self._tried[run.variant or ""].runs.append(run)
                self._study.runs.append(run)
        return [setting.runs for setting in list(self._tried.values())[-len(proposals) :]]

    def conclude(self, listed: dict[str, list[Any]], ranges: dict[str, Range], publish: Publish) -> None:
        """Score the settings, check them in the order of preference, and fill in the study's `tuning`."""
        study = self._study
        request = self._request
        all_runs = [*study.runs, *self._baseline_runs]
        self._scorer.score(all_runs, search_for_proof=False)
        self._rank_candidates_alone()
        best_W = {name: self._best_W(name, all_runs) for name in study.settings["scenarios"]}
        candidates = [summarise(*setting, best_W) for setting in self._tried.values()]
        checks = list(self._checks(by_preference(candidates, request.tolerance, request.step_budget_s)))
        passed = {run.variant: run.feasible for run in checks}
        candidates = [
            dataclasses.replace(candidate, passes_check=passed.get(candidate.variant))
            for candidate in candidates
        ]
        chosen = next((candidate for candidate in candidates if candidate.passes_check), None)
        tuning = study.tuning = Tuning(
            self._verdict(chosen, candidates, checks),
            chosen.variant if chosen else None,
            candidates,
            baseline=self._baseline([*listed, *ranges], best_W, chosen),
            failed_checks=[run for run in checks if not run.feasible],
        )
        if chosen:
            study.best = self._tried[chosen.variant].runs[0]
            tuning.controller_file = self._save(self._tried[chosen.variant].spec)
            tuning.at_edge = edges_reached(chosen.values, listed, ranges)
        # The report shows the check that passed, or else that of the first choice.
        shown = checks[-1:] if chosen else checks[:1]
        self._check_scorer.score(checks, search_for_proof=False)
        self._check_scorer.score(shown)
        tuning.check = self._check_record(shown)
        add_whole_drive_plans(
            self._session, [(self._scorer, all_runs), (self._check_scorer, checks)], publish
        )
        self._rank_candidates_alone()
        tuning.check = self._check_record(shown)  # It now has its plan, if there is one.

    def _baseline(
        self, tuned_names: list[str], best_W: dict[str, float], chosen: Candidate | None
    ) -> Baseline:
        """Summarise the present setting. If it beats the recommendation, it must pass the check to be advised."""
        values = {name: present_value(self._spec, name) for name in tuned_names}
        if "horizon_s" in values:  # An NMPC lengthens its default horizon on a slow plant.
            values["horizon_s"] = self._baseline_runs[0].horizon_s
        summary = summarise(self._spec, values, self._baseline_runs, best_W)
        if chosen and summary.feasible and (summary.net_power_W or 0) > (chosen.net_power_W or 0):
            check = self._session.attempt(RunTask(self._check_case, self._spec, _BASELINE))
            summary = dataclasses.replace(summary, passes_check=check.record["feasible"])
        return Baseline(**vars(summary), runs=self._baseline_runs)

    def _rank_candidates_alone(self) -> None:
        """Rank the runs again without the present setting, which is no candidate."""
        assign_ranks(self._study.runs, self._study.settings)
        for run in self._baseline_runs:
            run.rank = None

    def _best_W(self, scenario: str, runs: Sequence[Run]) -> float:
        """The net power that gaps are measured from: the scenario's bound, or else that of its best run."""
        bound = self._study.bounds.get(scenario)
        powers_W = (run.net_power_W or 0 for run in runs if run.scenario == scenario)
        return (bound and bound.bound_W) or max(powers_W)

    def _checks(self, preferred: Iterator[Candidate]) -> Iterator[Run]:
        """Run the candidates on the check scenario, one after the other, until one is feasible there."""
        for candidate in preferred:
            task = RunTask(self._check_case, self._tried[candidate.variant].spec, candidate.variant)
            [run] = self._check_scorer.run([task], self._grid_s, "check-")
            yield run
            if run.feasible:
                return

    def _check_record(self, shown: Sequence[Run]) -> Check | None:
        if not shown:
            return None
        optima = self._check_scorer.study
        name = self._check_case.scenario.name
        scenario = plain(describe_scenario(self._check_case))
        return Check(
            shown[0],
            optima.bounds.get(name),
            optima.references.get(name, []),
            scenario,
            optima.plans.get(name),
        )

    def _verdict(
        self, chosen: Candidate | None, candidates: Sequence[Candidate], checks: Sequence[Run]
    ) -> str:
        """Say why the setting was chosen, or why none was."""
        if not checks:
            return why_none_is_allowed(candidates, self._study.runs, self._study.signals.limit_labels)
        scenario = self._check_case.scenario.name
        if not chosen:
            return (
                f"No setting passes the check on {scenario}, so none is recommended. Tune on that scenario too, "
                f"or name another with {term('check')}."
            )
        reason = why_chosen(chosen, candidates, self._request.tolerance, self._request.step_budget_s)
        if len(checks) == 1:
            return reason
        return (
            f"{reason} The check changed the choice: {checks[0].variant} came first, but fails on {scenario}."
        )

    def _save(self, spec: ControllerSpec) -> str | None:
        """Write the recommended setting as a controller file, and return that file's name."""
        if spec.pickled is not None:
            self._session.note(
                "A controller given as a Python object has no file; its tuned values are in `best`."
            )
            return None
        parameters = plain(spec.parameters)
        if spec.is_built_in and "horizon_s" not in spec.file.parameters:
            # The runs lengthened the default horizon to suit the plant, and a stated horizon is never lengthened.
            parameters.pop("horizon_s", None)
            if "grid_growth" not in spec.file.parameters:
                parameters.pop("grid_growth", None)
        tuned_on = ", ".join(dict.fromkeys(case.family for case in self._cases))
        table = plain(spec.file) | {
            "name": f"{spec.name}-tuned",
            "description": f"{spec.name}, tuned on {tuned_on}",
            "parameters": parameters,
        }
        name = self._session.file_name("tuned", ".toml")
        text = tomli_w.dumps({key: value for key, value in table.items() if value is not None})
        write_atomically(self._study.folder / name, text)
        return name


def _label(values: dict[str, Any]) -> str:
    """The name of a swept setting, such as "horizon 20 s, back_off_K=2"."""
    times = {"horizon_s": "horizon", "sample_time_s": "sample time"}
    texts = {name: f"{value:.12g}" if is_number(value) else str(value) for name, value in values.items()}
    return ", ".join(
        f"{times[name]} {text} s" if name in times else f"{name}={text}" for name, text in texts.items()
    )
