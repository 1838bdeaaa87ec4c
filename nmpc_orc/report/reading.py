"""Reading some of a trajectory's columns, line by line: a day's whole table would take gigabytes."""

import itertools
from collections.abc import Collection
from pathlib import Path

import numpy as np

from nmpc_orc.experiments.records import RESULTS_FILE, Optimum, Run, Study
from nmpc_orc.support.errors import InputError


def read_columns(
    study: Study, of: Run | Optimum | None, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """With `time_s`. Empty where no trajectory was written."""
    if of is None or of.trajectory is None:
        return {}
    path = study.folder / Path(of.trajectory).name
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline().rstrip("\n").split(",")
            names = list(dict.fromkeys(["time_s", *required, *(name for name in optional if name in header)]))
            places, first = [header.index(name) for name in names], file.readline()
            if not first.strip():
                raise ValueError("no rows")
            values = np.loadtxt(
                map(_filled, itertools.chain([first], file)), delimiter=",", usecols=places, ndmin=2
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {RESULTS_FILE} needs it beside it.") from None
    except ValueError:
        raise InputError(f"{path} is damaged: it is no longer the table that was written.") from None
    return dict(zip(names, values.T, strict=True))


def _filled(line: str) -> str:
    return line.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
