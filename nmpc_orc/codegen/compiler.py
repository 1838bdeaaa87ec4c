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

# Unless told otherwise, Zig adds debugging information and run-time checks.
_ALWAYS = ("-g0", "-fno-sanitize=undefined", "-pipe", "-fno-math-errno", "-fPIC", "-shared")
_TIMEOUT_S = 300


@functools.cache
def vector_flags() -> tuple[str, ...]:
    """For instructions on four numbers at once, where this processor has them."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    has = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    # On Windows, GCC does not align the stack for them.
    return ("-mavx2", "-mfma") if os.name != "nt" and ("X86_V3" in has or {"AVX2", "FMA3"} <= has) else ()


def compilers() -> list[list[str]]:
    """The commands to try: $CC; or else the usual ones, and that of the extra `compiler`."""
    if given := os.environ.get("CC", "").strip():
        return [_command(given)]
    extra = [[sys.executable, "-m", "ziglang", "cc"]] if importlib.util.find_spec("ziglang") else []
    return [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)] + extra


def _command(text: str) -> list[str]:
    """The program's path may have spaces, apostrophes and backslashes, with or without quotes around it."""
    ends = [len(text), *(gap.start() for gap in reversed(list(re.finditer(r"\s+", text))))]
    end = next((end for end in ends if shutil.which(text[:end])), 0)
    words = shlex.shlex(text[end:], posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return [*filter(None, [text[:end]]), *words]
    except ValueError:  # an unclosed quote
        return [text]


def compile_library(source: Path, library: Path, *flags: str) -> bool:
    """False, with a notice of what each compiler said, if none could."""
    if complaint := try_compiling(source, library, *flags):
        give_notice(
            f"No working C compiler was found ({complaint}), so the model and rti run uncompiled, and slower. "
            "CC names one, and the extra `compiler` installs one."
        )
    return not complaint


def try_compiling(source: Path, library: Path, *flags: str) -> str | None:
    """What each compiler said, if none could."""
    complaints = []
    for command in compilers():
        try:
            arguments = [*command, *_ALWAYS, *flags, str(source), "-o", str(library), "-lm"]
            done = subprocess.run(
                arguments, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_S
            )
            if done.returncode == 0 and library.exists():
                return None
            said = [line for line in done.stderr.splitlines() if "error" in line] or done.stderr.splitlines()
            complaint = said[0].replace(str(source.parent), "")[:200] if said else "it made no library"
        except (OSError, subprocess.TimeoutExpired) as error:
            complaint = getattr(error, "strerror", "it took too long")
        complaints.append(f"{' '.join(command)}: {complaint}")
    return "; ".join(complaints) or "none is installed"
