"""Fit the two parameters of plant/ethanol.toml that are marked `fitted`, to the base power-limit case alone.

The wall's capacity sets how much of MSH's loss FSH avoids. The nozzle sets the pressure, and so how much
superheat fits under the temperature limit. The fit starts from uncalibrated values and takes about two minutes.
"""

import numpy as np

from nmpc_orc.optimal.bound import solve_bound
from nmpc_orc.optimal.case import make_case
from nmpc_orc.optimal.policies import Policy
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.scenarios.files import build_scenario, read_scenario_file

PARAMETERS = ("evaporator.wall_capacity_J_K", "turbine.nozzle_area_m2")
START = np.array([25e3, 6.5e-6])
TARGETS = np.array([0.53, 102.0])  # avoided loss; peak superheat, which the paper gives as "more than 100 K"
TOLERANCES = np.array([0.002, 0.3])


def misfit(logarithms: np.ndarray, sample_time_s: float) -> np.ndarray:
    values = dict(zip(PARAMETERS, np.exp(logarithms).tolist(), strict=True))
    case = make_case(Model.of(load_plant("ethanol", values)), build_scenario(read_scenario_file("power-limit")))
    fsh, msh = (solve_bound(case, policy, sample_time_s) for policy in (Policy.FSH, Policy.MSH))
    avoided = (fsh.net_power_W - msh.net_power_W) / (case.start.net_power_W - msh.net_power_W)
    peak_K = fsh.trajectory["superheat_K"].max()
    shown = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    print(f"{shown}: avoids {avoided:.1%}, peak {peak_K:.1f} K (grid {sample_time_s:g} s)", flush=True)
    return np.array([avoided, peak_K]) - TARGETS


def main() -> None:
    # Newton's method, with the slopes and the first steps from a coarse grid.
    point, step, coarse_s = np.log(START), 0.05, 8.0
    error = misfit(point, coarse_s)
    slopes = np.column_stack([(misfit(point + step * unit, coarse_s) - error) / step for unit in np.eye(2)])
    for sample_time_s in (coarse_s, 2.0, 2.0, 2.0, 2.0):
        point -= np.linalg.solve(slopes, error)
        error = misfit(point, sample_time_s)
        if sample_time_s != coarse_s and (np.abs(error) <= TOLERANCES).all():
            return
    raise SystemExit("The fit did not converge.")


if __name__ == "__main__":
    main()
