"""What a fit calls known, the checks of physics before it, and the account of what it read."""

import json

import numpy as np
import pandas
import pytest

import nmpc_orc
from nmpc_orc.fitting.physics import Severity, physical_findings
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.sources import open_log
from nmpc_orc.scenarios.rig_log import read_log_or_points

NOZZLE, EFFICIENCY = "turbine.nozzle_area_m2", "turbine.efficiency_factor"
MEASURED = ("pressure_Pa", "outlet_temperature_K", "turbine_power_W", "exhaust_outlet_temperature_K")


@pytest.fixture(scope="module")
def points():
    """Steady points of the built-in plant, with its valve from 40 to 60 %."""
    rows = []
    for valve, exhaust_K in (0.4, 600), (0.45, 590), (0.5, 610), (0.55, 600), (0.6, 595):
        point = nmpc_orc.steady_state(0.45 * valve, exhaust_K, overrides={"min_superheat_K": 25})
        given = {"exhaust_mass_flow_kg_s": 0.45, "exhaust_temperature_K": exhaust_K} | point.inputs._asdict()
        rows.append(
            given | {"bypass_valve": valve} | {name: getattr(point.outputs, name) for name in MEASURED}
        )
    return pandas.DataFrame(rows)


def findings_of(model, rows):
    options = LogOptions()
    return physical_findings(model, read_log_or_points(*open_log(rows, options), model, options, {}, {}))


def test_the_plant_s_own_data_keep_to_physics(model, points, log_of):
    assert findings_of(model, points) == findings_of(model, log_of(duration_s=60)) == []


@pytest.mark.parametrize(
    ("column", "change", "severity", "text"),
    [
        (
            "outlet_temperature_K",
            lambda K: K - 40,
            Severity.WARNING,
            "below saturation while the turbine makes power",
        ),
        ("exhaust_mass_flow_kg_s", lambda kg_s: kg_s / 3.6, Severity.CONTRADICTION, "more heat in the fluid"),
        (
            "exhaust_outlet_temperature_K",
            lambda K: K * 0 + 570,
            Severity.CONTRADICTION,
            "more heat in the fluid",
        ),
        (
            "exhaust_outlet_temperature_K",
            lambda K: K + 250,
            Severity.CONTRADICTION,
            "hotter than the inflowing",
        ),
        ("turbine_power_W", lambda W: 3 * W, Severity.CONTRADICTION, "more power than an ideal one"),
        ("turbine_power_W", lambda W: -W, Severity.WARNING, "'turbine_power_W': 'inverted'"),
        ("turbine_speed_rpm", lambda rpm: rpm / 60, Severity.REMARK, "next to zero"),
        ("bypass_valve", lambda valve: 1 - valve, Severity.REMARK, "heat rises as the valve closes"),
        ("bypass_valve", lambda valve: 0 * valve, Severity.CONTRADICTION, "'bypass_valve': 'inverted'"),
    ],
)
def test_a_finding_names_its_columns(model, points, column, change, severity, text):
    finding = findings_of(model, points.assign(**{column: change(points[column])}))[0]
    assert finding.severity is severity and text in finding.text and f"'{column}'" in finding.text


def test_a_contradiction_is_refused_and_the_option_mends_it(points):
    rows = points.assign(exhaust_mass_flow_kg_s=0.45 * points["bypass_valve"], bypass_valve=0)
    with pytest.raises(nmpc_orc.InputError, match="100 % means fully bypassed"):
        nmpc_orc.fit(rows)
    fit = nmpc_orc.fit(rows, units={"bypass_valve": "inverted"}, free=NOZZLE).fit
    assert fit.parameters[NOZZLE].identifiable and fit.parameters[NOZZLE].value == pytest.approx(
        8.39e-6, rel=1e-3
    )


def test_without_the_pressure_the_nozzle_is_not_known(points):
    results = nmpc_orc.fit(points.drop(columns="pressure_Pa"), free=[NOZZLE, "exhaust_conductance_W_K"])
    nozzle, conductance = results.fit.parameters.values()
    assert not nozzle.identifiable and "no measurement of pressure_Pa" in nozzle.why_unknown
    assert conductance.identifiable and "To determine nozzle_area_m2, log pressure_Pa." in results.fit.advice
    assert "not determined: there is no measurement" in (results.folder / "fitted.toml").read_text()


def test_a_misfit_leaves_nothing_known(points):
    rows = points.assign(turbine_power_W=points["turbine_power_W"] * [1.2, 0.8, 1.2, 0.8, 1])
    fit = nmpc_orc.fit(rows, free=[NOZZLE, EFFICIENCY]).fit
    nozzle = fit.parameters[NOZZLE]
    assert nozzle.high < 1.05 * nozzle.low
    assert not (fit.describes_data or nozzle.identifiable) and nozzle.why_unknown == "model and data disagree"


def test_a_warning_about_a_column_is_not_called_a_misfit(points):
    results = nmpc_orc.fit(points.rename(columns={"pressure_Pa": "p_evap_g [Pa]"}), free=NOZZLE)
    assert results.fit.parameters[NOZZLE].why_unknown == "a column may be wrong"
    assert "may be faulty or misread" in repr(results) and "does not describe" not in repr(results)


def test_result_report_and_inspect_have_one_account_and_older_results_open(points, tmp_path):
    rows = points.assign(**{"Oil <b>": 3.0})
    rows.loc[1, "pump_flow_kg_s"] = np.nan
    rows.to_csv(tmp_path / "points.csv", index=False)
    results = nmpc_orc.fit(tmp_path / "points.csv", free=NOZZLE, out=tmp_path / "out")
    document = json.loads((tmp_path / "out" / "results.json").read_text())
    [log] = document["fit"]["logs"]
    assert log["reading"] == nmpc_orc.inspect(tmp_path / "points.csv").document()["reading"]
    assert log["left_out"] == [{"start": 2, "end": 2, "reason": "'pump_flow_kg_s' has no reading"}]
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(text in page for text in ("Columns used", "Oil &lt;b&gt;", "empty cells", "row 2"))
    assert nmpc_orc.load(tmp_path / "out").fit == results.fit

    del log["reading"], document["fit"]["parameters"][NOZZLE]["why_unknown"]
    (tmp_path / "out" / "results.json").write_text(json.dumps(document))
    assert nmpc_orc.load(tmp_path / "out").fit.logs[0].reading.used == []


def test_the_number_of_threads_does_not_change_the_fit(rig, log_of):
    log = log_of(duration_s=120)
    log.loc[60:75, "pump_flow_kg_s"] = np.nan
    one, three = (nmpc_orc.fit(log, free=NOZZLE, overrides=rig, jobs=jobs).fit for jobs in (1, 3))
    assert one == three and one.logs[0].left_out[0].reason == "'pump_flow_kg_s' has no readings"
