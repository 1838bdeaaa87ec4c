"""From a file to a `Log`."""

from pathlib import Path

import numpy as np

from nmpc_orc.scenarios.logs.log import Log
from nmpc_orc.scenarios.logs.options import LogOptions
from nmpc_orc.support.errors import InputError

_NAMES = {"time": "time_s", "mass_flow": "exhaust_mass_flow_kg_s", "temperature": "exhaust_temperature_K"}


def read_log(path: Path, options: LogOptions = LogOptions()) -> Log:  # noqa: B008
    try:
        table = np.genfromtxt(path, delimiter=",", names=True)
        time, flow, temperature = (table[name] for name in _NAMES.values())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    keep = (time - time[0] >= (options.start_s or 0)) & (time - time[0] <= (options.end_s or np.inf))
    flow = flow * options.flow_scale
    return Log(time[keep] - time[keep][0], flow[keep], temperature[keep], (), len(time), _NAMES, ())
