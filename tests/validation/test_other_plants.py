import tomllib

import pytest
from CoolProp.CoolProp import PropsSI

from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.support.definitions import builtin_folder, builtin_names
from nmpc_orc.support.errors import InputError

ETHANOL = load_plant()
WALL_J_K = ETHANOL.evaporator.wall_capacity_J_K
EXTENSIVE = {
    "evaporator": (
        "fluid_volume_m3", "wall_capacity_J_K", "liquid_conductance_W_K", "two_phase_conductance_W_K",
        "vapour_conductance_W_K", "exhaust_conductance_W_K", "exhaust_reference_flow_kg_s", "ambient_conductance_W_K",
    ),
    "turbine": ("nozzle_area_m2", "design_torque_N_m"),
    "limits": ("min_pump_flow_kg_s", "max_pump_flow_kg_s"),
}  # fmt: skip
TWICE_THE_SIZE = {
    f"{section}.{name}": 2 * getattr(getattr(ETHANOL, section), name)
    for section, names in EXTENSIVE.items()
    for name in names
} | {"exhaust.mass_flow_kg_s": 2 * 0.2814}
PLANTS = {
    "half the wall": {"overrides": {"wall_capacity_J_K": WALL_J_K / 2}},
    "twice the wall": {"overrides": {"wall_capacity_J_K": WALL_J_K * 2}},
    "twice the size": {"overrides": TWICE_THE_SIZE},
    "cyclopentane": {"plant": "cyclopentane"},
    "r1233zd": {"plant": "r1233zd"},
}


@pytest.mark.parametrize("controller", ["msh", "fsh", "economic", "pi"])
@pytest.mark.parametrize("plant", PLANTS)
def test_controllers_run_unchanged(case_of, run_here, short_limit, plant, controller):
    case = case_of(short_limit, **PLANTS[plant])
    run, _ = run_here(case, controller)
    assert (run.status, run.feasible, run.solver_failures) == ("completed", True, 0), run.message
    # The limit takes 15 % for 30 of the 80 s.
    assert 0.85 < run.net_power_W / case.start.outputs.net_power_W < 1


@pytest.mark.parametrize("controller", ["fsh", "pi"])
def test_twice_the_size_earns_twice_the_power(case_of, run_here, short_limit, controller):
    usual, doubled = (
        run_here(case_of(short_limit, overrides=size), controller)[0] for size in ({}, TWICE_THE_SIZE)
    )
    assert doubled.net_power_W == pytest.approx(2 * usual.net_power_W, rel=1e-3)


def test_another_fluid_needs_only_a_plant_file(case_of, run_here, short_limit, tmp_path):
    (path := tmp_path / "acetone.toml").write_text('extends = "cyclopentane"\nfluid = "Acetone"\n')
    run, trajectory = run_here(case_of(short_limit, plant=path), "pi")
    assert run.feasible
    boiling_K = PropsSI("T", "P", trajectory["pressure_Pa"][-1], "Q", 1, "Acetone")
    assert trajectory["outlet_temperature_K"][-1] - trajectory["superheat_K"][-1] == pytest.approx(
        boiling_K, abs=0.1
    )


@pytest.mark.parametrize(
    ("plant", "key", "value", "reason"),
    [
        ("cyclopentane", "limits.max_outlet_temperature_K", 560, "beyond Cyclopentane's equation of state"),
        ("r1233zd", "limits.max_outlet_temperature_K", 523, r"beyond R1233zd\(E\)'s equation of state"),
        ("cyclopentane", "limits.max_pressure_Pa", 40e5, "critical pressure"),
        ("ethanol", "limits.max_pressure_Pa", 70e5, "critical pressure"),
    ],
)
def test_limits_that_the_fluid_cannot_meet_are_refused_by_name(plant, key, value, reason):
    with pytest.raises(InputError, match=f"{key} .*{reason}"):
        Model.of(load_plant(plant, {key: value}))


@pytest.mark.parametrize(
    "name", sorted(set(builtin_names("plant")) - {"ethanol", "ethanol-cooled", "ethanol-piston"})
)
def test_other_plants_inherit_no_origin_that_is_true_of_ethanol_only(name):
    own, ethanol = (
        tomllib.loads((builtin_folder("plant") / f"{plant}.toml").read_text()) for plant in (name, "ethanol")
    )
    for section, entries in ethanol.items():
        if section == "turbine" and "expander" in own:
            continue
        for key, entry in entries.items() if isinstance(entries, dict) else ():
            stated = own.get(section, {}).get(key, entry)
            assert stated["unit"] and stated["origin"] in ("assumed", "sized"), f"{section}.{key}"
