"""What a report holds, in order. The page and the exports both follow it."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nmpc_orc.experiments.records import Study
from nmpc_orc.report import detail_tables as details
from nmpc_orc.report.chart import Chart
from nmpc_orc.report.cycle_chart import cycles
from nmpc_orc.report.naming import counted
from nmpc_orc.report.scenes import Scene, chosen_scenes
from nmpc_orc.report.score_charts import heat, standings, step_times
from nmpc_orc.report.table import Table
from nmpc_orc.report.tables import result_tables
from nmpc_orc.report.time_charts import energy_lost, estimates, trajectories
from nmpc_orc.report.tuning_charts import tuning_curves


class Section(NamedTuple):
    title: str
    items: Sequence[Table | Chart]
    text: str = ""


def sections(study: Study) -> list[Section]:
    """Those that have something to show."""
    scenes = chosen_scenes(study)
    first = [scene for scene in scenes if scene.drawn][:1] or scenes[:1]
    violations = details.violations_table(study)
    kept = any(run.violations for run in study.runs) and not violations.rows
    runs = [details.runs_table(study)] if study.command in ("benchmark", "tune") and scenes[0].where else []
    found = [
        Section("Leaderboard" if study.runs else "Optimum", [*result_tables(study), *standings(study)]),
        Section("Trajectories", _each(trajectories, scenes), _choice(study, scenes)),
        Section(
            "Energy lost against the bound" if scenes[0].bound else "Energy lost", _each(energy_lost, scenes)
        ),
        Section("Where the exhaust heat went", [*_each(heat, scenes), details.heat_table(study)]),
        Section(
            "Limits and actuators", [violations, details.travel_table(study)], "No limit was exceeded." * kept
        ),
        Section("Step time", [*_each(step_times, first), details.step_time_table(study)]),
        Section("Tuning curves", [*tuning_curves(study), details.recommended_table(study)]),
        Section("Estimated against true states", _each(estimates, first)),
        Section("The cycle on a T-s diagram", _each(cycles, first)),
        Section("Runs", runs),
        Section("Settings and versions", details.settings_tables(study)),
    ]
    filled = [one._replace(items=[i for i in one.items if isinstance(i, Chart) or i.rows]) for one in found]
    return [section for section in filled if section.items]


def _each(figure: Callable[[Scene], Iterator[Chart]], scenes: Sequence[Scene]) -> list[Chart]:
    return [
        dataclasses.replace(chart, key=f"{chart.key}-{number}") if len(scenes) > 1 else chart
        for number, scene in enumerate(scenes, start=1)
        for chart in figure(scene)
    ]


def _choice(study: Study, scenes: Sequence[Scene]) -> str:
    drawn = sum(len(scene.runs) for scene in scenes)
    if drawn == len(study.runs) or not scenes[0].where:
        return ""
    return (
        f"The figures show {drawn} of the {len(study.runs)} runs: those with the first preview and seed, on "
        f"{counted(len(scenes), 'scenario')}. Every run's trajectory is in the folder."
    )
