"""The encoding of a text file."""

import codecs

from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
FALLBACK = "cp1252"


def find_encoding(start: bytes, given: str | None) -> str:
    """What the file marks, or else the user says, or else its first bytes show.

    Numbers and units read the same in every code page, so the fallback can only garble a name.
    """
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    if given is not None:
        try:
            start[:400].decode(given, errors="replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{log_term('encoding')} '{given}' does not fit. Try utf-8, utf-16-le or cp1252."
            ) from None
        return given
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset:2000:2].count(0) > len(start[:2000]) / 4 > start[1 - offset : 2000 : 2].count(0):
            return encoding
    if sum(byte < 9 for byte in start[:512]) > 4:  # a stray NUL does not make a file binary
        raise InputError("it is not a text, spreadsheet, MATLAB or MDF file. Export the log as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return FALLBACK
    return "utf-8"
