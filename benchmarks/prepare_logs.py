"""Rebuild the exhaust logs of the docs from the public engine logs (docs/real-logs.md).

python benchmarks/prepare_logs.py RAW_FOLDER OUT_FOLDER

RAW_FOLDER is `data` of github.com/IronTessaro/hybrid_sr at commit 32ffe767 (Apache-2.0; Tessaro et al.,
Energy 326 (2025) 136027).
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.io

SOURCES = {
    "whtc": "Dataset_PCP_WHTC.mat",
    "highway": "Dataset_PCP_Highway.mat",
    "rural": "Dataset_PCP_Rural.mat",
}
WINDOWS_S = {"whtc-motorway": ("whtc", 1300, 1800), "highway-hot": ("highway", 600, 1100)}
"""The logs that are parts of another, each with that log's name, a start and an end."""
COLUMNS = (
    ("time_s", "%d"),
    ("exhaust_mass_flow_kg_s", "%.4f"),
    ("exhaust_temperature_K", "%.2f"),
    ("fuel_flow_kg_s", "%.6f"),
)
"""The name and the format of each column. Only whtc-fuel.csv has the last."""
INJECTIONS = "is_Pre2Quantity", "is_Pre1Quantity", "is_MainQuantity"
"""The fuel of each injection, taken to be in mg for one cylinder and cycle."""
NEEDED = "APS_EngineSpeed_TS", "se_BoostPres", "se_BoostTemp", "se_EngExhTempOut", *INJECTIONS

ROWS_PER_S = 10
"""The source does not state its sample rate. This one makes the WHTC last its 1800 s."""

# The source has no exhaust flow and does not describe its engine, so these four values are assumed.
DISPLACEMENT_M3 = 12.9e-3
VOLUMETRIC_EFFICIENCY = 0.9
CYLINDERS = 6
AFTERTREATMENT_J_K = 15e3

AIR_GAS_CONSTANT_J_KG_K = 287.0
EXHAUST_HEAT_CAPACITY_J_KG_K = 1080.0
ZERO_CELSIUS_K = 273.15


def read_signals(path: Path) -> dict[str, np.ndarray]:
    """Return the needed signals of a source file, or exit with a message."""
    try:
        with path.open("rb") as file:
            content = scipy.io.loadmat(file, squeeze_me=True)
        # The last label is that of another variable.
        signals = dict(zip(map(str.strip, content["data_labels"]), content["X"].T, strict=False))
        return {name: signals[name] for name in NEEDED}
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror or error}.") from None
    except KeyError as error:
        raise SystemExit(f"{path} has no {error}.") from None
    except (ValueError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise SystemExit(f"{path} cannot be read as a MATLAB file: {error}.") from None


def mass_flow_kg_s(signals: dict[str, np.ndarray]) -> np.ndarray:
    """Return the air that a four-stroke engine draws at the manifold's density, plus the fuel that it injects."""
    cycles_per_s = signals["APS_EngineSpeed_TS"] / 120
    manifold_K = signals["se_BoostTemp"] + ZERO_CELSIUS_K
    density_kg_m3 = 1e3 * signals["se_BoostPres"] / (AIR_GAS_CONSTANT_J_KG_K * manifold_K)
    return cycles_per_s * VOLUMETRIC_EFFICIENCY * DISPLACEMENT_M3 * density_kg_m3 + fuel_flow_kg_s(signals)


def fuel_flow_kg_s(signals: dict[str, np.ndarray]) -> np.ndarray:
    fuel_per_cycle_kg = 1e-6 * CYLINDERS * sum(signals[name] for name in INJECTIONS)
    return signals["APS_EngineSpeed_TS"] / 120 * fuel_per_cycle_kg


def means_of_each_second(values: np.ndarray) -> np.ndarray:
    return values[: len(values) // ROWS_PER_S * ROWS_PER_S].reshape(-1, ROWS_PER_S).mean(axis=1)


def behind_aftertreatment(engine_out_K: np.ndarray, flow_kg_s: np.ndarray) -> np.ndarray:
    """Lag a 1 Hz temperature by the aftertreatment, taken as one lumped heat capacity."""
    lagged_K = engine_out_K.copy()
    for row in range(1, len(lagged_K)):
        exchanged = 1 - np.exp(-flow_kg_s[row] * EXHAUST_HEAT_CAPACITY_J_KG_K / AFTERTREATMENT_J_K)
        lagged_K[row] = lagged_K[row - 1] + exchanged * (engine_out_K[row] - lagged_K[row - 1])
    return lagged_K


def exhaust(path: Path) -> np.ndarray:
    """Return the exhaust's flow and temperature as two columns, with one row for each second."""
    signals = read_signals(path)
    flow_kg_s = means_of_each_second(mass_flow_kg_s(signals))
    engine_out_K = means_of_each_second(signals["se_EngExhTempOut"]) + ZERO_CELSIUS_K
    return np.column_stack([flow_kg_s, behind_aftertreatment(engine_out_K, flow_kg_s)])


def prepare(raw: Path, out: Path) -> None:
    """Write every log to the folder `out` as CSV."""
    logs = {name: exhaust(raw / file) for name, file in SOURCES.items()}
    logs |= {name: logs[whole][start:end] for name, (whole, start, end) in WINDOWS_S.items()}
    fuel_kg_s = means_of_each_second(fuel_flow_kg_s(read_signals(raw / SOURCES["whtc"])))
    logs["whtc-fuel"] = np.column_stack([logs["whtc"], fuel_kg_s])
    out.mkdir(parents=True, exist_ok=True)
    for name, rows in logs.items():
        table = np.column_stack([np.arange(len(rows)), rows])
        names, formats = zip(*COLUMNS[: table.shape[1]], strict=True)
        np.savetxt(out / f"{name}.csv", table, fmt=",".join(formats), header=",".join(names), comments="")
        print(f"{out / name}.csv: {len(rows)} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("raw", type=Path, metavar="RAW_FOLDER")
    parser.add_argument("out", type=Path, metavar="OUT_FOLDER")
    arguments = parser.parse_args()
    prepare(arguments.raw, arguments.out)
