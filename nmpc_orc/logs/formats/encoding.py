"""Finding the encoding of a text file."""

import codecs
from dataclasses import dataclass

from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
"""UTF-32 comes first, because its little-endian mark begins with that of UTF-16."""
FALLBACK = "cp1252"
"""The encoding of text that is not Unicode. A wrong code page can garble a name, but no number or unit."""


@dataclass(frozen=True)
class EncodingProbes:
    """How a file without a byte-order mark is probed. The values are empirical."""

    trial_bytes: int = 400
    """The user's encoding is tried on this many bytes, to see that it is a text encoding at all."""
    utf16_bytes: int = 2000
    """This many bytes are searched for the zeros that UTF-16 has in every second byte of ASCII text."""
    binary_bytes: int = 512
    """This many bytes are searched for control characters."""
    stray_control_bytes: int = 4
    """A text file may have so many control characters among them, such as a stray NUL."""


_PROBES = EncodingProbes()


def find_encoding(start: bytes, given: str | None) -> str:
    """Return the encoding that the file's byte-order mark states, or else the user, or else its first bytes show."""
    for marks, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(marks):
            return encoding
    if given is not None:
        try:
            start[: _PROBES.trial_bytes].decode(given, errors="replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{log_term('encoding')} '{given}' does not fit. Try utf-8, utf-16-le or cp1252."
            ) from None
        return given
    probe = start[: _PROBES.utf16_bytes]
    for high_byte, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        # Most characters have a zero as their high byte, and few as their low byte.
        if probe[high_byte::2].count(0) > len(probe) / 4 > probe[1 - high_byte :: 2].count(0):
            return encoding
    if sum(byte < ord("\t") for byte in start[: _PROBES.binary_bytes]) > _PROBES.stray_control_bytes:
        raise InputError("it is not a text, spreadsheet, MATLAB or MDF file. Export the log as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return FALLBACK
    return "utf-8"
