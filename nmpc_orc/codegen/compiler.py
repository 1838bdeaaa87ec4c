"""Finding and running a C compiler."""

import functools
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from nmpc_orc.support.notices import give_notice

_COMMON_FLAGS = ("-g0", "-fno-sanitize=undefined", "-pipe", "-fno-math-errno", "-fPIC", "-shared")
"""The flags of every shared library. Without the first two, Zig adds debugging information and run-time checks."""
_TIMEOUT_S = 300
"""A compiler that takes longer than this counts as not working."""
_MAX_COMPLAINT_LENGTH = 200
"""A compiler's error message is cut to this many characters."""


@functools.cache
def vector_flags() -> tuple[str, ...]:
    """Return the flags for vector instructions on four doubles, or none if this processor lacks them."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    available = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    has_avx2 = "X86_V3" in available or {"AVX2", "FMA3"} <= available
    # On Windows, GCC does not align the stack for these instructions.
    return ("-mavx2", "-mfma") if has_avx2 and os.name != "nt" else ()


def compilers() -> list[list[str]]:
    """Return the commands to try. That is $CC if it is set, and else the usual ones and Zig, if they are installed."""
    if given := os.environ.get("CC", "").strip():
        return [_command(given)]
    zig = [[sys.executable, "-m", "ziglang", "cc"]] if importlib.util.find_spec("ziglang") else []
    return [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)] + zig


def _command(text: str) -> list[str]:
    """Split the value of $CC into the program and its arguments.

    The program's path may have spaces, apostrophes and backslashes, with or without quotes around it. So the longest
    start of the text that names a program is taken as it is, and only the rest is split as a shell would split it.
    """
    ends = [len(text), *(gap.start() for gap in reversed(list(re.finditer(r"\s+", text))))]
    end = next((end for end in ends if shutil.which(text[:end])), 0)
    words = shlex.shlex(text[end:], posix=True)
    words.whitespace_split = True
    words.escape = words.commenters = ""
    try:
        return [*filter(None, [text[:end]]), *words]
    except ValueError:  # A quote is not closed.
        return [text]


def compile_library(source: Path, library: Path, *flags: str) -> bool:
    """Compile a shared library. If no compiler can, give a notice of what each said, and return False."""
    if complaint := try_compiling(source, library, *flags):
        give_notice(
            f"No working C compiler was found ({complaint}), so the model and rti run uncompiled, and slower. "
            "CC names one, and the extra `compiler` installs one."
        )
    return not complaint


def try_compiling(source: Path, library: Path, *flags: str) -> str | None:
    """Compile a shared library with the first compiler that works. If none does, return what each said."""
    complaints = []
    for command in compilers():
        try:
            arguments = [*command, *_COMMON_FLAGS, *flags, str(source), "-o", str(library), "-lm"]
            done = subprocess.run(
                arguments, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_S
            )
            if done.returncode == 0 and library.exists():
                return None
            said = [line for line in done.stderr.splitlines() if "error" in line] or done.stderr.splitlines()
            complaint = (
                said[0].replace(str(source.parent), "")[:_MAX_COMPLAINT_LENGTH]
                if said
                else "it made no library"
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            complaint = getattr(error, "strerror", "it took too long")
        complaints.append(f"{' '.join(command)}: {complaint}")
    return "; ".join(complaints) or "none is installed"
