"""How well the expander's model predicts measured machines at speeds that it was not fitted to.

    python benchmarks/expander_fits.py TABLE.csv ...

Each table has steady points with R245fa. A table with three or more speeds is fitted without each of them in turn,
and that speed is then predicted. Any other table is fitted whole. docs/expanders.md names the tables that it used.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import nmpc_orc

SIGNALS = {"mass_flow_kg_s": "flow", "turbine_power_W": "power"}


def predictions(fitted_rows: pd.DataFrame, checked_rows: pd.DataFrame) -> pd.DataFrame:
    """Fit the plant to some rows, and return its comparison with others."""
    with tempfile.TemporaryDirectory() as folder:
        nmpc_orc.fit(fitted_rows, check=checked_rows, plant="r245fa-scroll", out=folder)
        [file] = Path(folder).glob("check-*.csv")
        return pd.read_csv(file, comment="#")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", type=Path)
    for path in parser.parse_args().tables:
        table = pd.read_csv(path)
        speeds = table.filter(like="speed").iloc[:, 0]
        if speeds.nunique() >= 3:
            method = f"leaving out each of {speeds.nunique()} speeds"
            rows = pd.concat(
                predictions(table[speeds != speed], table[speeds == speed]) for speed in speeds.unique()
            )
        else:
            method, rows = "fitted whole", predictions(table, table)
        errors = {label: rows[name] / rows[f"measured_{name}"] - 1 for name, label in SIGNALS.items()}
        shown = (
            f"{label} {np.sqrt(np.mean(error**2)):.2%} RMS, at most {error.abs().max():.1%}"
            for label, error in errors.items()
        )
        print(f"{path.name}, {len(rows)} points, {method}: {'; '.join(shown)}")


if __name__ == "__main__":
    main()
