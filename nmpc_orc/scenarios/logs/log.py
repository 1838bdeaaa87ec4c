"""A log as the rest of the package sees it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Log:
    """Exhaust signals in SI units, to be interpolated linearly."""

    time_s: np.ndarray  # from 0, strictly increasing
    mass_flow_kg_s: np.ndarray
    temperature_K: np.ndarray
    power_limits: tuple[tuple[float, float, float], ...]  # start in s, end in s, limit in W
    rows: int  # data rows in the file, before any window or downsampling
    columns: dict[str, str]  # the column and unit used for each role, for display
    notes: tuple[str, ...]  # all that was assumed or mended
