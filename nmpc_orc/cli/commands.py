"""The commands. Each is one call of the Python API, which is imported only when a command runs."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import nmpc_orc
from nmpc_orc.cli import printing
from nmpc_orc.cli.options import Json, numbers, pairs, value_lists, with_shared_flags
from nmpc_orc.support.files import NewFolderIn, safe_name

if TYPE_CHECKING:
    from nmpc_orc.report.results import Results

RESULTS = "results"
"""The folder in which each study gets a new folder, unless the user names one."""

app = typer.Typer(
    help="Score closed-loop controllers of a truck's organic Rankine cycle against the foresight optimum.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SCENARIO = "A built-in name, a TOML file or an exhaust log."
_CONTROLLER = "A built-in name, a TOML file, file.py:Class or an FMU."
Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO, show_default=False)]
Controllers = Annotated[
    list[str] | None,
    typer.Option("--controller", "-c", metavar="NAME", help=f"{_CONTROLLER} Repeat it for more."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="SIGNAL=COLUMN", help="The column of an input or a measurement, or none."),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SIGNAL=UNIT",
        help="The unit of such a column, as in pressure_Pa=barg or fan_speed=rpm/3000. "
        "bypass_valve=inverted turns the valve round.",
    ),
]
NoBound = Annotated[bool, typer.Option("--no-bound", help="Skip the foresight optimum.")]
Seed = Annotated[
    int, typer.Option(metavar="N", help="The random seed of synthetic drives, noise and mismatch.")
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"nmpc-orc {version('nmpc-orc')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command("list")
def list_definitions(as_json: Json = False) -> None:
    """List the built-in scenarios, controllers, plants and suites."""
    (printing.print_json if as_json else printing.print_catalogue)(nmpc_orc.catalogue())


@app.command()
@with_shared_flags
def compare(
    shared: dict[str, Any],
    scenario: Scenario,
    controllers: Controllers = None,
    horizon: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The horizon of every controller that has one.")
    ] = None,
    no_bound: NoBound = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run controllers on a scenario and rank them; by default msh, fsh, economic and pi."""
    chosen: dict[str, Any] = {"controllers": controllers} if controllers else {}
    results = nmpc_orc.compare(
        scenario,
        horizon_s=horizon,
        bound=not no_bound,
        seed=seed,
        **chosen,
        **_study_keywords(shared, as_json),
    )
    _finish(results, as_json)


@app.command()
@with_shared_flags
def optimize(
    shared: dict[str, Any],
    scenario: Scenario,
    policy: Annotated[str, typer.Option(metavar="NAME", help="fsh, msh, msh-two-step or msh-band.")] = "fsh",
    sample_time: Annotated[float, typer.Option(metavar="SECONDS", help="How long each input is held.")] = 2.0,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Solve a scenario with perfect foresight."""
    _finish(
        nmpc_orc.optimize(
            scenario, policy, sample_time_s=sample_time, seed=seed, **_study_keywords(shared, as_json)
        ),
        as_json,
    )


@app.command()
@with_shared_flags
def tune(
    shared: dict[str, Any],
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help=_SCENARIO, show_default=False)
    ],
    controller: Annotated[str, typer.Option("--controller", "-c", metavar="NAME", help=_CONTROLLER)],
    horizon: Annotated[
        list[str] | None, typer.Option(metavar="10,20,40", help="Horizons to try, in seconds.")
    ] = None,
    sample_time: Annotated[
        list[str] | None, typer.Option(metavar="1,2,4", help="Sample times to try, in seconds.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=1,2,5", help="Values to try of any parameter. Repeat it for more parameters."
        ),
    ] = None,
    trials: Annotated[int | None, typer.Option(metavar="N", help="Search weights and back-off too.")] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of the bound to give up for a cheaper setting.")
    ] = 1e-3,
    step_budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="A ceiling on the p99 step time.")
    ] = None,
    check: Annotated[
        str | None,
        typer.Option(metavar="SCENARIO", help="The recommended setting must be feasible here too."),
    ] = None,
    no_bound: NoBound = False,
    seed: Annotated[
        list[str] | None, typer.Option(metavar="0,1,2", help="One seed or several; 0 by default.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Try settings of a controller, recommend the cheapest that does the job, and write its file."""
    results = nmpc_orc.tune(
        scenarios,
        controller,
        horizons_s=numbers(horizon, "horizons_s"),
        sample_times_s=numbers(sample_time, "sample_times_s"),
        sweep=value_lists(sweep, "sweep"),
        trials=trials,
        tolerance=tolerance,
        step_budget_s=step_budget,
        check=check,
        bound=not no_bound,
        seeds=numbers(seed, "seeds", int) or [0],
        **_study_keywords(shared, as_json),
    )
    _finish(results, as_json)


@app.command()
@with_shared_flags
def benchmark(
    shared: dict[str, Any],
    suite: Annotated[str, typer.Argument(metavar="SUITE", help="A built-in name or a TOML file.")] = "quick",
    controllers: Controllers = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="DIR", help="Earlier results; a regression exits with 1.")
    ] = None,
    no_bound: NoBound = False,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Run only this seed.")] = None,
    as_json: Json = False,
) -> None:
    """Run a suite and give a leaderboard. Options replace the suite's own choices."""
    results = nmpc_orc.benchmark(
        suite,
        controllers or (),
        baseline=baseline,
        bound=not no_bound,
        seed=seed,
        **_study_keywords(shared, as_json),
    )
    _finish(results, as_json)


@app.command()
@with_shared_flags
def reproduce(
    shared: dict[str, Any],
    log: Annotated[str | None, typer.Option(metavar="FILE", help="A real log for the drive cycle.")] = None,
    as_json: Json = False,
) -> None:
    """Compute the results of Vaupel et al. (2020) afresh, and test each claim."""
    _finish(nmpc_orc.reproduce(log=log, **_study_keywords(shared, as_json)), as_json)


@app.command()
@with_shared_flags
def simulate(
    shared: dict[str, Any],
    log: Annotated[
        str, typer.Argument(metavar="LOG", help="A log of exhaust and inputs.", show_default=False)
    ],
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Apply a log's inputs to the plant in open loop, and compare with what the log measured."""
    columns, units = pairs(column, "columns"), pairs(unit, "units")
    _finish(nmpc_orc.simulate(log, columns=columns, units=units, **_study_keywords(shared, as_json)), as_json)


@app.command()
@with_shared_flags
def fit(
    shared: dict[str, Any],
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...",
            help="A rig's logs, steady points, or a turbine's or expander's.",
            show_default=False,
        ),
    ],
    check: Annotated[
        list[str] | None, typer.Option(metavar="LOG", help="Another log, to check the fit on.")
    ] = None,
    free: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="A parameter to fit, in place of the usual ones.")
    ] = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Fit the plant to a rig's measurements, and write fitted.toml, which --plant takes."""
    reading = {"columns": pairs(column, "columns"), "units": pairs(unit, "units")}
    keys = [key.strip() for text in free or () for key in text.split(",")]
    _finish(
        nmpc_orc.fit(logs, check=check, free=keys, **reading, **_study_keywords(shared, as_json)), as_json
    )


export = typer.Typer(help="Write files for other tools.", no_args_is_help=True)
app.add_typer(export, name="export")


@export.command("plant")
@with_shared_flags
def export_plant(
    shared: dict[str, Any],
    out: Annotated[str, typer.Option(metavar="FILE.fmu", help="The file to write.", show_default=False)],
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="It starts from the steady state at this one's beginning."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write the plant's moving-boundary model as an FMU, with its C source."""
    _exported("FMU", lambda: nmpc_orc.export_plant(out, scenario=scenario, overwrite=overwrite, **shared))


@export.command("controller")
@with_shared_flags
def export_controller(
    shared: dict[str, Any],
    controller: Annotated[
        str,
        typer.Option(
            "--controller", "-c", metavar="NAME|FILE", help="A built-in controller, or a file that tunes one."
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder to write.", show_default=False)],
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="It is made for this one's plant, sensors and actuators."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="Give it the model errors that compare samples with this seed.")
    ] = None,
    supervisor: Annotated[
        bool, typer.Option("--supervisor", help="Add the supervisor, for warm-up, stand-by and restart.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Write into a folder that is not empty.")
    ] = False,
) -> None:
    """Write a controller with its estimator as C99, and as an FMU."""
    own: dict[str, Any] = {
        "scenario": scenario,
        "seed": seed,
        "supervisor": supervisor,
        "overwrite": overwrite,
    }
    _exported("Controller", lambda: nmpc_orc.export_controller(controller, out, **own | shared))


def _exported(what: str, write: Callable[[], Path]) -> None:
    """Carry out an export, and print its warnings as notes, followed by the path that it wrote."""
    with warnings.catch_warnings(record=True) as remarks:
        path = write()
    printing.print_lines([*(f"Note: {remark.message}" for remark in remarks), f"{what}: {path}"])


@app.command()
def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A result folder.", show_default=False)],
    as_json: Json = False,
) -> None:
    """Rebuild a folder's report, and export its tables and figures."""
    page = nmpc_orc.write_report(folder)
    if as_json:
        typer.echo((page.parent / "results.json").read_bytes(), nl=False)
    else:
        printing.print_lines([f"Report: {page}", f"Tables and figures: {page.parent / 'export'}"])


@app.command()
@with_shared_flags
def inspect(
    shared: dict[str, Any],
    log: Annotated[
        str, typer.Argument(metavar="LOG", help="An exhaust log, or a file for fit.", show_default=False)
    ],
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The folder for the plot; ./results unless --json is given."),
    ] = None,
    column: Columns = None,
    unit: Units = None,
    as_json: Json = False,
) -> None:
    """Show what is read from a log and what is assumed, plot it, and list its windows with enough heat."""
    plot = (
        None if as_json and out is None else Path(out or RESULTS) / f"inspect-{safe_name(Path(log).stem)}.png"
    )
    inspection = nmpc_orc.inspect(
        log, plot=plot, columns=pairs(column, "columns"), units=pairs(unit, "units"), **shared
    )
    if as_json:
        printing.print_json(inspection.document())
    else:
        printing.print_inspection(inspection)
        printing.print_lines([f"Plot: {plot}"] if inspection.log else [])


def _study_keywords(shared: dict[str, Any], as_json: bool) -> dict[str, Any]:
    """The shared keywords, with the command line's defaults: a new result folder, and progress on stderr."""
    from nmpc_orc.cli.progress import CommandProgress

    return {"out": NewFolderIn(RESULTS), "progress": CommandProgress(as_json)} | shared


def _finish(results: "Results", as_json: bool) -> None:
    """Print the results. Exit with status 1 if a computation failed or a benchmark regressed."""
    if as_json:
        printing.print_json(results.document())
    else:
        printing.print_results(results)
    if not results.complete or results.regressions:
        raise typer.Exit(1)
