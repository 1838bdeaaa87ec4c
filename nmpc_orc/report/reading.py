"""Reading just the columns that a figure needs."""

from collections.abc import Collection

import numpy as np

from nmpc_orc.experiments.records import Optimum, Run, Study


def read_columns(
    study: Study, of: Run | Optimum | None, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """With `time_s`. Empty where no trajectory was written."""
    return dict((of and study.trajectory(of, required, optional)) or {})
