import tomllib

import numpy as np
import pytest

from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.plant.files import load_plant, unit_of
from nmpc_orc.scenarios.conditions import IDEAL, REALISTIC
from nmpc_orc.scenarios.files import build_scenario, read_scenario_file
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.definitions import builtin_names, locate
from nmpc_orc.support.errors import InputError

READERS = {"plant": load_plant, "controllers": load_controller, "scenarios": read_scenario_file}
BUILT_IN = [(kind, name) for kind in READERS for name in builtin_names(kind)]


@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_copy_saved_on_windows_reads_like_the_original(tmp_path, kind, name, encoding, line_end):
    text = "# 250 °C\n" + locate(kind, name).read_text()
    (copy := tmp_path / f"{name}.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert READERS[kind](copy) == READERS[kind](name)


@pytest.mark.parametrize("name", builtin_names("plant"))
def test_every_plant_parameter_states_unit_and_origin(name):
    sections = [
        table
        for table in tomllib.loads(locate("plant", name).read_text()).values()
        if isinstance(table, dict)
    ]
    for key, entry in (item for section in sections for item in section.items()):
        assert entry["unit"] == unit_of(key)
        assert entry["origin"] in ("paper", "scaled", "fitted", "assumed", "sized")


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (
            "plant",
            'extends = "ethanol"\n[evaporator]\nwall_capacty_J_K = 1',
            "Did you mean 'wall_capacity_J_K'",
        ),
        (
            "plant",
            'extends = "ethanol"\n[limits]\nmax_pressure_Pa = {value = 25, unit = "bar"}',
            "Convert it to 'Pa'",
        ),
        ("plant", 'extends = "ethanol"\n[limits]\nmax_pressure_Pa = 25', "must be below max_pressure_Pa"),
        ("plant", 'extends = "ethanol"\n[pump]\nisentropic_efficiency = 90', "less than or equal to 1"),
        ("plant", 'extends = "ethanol"\n[evaporator]\nwall_capacity_J_K = nan', "wall_capacity_J_K"),
        ("plant", 'fluid = "Water"', "'evaporator' is missing"),
        ("plant", 'extends = "mine.toml"', "extends itself"),
        ("scenarios", 'extends = "steady"\nduration = 5', "Did you mean 'duration_s'"),
        ("scenarios", 'extends = "steady"\nduration_s = 1e9', "duration_s should be less than"),
        ("scenarios", 'extends = "steady"\nduration_s = true', "duration_s should be a valid number"),
        ("scenarios", 'extends = "steady"\n[exhaust]\ntemperature_K = [500, 600]', "one for each"),
        (
            "scenarios",
            'extends = "steady"\n[[power_limits]]\nstart_s = 9\nend_s = 5\npower_W = 1',
            r"limits\[1\]: end_s",
        ),
        (
            "scenarios",
            'extends = "steady"\n[[power_limits]]\nstart_s = 1\nend_s = 5\npower = 1',
            "mean 'power_W'",
        ),
        ("scenarios", "duration_s = 5", "exactly one of"),
        ("scenarios", "duration_s = = 5", "line 1"),
        (
            "controllers",
            'extends = "fsh"\n[parameters]\nhorizon_s = -3',
            "horizon_s should be greater than 0",
        ),
        ("controllers", 'extends = "fsh"\n[parameters]\nbackoff_K = 3', "Did you mean 'back_off_K'"),
        ("controllers", 'extends = "fsh"\nhorizon_s = 20', r"Move it into the table \[parameters\]"),
        ("controllers", 'type = "econmic"', "Did you mean 'economic'"),
    ],
)
def test_a_faulty_file_is_refused_by_name_and_key(tmp_path, kind, text, message):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        READERS[kind](path)
    assert "mine.toml" in str(refusal.value)


def test_relative_paths_resolve_beside_the_file_and_flags_win_over_it(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "a.csv").write_text(
        "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K\n" + "".join(f"{t},0.2,600\n" for t in range(30))
    )
    (tmp_path / "base.toml").write_text("[log]\nfile = 'logs\\a.csv'\nflow_scale = 2\nend_s = 20")
    (tmp_path / "logs" / "mine.toml").write_text('extends = "../base.toml"')
    scenario = build_scenario(read_scenario_file(tmp_path / "logs" / "mine.toml", log_options={"end_s": 10}))
    assert (scenario.name, scenario.duration_s, scenario.mass_flow_kg_s[0]) == ("mine", 10, 0.4)


def test_set_reaches_plant_scenario_and_controllers():
    values = {
        "wall_capacity_J_K": 3e4,
        "plant.pump.isentropic_efficiency": 0.8,
        "power_limits.1.end_s": 300,
        "back_off_K": 4,
        "fsh.horizon_s": 20,
    }
    found = Definitions(["power-limit"], ["fsh", "msh", "pi"], Options(overrides=values))
    assert (found.plants[0].evaporator.wall_capacity_J_K, found.plants[0].pump.isentropic_efficiency) == (
        3e4,
        0.8,
    )
    assert found.files[0].power_limits[0].end_s == 300
    assert [(c.parameters["back_off_K"], c.parameters.get("horizon_s")) for c in found.controllers] == [
        (4, 20),
        (4, 30),
        (4, None),
    ]


def test_each_realistic_part_can_be_set_alone():
    conditions = read_scenario_file("steady", {"conditions.sensors": True}).conditions
    assert (conditions.sensors, conditions.actuators) == (REALISTIC.sensors, IDEAL.actuators)


def test_the_high_flow_case_has_the_base_cases_limit_in_watts(case_of):
    base, high = (case_of(name) for name in ("power-limit", "power-limit-high-flow"))
    assert high.scenario.power_limits == base.scenario.power_limits
    assert high.start.outputs.net_power_W > 1.03 * base.start.outputs.net_power_W


def test_the_synthetic_drive_is_seeded_and_has_the_real_logs_statistics(real_logs):
    def statistics(drive):
        signals = drive.mass_flow_kg_s, drive.temperature_K
        return [
            measure(signal) for signal in signals for measure in (np.mean, np.std, lambda x: np.diff(x).std())
        ]

    file = read_scenario_file("motorway")
    drives = [build_scenario(file, seed) for seed in (0, 0, *range(1, 20))]
    assert drives[0].synthetic and np.array_equal(drives[0].mass_flow_kg_s, drives[1].mass_flow_kg_s)
    assert not np.allclose(drives[0].mass_flow_kg_s, drives[2].mass_flow_kg_s)
    real = statistics(build_scenario(read_scenario_file(real_logs / "whtc-motorway.csv")))
    assert np.mean(list(map(statistics, drives)), axis=0) == pytest.approx(real, rel=0.2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('description = "表示"\nextends = "steady"'.encode("cp932"), "encoding is not UTF-8"),
        ('extends =\u00a0"steady"'.encode(), "U\\+00A0, no-break space"),
        ('extends\u200b = "steady"'.encode("utf-16"), "U\\+200B, zero width space"),
        ("extends = \u201csteady\u201d".encode(), "left double quotation mark"),
    ],
)
def test_a_cause_that_an_editor_hides_is_named(tmp_path, content, cause):
    (path := tmp_path / "scenario.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_scenario_file(path)
