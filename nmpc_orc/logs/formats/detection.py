"""Choosing the reader for a file by its first bytes, and not by its name."""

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

_GZIP = b"\x1f\x8b"
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""The signatures of a zip archive (xlsx, xlsb and ods) and of an OLE compound file (xls)."""
_MDF = (b"MDF     ", b"UnFinMF ")
"""The signatures of a finished and of an unfinished MDF file."""
_MATLAB_HEADER_BYTES = 128
_MATLAB_HEADER_ENDS = (b"\x00\x01IM", b"\x01\x00MI")
"""The last bytes of the header of a MATLAB file of version 5 to 7, in each byte order."""


def open_table(path: Path, options: LogOptions) -> RawTable:
    """Open a log file of any supported format. A file with no known signature is read as text."""
    if not path.is_file():
        raise InputError(
            "it is not a file. Name the log." if path.exists() else "no such file. Check the path."
        )
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise InputError(f"it is over {limits.MAX_FILE_BYTES / 1e9:g} GB. Export fewer rows or columns.")
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES)
    if start.startswith(_GZIP):
        raise InputError("it is compressed. Unpack it first.")
    if start.startswith(_WORKBOOK):
        return pivoted(open_workbook(path, options))
    if options.sheet is not None:
        raise InputError(f"it is not a workbook. Leave out {log_term('sheet')}.")
    if start.startswith(_MDF):
        return open_mdf(path)
    if _is_matlab(path, start):
        return open_matlab(path)
    return pivoted(open_text(path, options))


def _is_matlab(path: Path, start: bytes) -> bool:
    # Version 4 has no signature. It starts with a small 32-bit number, and so with a zero byte, which text does not.
    is_version_4 = path.suffix.lower() == ".mat" and 0 in start[:4]
    has_header = start[_MATLAB_HEADER_BYTES - 4 :] in _MATLAB_HEADER_ENDS
    return start.startswith(b"MATLAB 7.3") or has_header or is_version_4
