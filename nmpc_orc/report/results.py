"""The `Results` that the Python API returns: a study with methods for scripts and notebooks."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from nmpc_orc.report.charts.chart import Chart
from nmpc_orc.report.charts.over_time import trajectories
from nmpc_orc.report.charts.scenes import Scene, runs_by_scenario
from nmpc_orc.report.fit import fit_charts
from nmpc_orc.report.naming import counted, listed
from nmpc_orc.report.simulation import simulation_chart
from nmpc_orc.report.summary import verdict
from nmpc_orc.results.records import Run, plain
from nmpc_orc.results.study import Study
from nmpc_orc.support.errors import InputError

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Results(Study):
    """The contents of a result folder. Each field of its results.json is an attribute."""

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a table with a row for each run. Nested fields become columns such as `violations.superheat.peak`.

        After `simulate` the table is the trajectory, and after `fit` it has a row for each parameter.
        """
        import pandas

        if self.simulation and (trajectory := self.trajectory(self.simulation)):
            return trajectory.to_pandas()
        if self.fit:
            return pandas.DataFrame.from_dict(plain(self.fit.parameters), orient="index")
        rows = [dict(_flat(plain(run))) for run in self.runs]
        if not rows:  # An empty table still has the columns of a run.
            return pandas.DataFrame([], columns=list(dict(_flat(plain(Run("", "", ""))))))
        return pandas.DataFrame(rows)

    def plot(self, scenario: str | None = None) -> "Figure":
        """Draw the runs' trajectories over the bound's on a new pyplot figure, for `scenario` or else the first."""
        from matplotlib import pyplot

        from nmpc_orc.report.charts.drawing import draw

        if self.fit:  # A fit shows its first check log, or else its first fitted log.
            has_check = any(log.is_check for log in self.fit.logs)
            return draw(next(fit_charts(self, self.fit, has_check)), pyplot.figure())
        chart = simulation_chart(self, self.simulation) if self.simulation else self._trajectories(scenario)
        return draw(chart, pyplot.figure())

    def _trajectories(self, scenario: str | None) -> Chart:
        """Return the chart of a scenario. A synthetic drive's name without a seed selects its first seed."""
        runs_of = runs_by_scenario(self)
        families = {runs[0].family: name for name, runs in reversed(runs_of.items()) if runs}
        name = next(iter(runs_of)) if scenario is None else scenario
        name = name if name in runs_of else families.get(name, name)
        if name not in runs_of:
            raise InputError(
                f"These results have no scenario '{name}'. They have {listed(list(runs_of), 8)}."
            )
        chart = next(trajectories(Scene(self, name, runs_of[name])), None)
        if chart is None:
            raise InputError(f"There is no trajectory of '{name}' to plot. {' '.join(verdict(self))}")
        return chart

    def __repr__(self) -> str:
        return f"<Results of {self.command}, {counted(len(self.runs), 'run')} in {self.folder}: {verdict(self)[0]}>"


def _flat(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a run's fields as columns, with dotted names for nested ones. The step time's percentiles are omitted."""
    for name, value in fields.items():
        if name == "window_net_power_W":
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif name != "step_time_percentiles_s":
            yield f"{prefix}{name}", value
