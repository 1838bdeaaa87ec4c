import numpy as np
import pytest

from nmpc_orc.optimal.violations import violations
from nmpc_orc.scenarios.trajectory import Trajectory

TIME = np.arange(0, 100.25, 0.25)
SAFE = {"superheat_K": 15, "outlet_temperature_K": 480, "pressure_Pa": 12e5, "turbine_power_W": 2000}


def is_feasible(found):
    return all(violation["infeasible_at_s"] is None for violation in found.values())


def check(model, column, value, start_s, end_s, announced=False, limits=((30, 3000),)):
    columns = {name: np.full_like(TIME, safe) for name, safe in SAFE.items()}
    columns[column][(start_s <= TIME) & (end_s > TIME)] = value
    limit = np.full_like(TIME, np.nan)
    for from_s, level in limits:
        limit[from_s <= TIME] = level
    return violations(Trajectory(columns | {"time_s": TIME, "power_limit_W": limit}), model, announced)


@pytest.mark.parametrize(
    ("column", "tolerated", "too_far"),
    [
        ("superheat_K", 9.51, 9.49),
        ("outlet_temperature_K", 524.14, 524.16),
        ("pressure_Pa", 5.95e5, 5.93e5),
        ("pressure_Pa", 30.29e5, 30.31e5),
        ("turbine_power_W", 3059, 3061),
    ],
)
def test_tolerances_hold_between_samples_too(model, column, tolerated, too_far):
    assert is_feasible(check(model, column, tolerated, 50.25, 50.5))
    assert not is_feasible(check(model, column, too_far, 50.25, 50.5))


def test_the_first_ten_seconds_are_reported_but_excused(model):
    found = check(model, "superheat_K", 7, 4, 10)
    superheat = found["superheat"]
    assert is_feasible(found)
    assert (*(superheat[name] for name in ("peak", "duration_s", "integral", "unexcused_peak")),) == (
        3,
        6,
        18,
        0,
    )
    assert check(model, "superheat_K", 7, 4, 11)["superheat"]["infeasible_at_s"] == 10


def test_only_power_is_excused_after_an_unannounced_limit(model):
    assert is_feasible(check(model, "turbine_power_W", 4000, 30, 40))
    assert not is_feasible(check(model, "turbine_power_W", 4000, 30, 41))
    assert not is_feasible(check(model, "turbine_power_W", 4000, 30, 40, announced=True))
    assert not is_feasible(check(model, "superheat_K", 7, 30, 40))


def test_a_step_down_does_not_excuse_the_limit_before_it(model):
    limits = ((20, 3500), (60, 3000))
    assert is_feasible(check(model, "turbine_power_W", 3400, 60, 70, limits=limits))
    assert not is_feasible(check(model, "turbine_power_W", 4000, 60, 70, limits=limits))
