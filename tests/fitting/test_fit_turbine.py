"""`fit` on tables of a turbine alone, made with CoolProp."""

import numpy as np
import pandas
import pytest
from CoolProp.CoolProp import PropsSI

import nmpc_orc

R245FA = {"overrides": {"fluid": "R245fa"}}


def table(speed_exponent=0.0):
    """A turbine of 60 mm2 and 55 % at about 20,000 rpm, or a machine whose flow grows with its speed."""
    rng = np.random.default_rng(0)
    inlet_Pa, speed = rng.uniform(8e5, 1.2e6, 25), 2e4 * np.exp(rng.uniform(-0.3, 0.3, 25) * speed_exponent)
    density, enthalpy, entropy = (PropsSI(name, "P", inlet_Pa, "T", 390, "R245fa") for name in "DHS")
    flow = 6e-5 * np.sqrt(density * inlet_Pa) * (speed / 2e4) ** speed_exponent * rng.normal(1, 0.005, 25)
    power_W = 0.55 * flow * (enthalpy - PropsSI("H", "P", 1e5, "S", entropy, "R245fa"))
    return pandas.DataFrame(
        {
            "p_in [bar]": inlet_Pa / 1e5,
            "T_in [°C]": 390 - 273.15,
            "p_out [kPa]": 100,
            "n [rpm]": speed,
            "Flow [kg/h]": 3600 * flow,
            "P_el [kW]": power_W / 1e3,
        }
    )


def test_nozzle_and_efficiency_are_found_and_bad_rows_left_out(tmp_path):
    rows = table()
    rows.loc[3, "T_in [°C]"], rows.loc[7, "P_el [kW]"] = 60, np.nan
    results = nmpc_orc.fit(rows[:20], check=rows[20:], out=tmp_path, **R245FA)
    fit = results.fit
    nozzle = fit.parameters["turbine.nozzle_area_m2"]
    assert fit.describes_data and nozzle.low < 6e-5 < nozzle.high < 1.02 * nozzle.low
    assert fit.errors["check"]["turbine_power_W"] < 0.02 * 1e3 * rows["P_el [kW]"].mean()
    assert [(part.start, part.reason) for part in fit.logs[0].left_out] == [
        (4, "the inlet is no superheated R245fa"),
        (8, "a reading is missing"),
    ]
    assert all(key.startswith("turbine.") for key in fit.parameters)
    assert any("cannot be run yet" in note and "max_pressure_Pa" in note for note in results.notes)
    assert (nmpc_orc.write_report(tmp_path).parent / "export" / "log-2.png").exists()


def test_a_gauge_pressure_is_converted_and_one_that_looks_like_it_is_named():
    rows = table()
    clean = nmpc_orc.fit(rows, **R245FA).fit
    gauge = rows.assign(**{"p_in [bar]": rows["p_in [bar]"] - 0.95, "Baro [hPa]": 950})
    fit = nmpc_orc.fit(gauge.rename(columns={"p_in [bar]": "p_in [bar(g)]"}), **R245FA).fit
    assert [parameter.value for parameter in fit.parameters.values()] == pytest.approx(
        [parameter.value for parameter in clean.parameters.values()]
    )
    assert (fit.logs[0].reading.used[0].unit, fit.logs[0].reading.used[-1].column) == ("barg", "Baro [hPa]")
    with pytest.raises(nmpc_orc.InputError, match=r"'p_out \[kPa\]' .* a gauge pressure, give"):
        nmpc_orc.fit(gauge.assign(**{"p_out [kPa]": 0}), **R245FA)


def test_a_displacement_machine_is_reported_as_not_fitting():
    results = nmpc_orc.fit(table(speed_exponent=1.0), **R245FA)
    assert not results.fit.describes_data and "mass flow is off" in results.fit.misfits[0]
    assert any("displacement machine" in note for note in results.notes)


def test_bad_tables_name_their_cause(log_of):
    with pytest.raises(nmpc_orc.InputError, match=r"no superheated Ethanol.*fluid"):
        nmpc_orc.fit(table())
    with pytest.raises(nmpc_orc.InputError, match="has no turbine_speed_rpm"):
        nmpc_orc.fit(table().drop(columns="n [rpm]"), **R245FA)
    with pytest.raises(nmpc_orc.InputError, match="one after the other"):
        nmpc_orc.fit(table(), check=log_of(duration_s=40))
