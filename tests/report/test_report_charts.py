"""What the figures show, checked on their data."""

import numpy as np
import pytest

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Style, fit, thin
from nmpc_orc.report.charts.cycle import cycle, isobar
from nmpc_orc.report.sections import sections
from nmpc_orc.report.tables.operation import readings_table


def charts(results):
    return {
        item.key: item for section in sections(results) for item in section.items if isinstance(item, Chart)
    }


def curve(panel, style):
    [line] = [line for line in panel.lines if line.style == style]
    return np.asarray(line.x), np.asarray(line.y)


def test_energy_lost_is_the_shortfall_so_far_and_ends_at_a_trip(comparison):
    chart = charts(comparison)["energy-lost"]
    styles = dict(chart.legend)
    time_s, lost_kJ = curve(chart.panels[0], styles["fsh"])
    assert time_s[-1] == 100 and lost_kJ == pytest.approx(0.04 * time_s)
    assert curve(chart.panels[0], styles["flood (tripped)"])[0][-1] == 25


def test_limits_are_drawn_or_else_named(comparison):
    chart = charts(comparison)["trajectories"]
    power, superheat, _, pressure = chart.panels[:4]
    assert np.transpose(curve(power, palette.LIMIT)).tolist() == [[20, 4.2], [50, 4.2]]
    assert power.bands == [([(20, 50)], palette.LIMITED), ([(0, 10), (20, 30)], palette.GRACE)]
    assert curve(superheat, palette.LIMIT)[1].tolist() == [10, 10]
    assert pressure.title == "Pressure (bar); limits at 6 and 30"
    assert "no trajectory of buggy (error)" in chart.caption


def test_of_overlapping_limits_the_lowest_is_drawn(folder):
    limits = [{"start_s": 10, "end_s": None, "power_W": 3e3}, {"start_s": 20, "end_s": 30, "power_W": 2e3}]
    power = charts(folder().scenario(power_limits=limits).results())["trajectories"].panels[0]
    time_s, level_kW = curve(power, palette.LIMIT)
    assert (time_s.tolist(), level_kW.tolist()) == ([10, 20, 20, 30, 30, 100], [3, 3, 2, 2, 3, 3])


def test_a_controller_keeps_its_colour_and_a_dozen_can_be_told_apart(folder):
    made = folder().scenario().run("pi", 3000)
    for number in range(11):
        made.run(f"mine {number}", 3900 - 10 * number)
    found = charts(made.results())
    styles = dict(found["trajectories"].legend)
    assert len({(style.colour, style.dash) for style in styles.values()}) == len(styles) == 12 + 4
    assert styles["pi"].colour == palette.BUILT_IN["pi"]
    assert (
        dict(found["cycle"].legend)["mine 3"]
        == dict(found["energy-lost"].legend)["mine 3"]
        == styles["mine 3"]
    )


def test_heat_shares_fill_each_bar(comparison):
    [panel] = charts(comparison)["heat"].panels
    assert [(bar.start, bar.end) for bar in panel.bars if bar.row == 0] == [
        (0, 4),
        (4, 40),
        (40, 41),
        (41, 90),
        (90, 100),
    ]


def test_a_sweep_shows_where_heat_starts_to_be_stored(sweep):
    gap, stored, *_ = charts(sweep)["tuning"].panels
    economic = Style(palette.BUILT_IN["economic"])
    assert np.transpose(curve(stored, economic)).tolist() == [[10, 0], [20, 400], [40, 450]]
    assert curve(stored, palette.OPTIMUM)[1].tolist() == [500, 500]
    assert np.ravel(curve(gap, palette.CHOSEN)) == pytest.approx([20, 0.5])


def test_a_sweep_of_two_values_has_a_curve_for_each_sample_time(folder):
    made = folder("tune").scenario()
    for horizon_s, sample_s in (10, 1), (10, 2), (20, 1), (20, 2):
        name = f"{horizon_s}, {sample_s}"
        made.run("fsh", 4000 - 40 * sample_s, variant=name, horizon_s=horizon_s, sample_time_s=sample_s)
    chart = charts(made.tuned("10, 1").results())["tuning"]
    assert curve(chart.panels[0], dict(chart.legend)["sample time 2 s"])[1] == pytest.approx([2, 2])


def test_estimates_are_drawn_only_where_there_are_some(folder):
    made = folder().scenario().run("pi", 3000)
    assert "estimates" not in charts(made.results())
    file = made.trajectory(3900, estimated_superheat_K=lambda time_s: np.where(time_s % 2, np.nan, 12.5))
    chart = charts(made.run("fsh", 3900, trajectory=file).results())["estimates"]
    time_s, error_K = curve(chart.panels[-1], dict(chart.legend)["fsh"])
    assert time_s.tolist() == list(range(0, 101, 2)) and error_K == pytest.approx(0.5)


def test_a_reference_is_drawn_on_its_window(cold_start):
    chart = charts(cold_start)["trajectories"]
    time_s, _ = curve(chart.panels[0], dict(chart.legend)["reference (not a bound)"])
    assert (time_s[0], time_s[-1]) == (40, 100)
    assert [(bar.start, bar.end) for bar in chart.panels[-1].bars] == [(45, 100)]


def test_the_cycle_agrees_with_the_equation_of_state(comparison):
    from CoolProp.CoolProp import PropsSI

    fluid, high_Pa, low_Pa = comparison.settings["fluid"], 1083930, 97649.5
    point = {
        "pressure_Pa": high_Pa,
        "outlet_temperature_K": 480,
        "turbine_power_W": 4e3,
        "outlet_flow_kg_s": 0.04,
    }
    entropy, temperature_K = cycle(fluid, low_Pa, point)
    inlet = temperature_K.argmax()
    inlet_h, inlet_s = PropsSI(["H", "S"], "P", high_Pa, "T", 480, "Ethanol")
    exit_K, exit_s = PropsSI(["T", "S"], "P", low_Pa, "H", inlet_h - 1e5, "Ethanol")
    assert temperature_K[inlet : inlet + 2] == pytest.approx([480, exit_K], abs=1)
    assert entropy[inlet + 1] - entropy[inlet] == pytest.approx(exit_s - inlet_s, abs=3)
    assert isobar(fluid, high_Pa).temperature[0] in temperature_K


def test_thinning_a_day_keeps_its_peaks_and_ends():
    time_s = np.arange(0, 86400.25, 0.25)
    values = np.sin(time_s)
    values[[123457, 200001]] = 9, -7
    kept_s, kept = thin(time_s, values)
    assert len(kept) <= 1002
    assert (kept_s[0], kept_s[-1], kept.max(), kept.min()) == (0, 86400, 9, -7)


def test_a_long_drive_is_in_hours(folder):
    results = folder(duration_s=86400, step_s=600).scenario().results()
    power = charts(results)["trajectories"].panels[0]
    assert (power.x_label, power.x.labels) == ("Time (h)", ["0", "5", "10", "15", "20"])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("values", [[], [np.nan], [0, 0], [5, 5], [-3, 1e-9], [1e-4, 1e5], [2, 3]])
def test_any_values_get_an_axis_with_ticks(values, log):
    axis = fit([values], log)
    assert 1 <= len(axis.ticks) <= 7 and all(axis.low <= tick <= axis.high for tick in axis.ticks)


def test_thinning_keeps_every_row_around_a_violation():
    time_s = np.arange(0, 86400.25, 0.25)
    kept_s, _ = thin(time_s, np.sin(time_s), whole=[(5000, 5060)])
    assert set(np.arange(5000, 5060, 0.25)) <= set(kept_s) and len(kept_s) < 1300


def test_a_run_under_another_is_wider_so_that_both_show(folder):
    made = folder().scenario().run("economic", 3960.1).run("fsh", 3960).run("pi", 3900)
    styles = dict(charts(made.results())["trajectories"].legend)
    assert styles["bound"].width > styles["fsh"].width > styles["economic"].width + 1
    assert styles["pi"].width == styles["economic"].width


def test_sensor_faults_and_blindness_are_marked(folder):
    faults = [
        {"sensor": "pressure", "start_s": 60, "end_s": 62, "reads": 0},
        {"sensor": "outlet_temperature", "start_s": 70, "end_s": 500, "reads": "lost"},
    ]
    made = folder().scenario(
        definition={"name": "drive", "description": "", "conditions": {"faults": faults}}
    )
    file = made.trajectory(3000, blind=lambda time_s: (time_s >= 74) & (time_s < 80))
    results = made.run("pi", 3000, trajectory=file, rejected_readings=1, blind_s=6.0).results()
    first, *_, last = charts(results)["trajectories"].panels
    assert ([(60, 62), (70, 100)], palette.FAULT) in first.bands
    assert last.rows == ["pressure reads 0 Pa", "outlet_temperature is lost", "pi is blind"]
    assert [bar[:3] for bar in last.bars] == [(0, 60, 62), (1, 70, 100), (2, 74, 80)]
    assert [row[1:] for row in readings_table(results).rows] == [["1", "6"]]


def test_estimates_are_not_joined_across_a_stand_by(folder):
    def estimate_K(time_s):
        return np.where((time_s % 2 == 0) & ((time_s <= 30) | (time_s >= 60)), 12.5, np.nan)

    made = folder().scenario()
    made.run("pi", 3000, trajectory=made.trajectory(3000, estimated_superheat_K=estimate_K))
    for panel in charts(made.results())["estimates"].panels:
        time_s, values = panel.lines[-1][:2]
        [gap] = np.flatnonzero(np.isnan(values))
        assert (time_s[gap - 1], time_s[gap + 1]) == (30, 60)
