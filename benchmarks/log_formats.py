"""Time reading a 10-hour 10 Hz log in each format, against the same log as CSV.

python benchmarks/log_formats.py
"""

import tempfile
import time
from pathlib import Path

import hdf5storage
import numpy as np
import pandas
from scipy.io import savemat

from nmpc_orc.logs.reader import read_log

time_s = np.arange(360_000) / 10
flow = (900 + 300 * np.sin(time_s / 7)).round(2)
temperature = (350 + 30 * np.cos(time_s / 90)).round(2)
columns = {"time_s": time_s, "exhaust_flow_kg_h": flow, "exhaust_temp_degC": temperature}
frame = pandas.DataFrame(columns)
WRITERS = {
    "log.csv": lambda path: frame.to_csv(path, index=False),
    "log.xlsx": lambda path: frame.to_excel(path, index=False),
    "v7.mat": lambda path: savemat(path, columns),
    "v7.3.mat": lambda path: hdf5storage.savemat(str(path), columns, store_python_metadata=False),
}

if __name__ == "__main__":
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for name, write in WRITERS.items():
            path = Path(folder) / name
            write(path)
            started = time.perf_counter()
            read_log(path)
            seconds.append(time.perf_counter() - started)
            print(f"{name}: {seconds[-1]:.1f} s, {seconds[-1] / seconds[0]:.1f} times the CSV's", flush=True)
