import numpy as np
import pytest

import nmpc_orc
from nmpc_orc.report.charts.cycle import cycles
from nmpc_orc.report.charts.scenes import chosen_scenes
from nmpc_orc.scenarios.synthetic import SyntheticDrive, synthetic_exhaust
from nmpc_orc.studies.benchmark import SUITES, Suite
from nmpc_orc.support.definitions import builtin_names, locate, read_toml, validate

SUITE = """
scenarios = ["steady"]
controllers = ["pi"]
plants = ["ethanol", "water"]
set.duration_s = 20
"""


@pytest.fixture
def suite(tmp_path):
    (path := tmp_path / "suite.toml").write_text(SUITE)
    return path


def test_each_plant_has_its_own_runs_bound_and_figures(suite, tmp_path):
    results = nmpc_orc.benchmark(suite, out=tmp_path / "both", jobs=1)
    alone = nmpc_orc.benchmark(suite, plant="water", jobs=1)
    assert [run.scenario for run in results.runs] == ["steady with ethanol", "steady with water"]
    [run] = alone.runs
    assert (run.scenario, run.fraction_of_bound) == ("steady", results.runs[1].fraction_of_bound)
    page = (tmp_path / "both" / "report.html").read_text("utf-8")
    assert "<dt>Plant</dt> <dd>ethanol and water</dd>" in page
    scenes = chosen_scenes(results)
    assert [chart.caption.split(",")[0] for scene in scenes for chart in cycles(scene)] == [
        "Ethanol",
        "Water",
    ]
    again = nmpc_orc.benchmark(suite, baseline=tmp_path / "both", jobs=1)
    assert again.regressions == [] and not again.notes


def test_plant_and_plants_together_are_refused(suite):
    suite.write_text(SUITE + 'plant = "ethanol"')
    with pytest.raises(nmpc_orc.InputError, match="either plant or plants"):
        nmpc_orc.benchmark(suite)


def test_the_hard_suite_has_every_built_in_fluid_with_its_turbine():
    path = locate(SUITES, "hard")
    others = {"ethanol-cooled", "ethanol-piston", "r245fa-scroll"}
    assert set(validate(Suite, read_toml(path), path).plants) == set(builtin_names("plant")) - others


def test_gear_shifts_come_at_their_rate_and_leave_the_rest_of_the_drive():
    plain, shifted = (
        synthetic_exhaust(SyntheticDrive(gear_shifts_per_minute=rate), 12_000, 0)[1] for rate in (0, 2)
    )
    left = shifted.mass_flow_kg_s / plain.mass_flow_kg_s
    assert np.all((left == 1) | ((left > 0.3) & (left < 0.6)))
    assert np.count_nonzero(np.diff(left) < -0.1) == pytest.approx(400, rel=0.1)
    assert np.array_equal(shifted.temperature_K, plain.temperature_K)
