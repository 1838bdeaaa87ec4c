"""Reading ASAM MDF measurement files, in which every channel has its own time stamps."""

import gc
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs.formats.guard import reading
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable, check_row_count
from nmpc_orc.support.errors import InputError

_SYNC_TYPE_TIME = 1
"""The value of `sync_type` that marks a master channel as time."""


def open_mdf(path: Path) -> RawTable:
    """List a file's channels, except the master channels, which hold the time stamps of their groups."""
    headings: list[Heading] = []
    addresses = []
    with _opened(path) as mdf:
        for group, content in enumerate(mdf.groups):
            for index, channel in enumerate(content.channels):
                if index != mdf.masters_db.get(group):
                    unit = mdf.get_channel_unit(group=group, index=index)
                    headings.append(Heading(len(headings), channel.name, (unit,) if unit else ()))
                    addresses.append((group, index))
    has_frames = any(heading.name.startswith(("CAN_DataFrame", "LIN_Frame")) for heading in headings)
    has_units = any(heading.annotations for heading in headings)
    if has_frames and not has_units:
        raise InputError(
            "it holds raw bus frames. Decode it first with its DBC file, as asammdf's extract_bus_logging does."
        )

    def load(wanted: Sequence[Heading]) -> list[RawColumn]:
        with _opened(path) as mdf:
            return [_column(mdf, heading, *addresses[heading.position]) for heading in wanted]

    return RawTable(headings, load)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file with asammdf, without changing the file and without letting the library print anything."""
    with reading("an MDF file"):
        try:
            from asammdf import MDF
        except ImportError:
            raise InputError("MDF files need asammdf. Install it: pip install 'nmpc-orc[mdf]'") from None
        logger = logging.getLogger("asammdf")  # It prints a traceback beside each exception that it raises.
        was_disabled = logger.disabled
        logger.disabled = True
        try:
            with path.open("rb") as file, tempfile.TemporaryFile() as copy:
                is_unfinished = file.read(7) == b"UnFinMF"  # asammdf would finish it by writing into it.
                file.seek(0)
                if is_unfinished:
                    shutil.copyfileobj(file, copy)
                with _open_quietly(MDF, copy if is_unfinished else file) as mdf:
                    yield mdf
        finally:
            logger.disabled = was_disabled


def _open_quietly(open_file: Any, file: Any) -> Any:
    """Call `open_file`, and clean up silently if that fails.

    asammdf's half-built object fails again when it is garbage-collected, and Python would print that. So it is
    collected here, while the hook that prints such errors is switched off.
    """
    hook = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    try:
        try:
            return open_file(file)
        except Exception as error:
            cause = str(error)
        gc.collect()
        raise ValueError(cause)
    finally:
        sys.unraisablehook = hook


def _column(mdf: Any, heading: Heading, group: int, index: int) -> RawColumn:
    """Read a channel with its time stamps. Samples that are marked as invalid become empty cells."""
    check_row_count(mdf.groups[group].channel_group.cycles_nr)
    signal = mdf.get(group=group, index=index, ignore_invalidation_bits=True)
    if signal.samples.ndim != 1 or signal.samples.dtype.kind not in "fiubS":
        raise InputError(f"{heading} does not hold one number a sample. Name another channel.")
    if signal.samples.dtype.kind == "S":  # The channel's conversion turns error codes into words.
        cells = np.strings.decode(signal.samples, "latin-1").astype(TEXT)
    else:
        cells = signal.samples.astype(float)
    if signal.invalidation_bits is not None:
        cells[np.asarray(signal.invalidation_bits, bool)] = "" if cells.dtype == TEXT else np.nan
    master = mdf.masters_db.get(group)
    # Without a master channel of time, the stamps are record numbers, angles or distances.
    if (
        master is None
        or getattr(mdf.groups[group].channels[master], "sync_type", _SYNC_TYPE_TIME) != _SYNC_TYPE_TIME
    ):
        return RawColumn(heading, cells)
    return RawColumn(
        heading, cells, clock=RawColumn(Heading(-1, "time", ("s",)), signal.timestamps.astype(float))
    )
