"""The volumetric expander's equations against CoolProp and limiting cases, and its plant files."""

import dataclasses

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from scipy.optimize import brentq, fsolve

import nmpc_orc
from nmpc_orc.plant.files import load_plant, plant_text
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator, cell_model

PISTON = load_plant("ethanol-piston")
EXHAUST = (0.28, 580.0)


def expander_by_coolprop(plant, pressure, enthalpy, speed_rpm):
    """Return flow and power. Unlike the model, this throttles and expands the real fluid."""
    machine, fluid, outlet = plant.expander, plant.fluid, plant.condenser.pressure_Pa
    swept = machine.swept_volume_m3 * speed_rpm / 60

    def density(at):
        return PropsSI("D", "P", at, "H", enthalpy, fluid)

    def flow(at):
        return swept * density(at) + machine.leakage_area_m2 * np.sqrt(density(at) * at)

    def drop(area, passed, at):
        return (passed / area) ** 2 / (2 * density(at)) if area else 0

    admitted = brentq(
        lambda p: pressure - drop(machine.inlet_area_m2, flow(p), pressure) - p, outlet, pressure
    )
    released = outlet + drop(machine.outlet_area_m2, flow(admitted), outlet)
    volume = machine.volume_ratio / density(admitted)
    entropy = PropsSI("S", "P", admitted, "H", enthalpy, fluid)
    end_enthalpy, end_pressure = (PropsSI(name, "D", 1 / volume, "S", entropy, fluid) for name in "HP")
    work = enthalpy - end_enthalpy + volume * (end_pressure - released)
    losses = 2 * np.pi * speed_rpm / 60 * machine.loss_torque_N_m + machine.loss_power_W
    return flow(admitted), machine.efficiency * swept * density(admitted) * work - losses


def cycle_by_coolprop(plant, exhaust, inputs):
    """Return the steady pressure, outlet temperature and net power, from three zones that are sized one by one."""
    fluid, tube, flow = plant.fluid, plant.evaporator, inputs.pump_flow_kg_s
    low = plant.condenser.pressure_Pa
    feed_K = PropsSI("T", "P", low, "Q", 0, fluid) - plant.condenser.subcooling_K
    feed, feed_entropy = (PropsSI(name, "P", low, "T", feed_K, fluid) for name in "HS")
    gas_flow = exhaust[0] * inputs.bypass_valve
    gas_W_K = gas_flow * tube.exhaust_heat_capacity_J_kg_K
    gas_conductance = (
        tube.exhaust_conductance_W_K
        * (gas_flow / tube.exhaust_reference_flow_kg_s) ** tube.exhaust_flow_exponent
    )

    def zone(gas_K, fluid_K, duty_W, conductance):
        def heat_from_gas(length):
            wall_K = fluid_K + duty_W / (conductance * length)
            given_W = gas_W_K * (gas_K - wall_K) * -np.expm1(-gas_conductance * length / gas_W_K)
            return given_W, tube.ambient_conductance_W_K * length * (wall_K - tube.ambient_temperature_K)

        length = brentq(lambda length: np.subtract(*heat_from_gas(length)) - duty_W, 1e-4, 5)
        return length, gas_K - heat_from_gas(length)[0] / gas_W_K

    def evaluate(pressure, outlet_K):
        head = (
            PropsSI("H", "P", pressure, "S", feed_entropy, fluid) - feed
        ) / plant.pump.isentropic_efficiency
        outlet = PropsSI("H", "P", pressure, "T", outlet_K, fluid)
        ends = [
            outlet,
            *(PropsSI("H", "P", pressure, "Q", quality, fluid) for quality in (1, 0)),
            feed + head,
        ]
        conductances = (
            tube.vapour_conductance_W_K,
            tube.two_phase_conductance_W_K,
            tube.liquid_conductance_W_K,
        )
        total, gas_K = 0, exhaust[1]
        for hot, cold, conductance in zip(ends, ends[1:], conductances, strict=False):
            mean_K = PropsSI("T", "P", pressure, "H", (hot + cold) / 2, fluid)
            length, gas_K = zone(gas_K, mean_K, flow * (hot - cold), conductance)
            total += length
        passed, power_W = expander_by_coolprop(plant, pressure, outlet, inputs.turbine_speed_rpm)
        return [total - 1, passed / flow - 1], power_W - flow * head / plant.pump.mechanical_efficiency

    def unknowns(x):
        return x[0] * 1e6, PropsSI("T", "P", x[0] * 1e6, "Q", 1, fluid) + np.exp(x[1])

    solution = unknowns(fsolve(lambda x: evaluate(*unknowns(x))[0], [1.3, 3], factor=0.1))
    residuals, net_W = evaluate(*solution)
    assert np.abs(residuals).max() < 1e-6
    return *solution, net_W


@pytest.mark.parametrize("exhaust", [(0.08, 560), (0.15, 570), (0.2814, 580.2), (0.3, 620), (0.4, 700)])
def test_steady_states_agree_with_a_separate_calculation(exhaust):
    point = nmpc_orc.steady_state(*exhaust, plant="ethanol-piston")
    pressure_Pa, outlet_K, net_W = cycle_by_coolprop(PISTON, exhaust, point.inputs)
    assert point.outputs.pressure_Pa == pytest.approx(pressure_Pa, rel=2e-3)
    assert point.outputs.outlet_temperature_K == pytest.approx(outlet_K, abs=0.5)
    assert point.outputs.net_power_W == pytest.approx(net_W, rel=2e-3)


def outputs_at(model, pressure_Pa, excess_J_kg, speed_rpm):
    state = model.state_with(
        pressure_Pa=pressure_Pa, excess_enthalpy_J_kg=excess_J_kg, liquid_length=0.4, vapour_length=0.1
    )
    return model.evaluate(state, model.input_range[1]._replace(turbine_speed_rpm=speed_rpm), EXHAUST).outputs


@pytest.mark.parametrize(
    ("plant", "pressures_Pa", "tolerance"),
    [
        (PISTON, (6e5, 13e5, 30e5), 3e-3),
        # The ports throttle an ideal gas in the model, and the real one in this test.
        (load_plant("r245fa-scroll"), (7e5, 10e5), 0.03),
    ],
)
def test_flow_and_power_agree_with_coolprop(plant, pressures_Pa, tolerance):
    model = Model.of(plant)
    for pressure_Pa in pressures_Pa:
        for share, speed_rpm in (0.05, 1000), (0.3, 3500):
            outputs = outputs_at(
                model, pressure_Pa, share * model.fluid.range.max_excess_enthalpy_J_kg, speed_rpm
            )
            enthalpy = PropsSI("H", "P", pressure_Pa, "T", outputs.outlet_temperature_K, plant.fluid)
            expected = expander_by_coolprop(plant, pressure_Pa, enthalpy, speed_rpm)
            assert (outputs.outlet_flow_kg_s, outputs.turbine_power_W) == pytest.approx(
                expected, rel=tolerance
            )


def test_a_lossless_expander_is_isentropic_at_its_own_pressure_ratio_and_worse_elsewhere():
    lossless = {"leakage_area_m2": 0, "efficiency": 1, "loss_torque_N_m": 0}
    model = Model.of(
        load_plant("ethanol-piston", {f"expander.{key}": value for key, value in lossless.items()})
    )
    efficiencies = []
    for pressure_Pa in np.geomspace(5e5, 20e5, 15):
        outputs = outputs_at(model, pressure_Pa, 6e4, 2000)
        isentropic_W = outputs.outlet_flow_kg_s * Isobar(model.fluid, pressure_Pa).isentropic_drop(6e4)
        efficiencies.append(outputs.turbine_power_W / isentropic_W)
    assert max(efficiencies) == pytest.approx(1, abs=3e-3)
    assert max(efficiencies[0], efficiencies[-1]) < 0.95


@pytest.mark.parametrize("name", ["ethanol-piston", "r245fa-scroll"])
def test_speed_for_inverts_the_flow(name):
    machine = load_plant(name).machine
    for speed_rpm in 500, 5000:
        assert machine.speed_for(machine.flow(9e5, 30, speed_rpm), 9e5, 30) == pytest.approx(speed_rpm)


def test_a_disengaged_expander_passes_only_the_flow_of_its_bypass():
    model = cell_model(PISTON, cells=3)
    cells = {
        name: 1.0e6 if "enthalpy" in name else 400.0 for name in model.layout.State._fields if "cell" in name
    }

    def outputs(is_engaged, speed_rpm):
        state = model.state_with(pressure_Pa=1e6, turbine_engaged=is_engaged, **cells)
        return model.evaluate(
            state, model.input_range[1]._replace(turbine_speed_rpm=speed_rpm), EXHAUST
        ).outputs

    slow, fast = outputs(0, 500), outputs(0, 3000)
    density = PropsSI("D", "P", 1e6, "T", slow.outlet_temperature_K, "Ethanol")
    through_orifice = PISTON.expander.bypass_area_m2 * np.sqrt(density * 1e6)
    assert slow.outlet_flow_kg_s == fast.outlet_flow_kg_s == pytest.approx(through_orifice, rel=2e-3)
    assert slow.turbine_power_W == fast.turbine_power_W == 0
    assert outputs(1, 500).outlet_flow_kg_s < through_orifice < outputs(1, 3000).outlet_flow_kg_s


@pytest.mark.parametrize("area_m2", [5e-7, 5e-5])
def test_a_bypass_with_which_the_plant_could_not_start_is_refused(area_m2):
    model = Model.of(load_plant("ethanol-piston", {"expander.bypass_area_m2": area_m2}))
    with pytest.raises(nmpc_orc.InputError, match=r"bypass_area_m2.* about 4\.\de-06"):
        FiniteVolumeSimulator(model)


def test_the_linear_model_has_the_flow_that_a_revolution_sweeps():
    pytest.importorskip("control")
    point = nmpc_orc.steady_state(*EXHAUST, plant="ethanol-piston")
    system = nmpc_orc.linearize(point)
    flow_per_rpm = system.D[system.output_index["outlet_flow_kg_s"], system.input_index["turbine_speed_rpm"]]
    density = PropsSI("D", "P", point.outputs.pressure_Pa, "T", point.outputs.outlet_temperature_K, "Ethanol")
    assert flow_per_rpm == pytest.approx(PISTON.expander.swept_volume_m3 * density / 60, rel=2e-3)


def test_signals_keep_their_names_and_labels_say_expander():
    turbine, expander = (Model.of(load_plant(name)).layout for name in ("ethanol", "ethanol-piston"))
    assert (turbine.Inputs._fields, turbine.Outputs._fields) == (
        expander.Inputs._fields,
        expander.Outputs._fields,
    )
    labels = [signal.label for signal in (*expander.inputs, *expander.outputs)]
    assert {"Expander speed", "Expander power"} <= set(labels) and not any(
        "urbine" in label for label in labels
    )


def test_a_file_replaces_the_machine_that_it_inherits(tmp_path):
    path = tmp_path / "plant.toml"
    turbine = plant_text("ethanol", {}).split("[turbine]")[1].split("\n[")[0]
    path.write_text(f'extends = "ethanol-piston"\n[turbine]{turbine}')
    assert (load_plant(path).turbine, load_plant(path).expander) == (load_plant().turbine, None)
    for reference in "ethanol-piston", PISTON:
        path.write_text(plant_text(reference, {"name": "copy"}))
        assert load_plant(path) == dataclasses.replace(PISTON, name="copy")


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ('extends = "ethanol"\n[expander]\nvolume_ratio = 5', {}, "expander.swept_volume_m3' is missing"),
        (
            'extends = "ethanol-piston"\n[expander]\nvolume_ratio = 0.5',
            {},
            "expander.volume_ratio should be greater",
        ),
        ('extends = "ethanol-piston"\n[expander]\n[turbine]', {}, r"both a \[turbine\] and an \[expander\]"),
        ('extends = "ethanol-piston"', {"turbine.nozzle_area_m2": 1e-5}, r"has no \[turbine\]"),
        ('extends = "ethanol"', {"expander.volume_ratio": 5}, r"has no \[expander\]"),
    ],
)
def test_mistakes_in_the_machine_are_named(tmp_path, text, overrides, message):
    (path := tmp_path / "plant.toml").write_text(text)
    with pytest.raises(nmpc_orc.InputError, match=message):
        load_plant(path, overrides)
