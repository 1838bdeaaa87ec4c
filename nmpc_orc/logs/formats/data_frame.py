"""Logs that are passed in Python, as a DataFrame or a dict of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable
from nmpc_orc.support.errors import InputError


def open_data_frame(source: Any) -> RawTable:
    """Return a table of the source's columns. An index counts as a column if it has a name of its own."""
    import pandas

    try:
        frame = pandas.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"it is no file name, DataFrame or dict of equally long columns ({error})."
        ) from None
    frame = frame.reset_index(drop=frame.index.name in (None, *frame.columns))

    def column(heading: Heading) -> RawColumn:
        cells = frame.iloc[:, heading.position]
        if pandas.api.types.is_numeric_dtype(cells):
            return RawColumn(heading, cells.to_numpy(float, na_value=np.nan))
        texts = [str(cell) for cell in cells.astype(object).where(cells.notna(), "")]
        return RawColumn(heading, np.array(texts, TEXT))

    headings = [Heading(position, str(name)) for position, name in enumerate(frame.columns)]
    return RawTable(headings, lambda wanted: list(map(column, wanted)), lists_breakpoints=True)
