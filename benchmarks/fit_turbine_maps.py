"""Fit the paper's polynomial efficiency maps to assumed shapes, and print them for a plant file.

No measured map is public. The isentropic shape is that of an impulse turbine: a parabola in the ratio of blade
speed to spouting velocity, with a mild penalty away from the design pressure ratio. The mechanical shape has
windage that grows with speed, and friction that matters most at low torque.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

SPEEDS = np.linspace(0.70, 1.12, 30)
"""The speeds at which the maps are fitted. Like the pressure ratio and the torque, they are relative to design."""


def isentropic_shape(pressure_ratio: np.ndarray, speed: np.ndarray) -> np.ndarray:
    # Ethanol's isentropic drop near minimal superheat grows about linearly in ln(pressure ratio).
    best_speed = 0.9 * np.sqrt(1 + 0.35 * np.log(pressure_ratio))
    return 0.68 * (1 - (1 - speed / best_speed) ** 2) * (1 - 0.075 * np.log(pressure_ratio) ** 2)


def mechanical_shape(speed: np.ndarray, torque: np.ndarray) -> np.ndarray:
    return 0.945 - 0.015 * speed**2 - 0.05 * speed * np.exp(-1.5 * torque)


def print_fit(
    name: str, shape: Callable, first: np.ndarray, second: np.ndarray, degrees: tuple[int, int]
) -> None:
    """Fit a polynomial in (first - 1, second - 1) to a shape on their grid, and print its coefficients."""
    a, b = (grid.ravel() for grid in np.meshgrid(first, second))
    basis = polyvander2d(a - 1, b - 1, degrees)
    coefficients = np.linalg.lstsq(basis, shape(a, b), rcond=None)[0].round(6)
    print(f"# {name}: largest error {np.abs(basis @ coefficients - shape(a, b)).max():.4f}")
    for row in coefficients.reshape(degrees[0] + 1, -1) + 0.0:
        print(f"    {row.tolist()},")


if __name__ == "__main__":
    print_fit("isentropic_efficiency", isentropic_shape, np.geomspace(0.38, 2.0, 60), SPEEDS, (3, 5))
    print_fit("mechanical_efficiency", mechanical_shape, SPEEDS, np.linspace(0, 3, 60), (2, 5))
