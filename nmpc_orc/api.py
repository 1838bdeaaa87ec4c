"""The Python API, which has one function for each command."""

import dataclasses
import functools
import inspect as python_inspect  # `inspect` is a command here.
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from nmpc_orc.loading.controller_files import DEFAULT_CONTROLLERS
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS
from nmpc_orc.report.results import Results
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.engine import Coupling
from nmpc_orc.studies import compare as comparison
from nmpc_orc.studies.catalogue import catalogue as catalogue
from nmpc_orc.studies.inspection import Inspection, inspect_log
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options, choice, options_of
from nmpc_orc.support.errors import InputError, suggestion

if TYPE_CHECKING:
    import control

    from nmpc_orc.loop.environment import OrcEnv

P = typing.ParamSpec("P")
R = TypeVar("R")


def with_shared_options(function: Callable[P, R]) -> Callable[P, R]:
    """Replace `**shared` in a function's signature by the `Options` that its command takes, and document them."""
    signature = python_inspect.signature(function)
    shared = options_of(function.__name__)
    keyword_only = python_inspect.Parameter.KEYWORD_ONLY
    added = [
        python_inspect.Parameter(option.name, keyword_only, default=option.default, annotation=option.type)
        for option in shared
    ]
    signature = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *added])

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords.keys() - signature.parameters.keys():
            raise TypeError(
                f"{function.__name__}() has no argument '{name}'. {suggestion(name, signature.parameters)}"
            )
        return function(*arguments, **keywords)

    lines = (
        f"\n    {option.name}: {option.metadata.get('in_python', option.metadata['help'])}"
        for option in shared
    )
    vars(checked)["__signature__"] = signature
    checked.__doc__ = (python_inspect.getdoc(function) or "") + "".join(lines)
    return checked


@with_shared_options
def compare(
    scenario: Name,
    controllers: Any = DEFAULT_CONTROLLERS,
    *,
    horizon_s: float | None = None,
    bound: bool = True,
    seed: int = 0,
    **shared: Any,
) -> Results:
    """Run controllers on a scenario, and rank them against its foresight optimum.

    Args:
        scenario: A built-in name, a TOML file or an exhaust log.
        controllers: One or several: a built-in name, a TOML file, "file.py:Class", an FMU, or a class or object.
        horizon_s: Sets the horizon of every controller that has one.
        bound: Whether to compute the optimum.
        seed: The random seed of the synthetic drive, the noise and the model's errors.
    """
    arguments = scenario, _several(controllers), horizon_s, bound, seed
    return _published(comparison.compare, shared, *arguments, functools.partial(_write_page, shared))


@with_shared_options
def optimize(
    scenario: Name, policy: str = "fsh", *, sample_time_s: float = 2.0, seed: int = 0, **shared: Any
) -> Results:
    """Solve a scenario with perfect foresight.

    Args:
        scenario: A built-in name, a TOML file or an exhaust log.
        policy: fsh, msh, msh-two-step or msh-band.
        sample_time_s: How long each input is held.
        seed: The random seed of the synthetic drive.
    """
    return _published(comparison.optimize, shared, scenario, policy, sample_time_s, seed)


@with_shared_options
def tune(
    scenarios: Name | Iterable[Name],
    controller: Any,
    *,
    horizons_s: Iterable[float] = (),
    sample_times_s: Iterable[float] = (),
    sweep: Mapping[str, Any] | None = None,
    trials: int | None = None,
    tolerance: float = 1e-3,
    step_budget_s: float | None = None,
    check: Name | None = None,
    bound: bool = True,
    seeds: Iterable[int] = (0,),
    **shared: Any,
) -> Results:
    """Try settings of a controller, and recommend the cheapest that does the job.

    The result's `best` is the recommended run, and its `tuning` has the candidates, the controller's present
    setting as `baseline`, and the tuned file.

    Args:
        scenarios: One or several to tune on.
        controller: As for `compare`.
        horizons_s: Horizons to try.
        sample_times_s: Sample times to try.
        sweep: Values to try of any of the controller's parameters, such as {"back_off_K": [1, 2, 4]}.
        trials: Search the controller's other parameters too, in this number of trials.
        tolerance: The share of the bound to give up for a cheaper setting.
        step_budget_s: A ceiling on the 99th percentile of the step time.
        check: A scenario on which the recommended setting must be feasible too; by default a built-in one.
        bound: Whether to compute the optima.
        seeds: One or several, on each of which every setting is run.
    """
    from nmpc_orc.studies.tuning.request import TuningRequest
    from nmpc_orc.studies.tuning.study import tune as run_tuning

    if not isinstance(sweep, Mapping | None):
        raise InputError(f"sweep should be a dict such as {{'back_off_K': [1, 2, 4]}}, not {sweep!r}.")
    request = TuningRequest(
        horizons_s=tuple(_several(horizons_s)),
        sample_times_s=tuple(_several(sample_times_s)),
        sweep={name: _several(values) for name, values in (sweep or {}).items()},
        trials=trials,
        tolerance=tolerance,
        step_budget_s=step_budget_s,
        check=str(check) if check else None,
        bound=bound,
    )
    arguments = _several(scenarios), controller, request, list(dict.fromkeys(_several(seeds)))
    return _published(run_tuning, shared, *arguments, functools.partial(_write_page, shared))


@with_shared_options
def benchmark(
    suite: Name = "quick",
    controllers: Any = (),
    *,
    baseline: Name | None = None,
    bound: bool = True,
    seed: int | None = None,
    **shared: Any,
) -> Results:
    """Run a suite. Arguments that are given replace the suite's own choices.

    The result has a `leaderboard`, and with a baseline also `regressions`.

    Args:
        suite: A built-in name or a TOML file.
        controllers: As for `compare`.
        baseline: A folder of earlier results, against which `regressions` are found.
        bound: Whether to compute the optima.
        seed: Run only this seed, in place of the suite's.
    """
    from nmpc_orc.studies import benchmark as suites

    arguments = suite, _several(controllers), seed, bound, baseline
    return _published(suites.benchmark, shared, *arguments, functools.partial(_write_page, shared))


@with_shared_options
def reproduce(*, log: Name | None = None, **shared: Any) -> Results:
    """Compute the paper's results, and test each of its claims. The result lists them in `claims`.

    Args:
        log: A real log in place of the synthetic drive cycle.
    """
    from nmpc_orc.studies.paper.run import reproduce_paper

    return _published(reproduce_paper, shared, log)


@with_shared_options
def inspect(
    log: Name,
    *,
    plot: Name | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **shared: Any,
) -> Inspection:
    """Read a log, and find its windows with enough heat. The result has `windows` and `document()`.

    Args:
        log: An exhaust log, a scenario file that reads one, or any file that `fit` takes.
        plot: A PNG file to draw its exhaust in. A table of steady points is not drawn.
        columns: As for `simulate`.
        units: As for `simulate`.
    """
    from nmpc_orc.report.charts.log import write_log_figure

    inspection = inspect_log(log, columns or {}, units or {}, Options(**shared))
    if plot is not None and inspection.log:
        write_log_figure(inspection, Path(plot))
    return inspection


@with_shared_options
def steady_state(
    mass_flow_kg_s: float,
    temperature_K: float,
    *,
    model: Model | None = None,
    vehicle_speed_m_s: float = USUAL_SURROUNDINGS.vehicle_speed_m_s,
    ambient_temperature_K: float | None = None,
    **shared: Any,
) -> SteadyState:
    """The steady state of greatest net power within the plant's limits.

    Its `state`, `inputs`, `exhaust` and `outputs` hold the signals by name, as in `point.outputs.superheat_K`.

    Args:
        mass_flow_kg_s: The exhaust's mass flow.
        temperature_K: The exhaust's temperature, where it reaches the bypass valve.
        model: Inside a controller, `context.model` or `observation.model`, in place of `plant`.
        vehicle_speed_m_s: The truck's speed. It matters only with a cooling system.
        ambient_temperature_K: The air's temperature, as a scenario would give it. Without it, the evaporator loses
            heat to that of the plant file, and a radiator has air of 298 K.
    """
    from nmpc_orc.studies.operating_point import operating_point

    return operating_point(
        mass_flow_kg_s, temperature_K, vehicle_speed_m_s, ambient_temperature_K, model, Options(**shared)
    )


def linearize(point: SteadyState, model: Model | None = None) -> "control.StateSpace":
    """The plant's linear model, for deviations from a steady state in the signals' own units. Needs `control`.

    Its inputs are the plant's, then the exhaust's and any surroundings. Every signal is labelled with its name.

    Args:
        point: From `steady_state`.
        model: Inside a controller, `context.model` or `observation.model`. By default it is the point's own.
    """
    from nmpc_orc.studies.linearization import labelled_state_space

    return labelled_state_space(point, model)


@with_shared_options
def simulate(
    log: Any,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **shared: Any,
) -> Results:
    """Apply a log's inputs to the plant in open loop. `to_pandas()` and `plot()` of the result show its response.

    Args:
        log: A file, a DataFrame or a dict of arrays, with time, exhaust, inputs and any measurements.
        columns: The column of each input or measurement that the log names otherwise: {"pressure_Pa": "p_evap"}.
        units: The unit of each that the log does not state: {"pressure_Pa": "bar"}.
    """
    from nmpc_orc.studies import open_loop

    return _published(open_loop.simulate, shared, log, columns or {}, units or {})


@with_shared_options
def fit(
    logs: Any,
    *,
    check: Any = None,
    free: str | Iterable[str] = (),
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **shared: Any,
) -> Results:
    """Fit the plant to a rig's measurements. The result's `fit` has the parameters, and names the plant file.

    Args:
        logs: One or a list: logs as for `simulate`, tables of steady points, or tables of a turbine alone.
        check: Logs of the same kind that are not fitted, to check the fit on.
        free: The parameters to fit, in place of the usual ones: ["wall_capacity_J_K"].
        columns: As for `simulate`.
        units: As for `simulate`.
    """
    from nmpc_orc.studies import fit as fitting

    sources = _list_of_logs(logs), _list_of_logs(check)
    return _published(fitting.fit, shared, *sources, _several(free), columns or {}, units or {})


@with_shared_options
def export_plant(out: Name, *, scenario: Name | None = None, overwrite: bool = False, **shared: Any) -> Path:
    """Write the plant's moving-boundary model as an FMU, for FMI 2 Model Exchange. Needs the `fmu` extra.

    Args:
        out: The file, whose name ends in .fmu.
        scenario: The FMU starts from the steady state at this one's beginning; by default the paper's.
        overwrite: Replace the file if it exists.
    """
    from nmpc_orc.studies import export_plant as exporting

    return exporting.export_plant(out, scenario, overwrite, Options(**shared))


@with_shared_options
def export_controller(
    controller: Name,
    out: Name,
    *,
    scenario: Name | None = None,
    seed: int | None = None,
    supervisor: bool = False,
    overwrite: bool = False,
    **shared: Any,
) -> Path:
    """Write a controller with its estimator as C99 and, with the `fmu` extra, as an FMU for Co-Simulation.

    Args:
        controller: A built-in controller, or a file that tunes one.
        out: The folder.
        scenario: It is made for this one's plant, sensors and actuators.
        seed: Gives it the model errors that `compare` samples with this seed, for a like-for-like score.
        supervisor: Add the supervisor, which warms the plant up, stands it by and restarts it.
        overwrite: Write into a folder that is not empty.
    """
    from nmpc_orc.studies import export_controller as exporting

    return exporting.export_controller(
        controller, out, scenario, seed, supervisor, overwrite, Options(**shared)
    )


def load(folder: Name) -> Results:
    """The results in `folder`, which a command has filled."""
    return Results.load(folder)


def write_report(folder: Name) -> Path:
    """Rebuild the report.html in `folder` from its result files, and export every table and figure beside it."""
    from nmpc_orc.report import page

    return page.write_report(Study.load(folder), export=True)


@with_shared_options
def make_env(
    scenario: Name = "power-limit",
    *,
    sample_time_s: float = 2.0,
    violation_penalty: float = 0.0,
    observations: str = "scaled",
    actions: str = "absolute",
    render_mode: str | None = None,
    **shared: Any,
) -> "OrcEnv":
    """The closed loop as a Gymnasium environment. Needs the `gym` extra.

    Args:
        scenario: A built-in name, a TOML file or an exhaust log.
        sample_time_s: How long each action is held.
        violation_penalty: The weight of violated constraints in the reward. With 0 they cost nothing.
        observations: scaled, or centred for values that vary by about 1 around 0.
        actions: absolute for each input's position in its range, or incremental for its rate of change.
        render_mode: None, or rgb_array to have `render` return a chart of the episode so far.
    """
    from nmpc_orc.loop.agent_interface import ActionScaling, AgentInterface, ObservationScaling, has_cooling
    from nmpc_orc.loop.environment import OrcEnv

    definitions = Definitions([scenario], [], Options(**shared))
    # A synthetic drive keeps its simulator, which would otherwise change from one episode's seed to the next.
    definitions.chooses_simulator = not definitions.files[0].synthetic
    interface = AgentInterface(
        sample_time_s,
        choice("observations", observations, ObservationScaling),
        choice("actions", actions, ActionScaling),
        has_cooling(definitions.models[0]),
        has_crankshaft=definitions.files[0].engine.coupling is Coupling.CRANKSHAFT,
    )
    return OrcEnv(definitions.case, interface, violation_penalty, render_mode)


def _list_of_logs(logs: Any) -> list[Any]:
    """Only a list or a tuple holds several logs. Any other iterable, such as a DataFrame, is a single one."""
    if logs is None:
        return []
    return list(logs) if isinstance(logs, list | tuple) else [logs]


def _several(value: Any) -> list[Any]:
    """Turn an argument that may be one item or several into a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _write_page(shared: dict[str, Any], study: Study) -> None:
    """Write the report, unless the results are in a temporary folder."""
    if shared.get("out") is not None:
        from nmpc_orc.report import page

        page.write_report(study, export=bool(study.claims))


def _published(command: Callable[..., Study], shared: dict[str, Any], *arguments: Any) -> Results:
    """Carry out a study, write its report, and return its results."""
    study = command(*arguments, Options(**shared))
    _write_page(shared, study)
    return Results(**{field.name: getattr(study, field.name) for field in dataclasses.fields(Study)})
