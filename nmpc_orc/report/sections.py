"""The sections of a report, in their order. The page and the exports both follow it."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nmpc_orc.report.charts.chart import Chart
from nmpc_orc.report.charts.close_ups import close_ups
from nmpc_orc.report.charts.cycle import cycles
from nmpc_orc.report.charts.over_time import energy_lost, estimates, trajectories
from nmpc_orc.report.charts.paper import PaperCharts
from nmpc_orc.report.charts.scenes import Scene, chosen_scenes
from nmpc_orc.report.charts.scores import heat, standings, step_times
from nmpc_orc.report.charts.tuning import tuning_curves
from nmpc_orc.report.fit import fit_charts
from nmpc_orc.report.naming import counted
from nmpc_orc.report.result_tables import log_tables, result_tables
from nmpc_orc.report.simulation import simulation_chart
from nmpc_orc.report.tables import details
from nmpc_orc.report.tables.paper import claims_table, closed_loop_table, optima_table
from nmpc_orc.report.tables.table import Table
from nmpc_orc.results.study import Study


class Section(NamedTuple):
    """A part of the page under one heading. Its text stands above its tables and charts."""

    title: str
    items: Sequence[Table | Chart]
    text: str = ""


def sections(study: Study) -> list[Section]:
    """Return the sections that have something to show. The last is that of the settings."""
    if fit := study.fit:
        logs = [
            Section(title, list(fit_charts(study, fit, is_check)))
            for title, is_check in (("Fitted logs", False), ("Check", True))
        ]
        found = [Section("Result", result_tables(study)), Section("What was read", log_tables(study)), *logs]
    elif study.simulation:
        found = [
            Section("Result", [*result_tables(study), simulation_chart(study, study.simulation)]),
            Section("What was read", log_tables(study)),
        ]
    else:
        found = _paper_sections(study) if study.claims else _study_sections(study)
    found.append(Section("Settings and versions", details.settings_tables(study)))
    filled = [
        section._replace(items=[item for item in section.items if isinstance(item, Chart) or item.rows])
        for section in found
    ]
    return [section for section in filled if section.items]


def _paper_sections(study: Study) -> list[Section]:
    """Return the sections of `reproduce`."""
    charts = PaperCharts(study)
    return [
        Section("Claims", [claims_table(study)]),
        Section(
            "Power limit",
            [*charts.power_limit(), *charts.high_flow()],
            "FSH lets superheat vary, and MSH keeps it minimal. Both are optima with perfect foresight.",
        ),
        Section("Longer and lower limits", [*charts.limit_map()]),
        Section("Drive cycle", [*charts.drive_cycle(), *charts.superheat_peaks()]),
        Section("Closed loop", [closed_loop_table(study), *charts.closed_loop()]),
        Section("Optima", [optima_table(study)]),
    ]


def _study_sections(study: Study) -> list[Section]:
    """Return the sections of a study of closed-loop runs or of optima, including those that are empty."""
    scenes = chosen_scenes(study)
    first_scene = [scene for scene in scenes if scene.drawn][:1] or scenes[:1]
    violations = details.violations_table(study)
    has_no_violation = any(run.violations for run in study.runs) and not violations.rows
    runs = [details.runs_table(study)] if study.command in ("benchmark", "tune") and scenes[0].where else []
    return [
        Section("Leaderboard" if study.runs else "Optimum", [*result_tables(study), *standings(study)]),
        Section("Trajectories", _charts_of(trajectories, scenes), _selection_note(study, scenes)),
        Section(
            f"Energy lost against the {scenes[0].bound.label}" if scenes[0].bound else "Energy lost",
            _charts_of(energy_lost, scenes),
        ),
        Section("Where the exhaust heat went", [*_charts_of(heat, scenes), details.heat_table(study)]),
        Section(
            "Limits and actuators",
            [violations, *close_ups(study, scenes), details.travel_table(study)],
            "No limit was exceeded." if has_no_violation else "",
        ),
        Section("Step time", [*_charts_of(step_times, first_scene), details.step_time_table(study)]),
        Section("Tuning curves", [*tuning_curves(study), details.recommended_table(study)]),
        Section("Estimated against true states", _charts_of(estimates, first_scene)),
        Section("The cycle on a T-s diagram", _charts_of(cycles, first_scene)),
        Section("Runs", runs),
    ]


def _charts_of(figure: Callable[[Scene], Iterator[Chart]], scenes: Sequence[Scene]) -> list[Chart]:
    """Return a figure's charts for each scene. With several scenes, their keys get the scene's number."""
    return [
        dataclasses.replace(chart, key=f"{chart.key}-{number}") if len(scenes) > 1 else chart
        for number, scene in enumerate(scenes, start=1)
        for chart in figure(scene)
    ]


def _selection_note(study: Study, scenes: Sequence[Scene]) -> str:
    """Say which runs the figures show, if they leave out some scenarios, previews or seeds."""
    drawn = sum(len(scene.runs) for scene in scenes)
    if drawn == len(study.runs) or not scenes[0].where:
        return ""
    return (
        f"The figures show {drawn} of the {len(study.runs)} runs: those with the first preview and seed, on "
        f"{counted(len(scenes), 'scenario')}. Every run's trajectory is in the folder."
    )
