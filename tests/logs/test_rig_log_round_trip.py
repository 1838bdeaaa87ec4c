"""A clean rig log, saved again at random. It gives the clean result or a refusal that names the cause."""

import contextlib

import numpy as np
import pandas
import pytest

import nmpc_orc
from nmpc_orc.support.errors import InputError

ATMOSPHERE_BAR = 1.01325
FLOWS = {"kg/h": (1, 0), "g/s": (1 / 3.6, 0), "kg/s": (1 / 3600, 0), "lb/min": (1 / 27.2155422, 0)}
TEMPERATURES = {"°C": (1, 0), "degC": (1, 0), "K": (1, 273.15), "°F": (1.8, 32)}
ABSOLUTE = {"bar": (1, 0), "bar(a)": (1, 0), "kPa": (100, 0), "MPa": (0.1, 0), "psia": (14.503774, 0)}
GAUGE = {"barg": 1, "bar(g)": 1, "bar rel": 1, "kPaG": 100, "psig": 14.503774, "mbar g": 1e3}
FORMS = {
    "Exhaust mass flow [kg/h]": (["Exhaust mass flow", "mdot_exh", "Abgasmassenstrom"], FLOWS),
    "Exhaust temperature [°C]": (["Exhaust temperature", "T_exh_in", "T post SCR", "EGT"], TEMPERATURES),
    "Pump flow [kg/h]": (["Pump flow", "m_wf", "Ethanol mass flow", "Pumpenmassenstrom", "FT101"], FLOWS),
    "Turbine speed [rpm]": (
        ["Turbine speed", "n_turb", "Expander speed", "Turbinendrehzahl"],
        {"rpm": (1, 0), "1/min": (1, 0), "krpm": (1e-3, 0), "Hz": (1 / 60, 0), "rad/s": (np.pi / 30, 0)},
    ),
    "Bypass valve [%]": (["Bypass valve", "Bypass position", "Exhaust flap"], {"%": (1, 0), "-": (0.01, 0)}),
    "Pressure [bar]": (
        ["Pressure", "Evaporator pressure", "p_HP", "Turbine inlet pressure", "PT201", "Gizmo"],
        ABSOLUTE | {unit: (factor, -factor * ATMOSPHERE_BAR) for unit, factor in GAUGE.items()},
    ),
    "Outlet temperature [°C]": (
        ["Outlet temperature", "T_evap_out", "Steam temp", "Turbine inlet temperature", "TC7", "T_evap"],
        TEMPERATURES,
    ),
    "Turbine power [kW]": (
        ["Turbine power", "P_el", "Generator power", "Power"],
        {"kW": (1, 0), "W": (1e3, 0)},
    ),
}
"""For each clean column, its other names, and its other units with their factors and offsets."""
OTHERS = {
    "Barometer [mbar]": 1013.25,
    "Oil pressure [bar]": 4.5,
    "Condenser pressure [bar]": 1.1,
    "Turbine outlet temperature [°C]": 125,
    "Exhaust valve actuator temp [°C]": 70,
    "Engine speed [rpm]": 1300,
    "Pump power [kW]": 0.4,
    "Coolant flow [kg/h]": 150,
}
CODES = [-9999, -999, 99999, 65535, -32768, 1e30, "", "#N/A", "OVER"]
RIG = {"nozzle_area_m2": 7e-6, "exhaust_conductance_W_K": 390}


def saved_again(rows, rng):
    """Return the rows with other names, units, offsets, codes and gaps, and the times that were spoilt by column."""
    saved = {"Time [s]": rows["Time [s]"]}
    spoilt = {}
    for clean, (names, units) in FORMS.items():
        unit = rng.choice(list(units))
        values = rows[clean].copy()
        if clean.startswith("Bypass"):
            values += rng.choice([0, 0.3, 2])
        values = (values * units[unit][0] + units[unit][1]).astype(object)
        name = rng.choice(["{} [{}]", "{} ({})"]).format(rng.choice(names), unit)
        if rng.random() < 0.3:
            first = rng.integers(3, 70)
            spoilt[name] = np.arange(first, first + rng.choice([1, 3, 5, 40], p=[0.3, 0.3, 0.3, 0.1]))
            values[spoilt[name]] = CODES[rng.integers(len(CODES))]
        saved[name] = values
    others = {name: OTHERS[name] for name in rng.choice(list(OTHERS), rng.integers(4), replace=False)}
    table = pandas.DataFrame(saved | others)
    return table[rng.permutation(table.columns)], spoilt


def signals_of(log):
    exhaust = {
        "exhaust_mass_flow_kg_s": log.scenario.mass_flow_kg_s,
        "exhaust_temperature_K": log.scenario.temperature_K,
    }
    signals = {name: (series.time_s, series.values) for name, series in (log.inputs | log.measured).items()}
    return signals | {name: (log.scenario.time_s, values) for name, values in exhaust.items()}


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(5000, 7000), marks=pytest.mark.study)])
def test_each_reading_is_the_clean_one_or_the_cause_is_named(read_rig, rig_rows, seeds):
    clean = signals_of(read_rig(rig_rows))
    read_count = 0
    for seed in seeds:
        rows, spoilt = saved_again(rig_rows, np.random.default_rng(seed))
        try:
            log = read_rig(rows)
        except InputError as error:
            long_gaps = [name for name, times_s in spoilt.items() if len(times_s) > 10]
            vague = [name for name in rows if name.split(" ")[0] in ("FT101", "Gizmo", "T_evap")]
            assert any(name in str(error) for name in long_gaps + vague) and " --" in str(error), (
                seed,
                error,
            )
            continue
        read_count += 1
        found = signals_of(log)
        assert found.keys() == clean.keys(), seed
        for name, (time_s, values) in found.items():
            column = log.account.column_of(name).strip("'")
            is_intact = ~np.isin(time_s, spoilt.get(column, ()))
            assert is_intact.sum() == len(rig_rows) - len(spoilt.get(column, ())), (seed, name)
            assert is_intact.all() or name.startswith("exhaust"), (seed, name)
            assert values[is_intact] == pytest.approx(np.interp(time_s[is_intact], *clean[name]), rel=1e-6), (
                seed,
                name,
            )
        listed = {(repair.column, repair.start, repair.end) for repair in log.account.repairs}
        assert {(name, times_s[0], times_s[-1]) for name, times_s in spoilt.items()} <= listed, seed
    assert read_count > 0.4 * len(seeds)


def test_the_simulation_is_the_clean_one(rig_rows, tmp_path):
    def net_power_W(rows):
        rows.to_csv(tmp_path / "rig.csv", index=False)
        return nmpc_orc.simulate(tmp_path / "rig.csv", overrides=RIG).simulation.net_power_W

    clean_W = net_power_W(rig_rows)
    powers_W = []
    for seed in range(100, 109):
        with contextlib.suppress(InputError):
            powers_W.append(net_power_W(saved_again(rig_rows, np.random.default_rng(seed))[0]))
    # A gap in the exhaust or in an input is bridged, which cannot be exact.
    assert len(powers_W) >= 4 and powers_W == pytest.approx([clean_W] * len(powers_W), rel=5e-3)
