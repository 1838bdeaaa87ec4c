"""Packing C sources and a model description into an FMU, with a binary for this platform."""

import io
import re
import tempfile
import zipfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from nmpc_orc.codegen.compiler import try_compiling
from nmpc_orc.fmu.archive import DESCRIPTION, fmpy_module


def own_source(name: str) -> str:
    """Return the text of a C file in this package's folder `c`."""
    return (resources.files(__package__) / "c" / name).read_text("utf-8")


def identifier(name: str) -> str:
    """Turn a name into a valid C identifier."""
    return re.sub(r"^(?=\d|$)", "_", re.sub(r"[^A-Za-z0-9]+", "_", name))


def packed(model_identifier: str, description: bytes, sources: Mapping[str, str]) -> tuple[bytes, str | None]:
    """Return the FMU's bytes, and the compiler's message if no binary could be built.

    A file all.c is added, which includes the sources in their order.
    """
    fmpy = fmpy_module()
    sources = {**sources, "all.c": "".join(f'#include "{name}"\n' for name in sources)}
    files = {DESCRIPTION: description} | {f"sources/{name}": text.encode() for name, text in sources.items()}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        library = Path(folder, model_identifier + fmpy.sharedLibraryExtension)
        # The FMI standard's headers are not packed, since every importing tool has them.
        headers = Path(fmpy.__file__).parent / "c-code"
        if not (compiler_error := try_compiling(Path(folder, "all.c"), library, "-O1", f"-I{headers}")):
            files[f"binaries/{fmpy.platform}/{library.name}"] = library.read_bytes()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            member = zipfile.ZipInfo(name)  # It has a fixed date, so the same plant gives the same file.
            member.external_attr = 0o644 << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
    return content.getvalue(), compiler_error
