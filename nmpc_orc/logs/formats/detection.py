"""One module a file format, each giving a `RawTable`. A file's first bytes choose it, not its name."""

from pathlib import Path

from nmpc_orc.logs import limits
from nmpc_orc.logs.formats.long_format import pivoted
from nmpc_orc.logs.formats.matlab import open_matlab
from nmpc_orc.logs.formats.mdf import open_mdf
from nmpc_orc.logs.formats.text import open_text
from nmpc_orc.logs.formats.workbook import open_workbook
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.table import RawTable
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term


def open_table(path: Path, options: LogOptions) -> RawTable:
    if not path.is_file():
        raise InputError(
            "it is not a file. Name the log." if path.exists() else "no such file. Check the path."
        )
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise InputError(f"it is over {limits.MAX_FILE_BYTES / 1e9:g} GB. Export fewer rows or columns.")
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x1f\x8b"):
        raise InputError("it is compressed. Unpack it first.")
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return pivoted(open_workbook(path, options))
    if options.sheet is not None:
        raise InputError(f"it is not a workbook. Leave out {log_term('sheet')}.")
    if start.startswith((b"MDF     ", b"UnFinMF ")):
        return open_mdf(path)
    if (
        start.startswith(b"MATLAB 7.3")
        or start[124:] in (b"\x00\x01IM", b"\x01\x00MI")
        or (path.suffix.lower() == ".mat" and 0 in start[:4])
    ):
        return open_matlab(path)
    return pivoted(open_text(path, options))
