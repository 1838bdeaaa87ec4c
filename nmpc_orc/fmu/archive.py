"""Reading, checking and unpacking an FMU's zip archive. None of this runs the FMU's code."""

import io
import shutil
import stat
import tempfile
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self

from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import scratch_folder

MAX_UNPACKED_BYTES = 1_000_000_000
"""The largest size of an FMU, packed or unpacked. With the next two limits, it keeps an archive from filling a disk."""
MAX_FILES = 20_000
"""The largest number of files in an FMU."""
MAX_DESCRIPTION_BYTES = 200_000_000
"""The largest size of the model description, which is parsed in memory."""
DESCRIPTION = "modelDescription.xml"
_MAX_LISTED_FILES = 8
"""A message names at most this many of an archive's files."""


def fmpy_module() -> Any:
    """Import FMPy, which is an optional dependency."""
    try:
        import fmpy
    except ImportError:
        raise InputError("FMUs need FMPy. Install the extra: pip install '.[fmu]'.") from None
    return fmpy


def is_fmu(reference: object) -> bool:
    return str(reference).lower().endswith(".fmu")


@dataclass(frozen=True)
class Fmu:
    """An FMU's bytes. They are pickled with it, so that a worker process needs no access to the file."""

    path: str
    content: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read an FMU. Raise an InputError unless it uses FMI 2 or 3, and is safe to unpack."""
        fmpy_module()
        try:
            if path.stat().st_size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} is over {MAX_UNPACKED_BYTES / 1e9:g} GB, too large for an FMU here."
                )
            fmu = cls(str(path), path.read_bytes())
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Check the path.") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.") from None
        fmu._check_members()
        if not fmu.description.fmiVersion.startswith(("2.", "3.")):
            raise InputError(f"{path} uses FMI {fmu.description.fmiVersion}. Export it as FMI 2 or 3.")
        return fmu

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "content": self.content}

    @cached_property
    def key(self) -> str:
        """A hash of its content."""
        return digest(self.content)

    @cached_property
    def description(self) -> Any:
        """Its model description, as FMPy parses it."""
        try:
            return fmpy_module().read_model_description(io.BytesIO(self.content), validate=False)
        except Exception as error:  # FMPy raises plain Exceptions.
            raise InputError(
                f"{self.path}: its {DESCRIPTION} cannot be read ({error}). Export it again."
            ) from None

    def interface(self, *kinds: str) -> str:
        """Return the first of these interfaces, such as 'CoSimulation', that it has with a binary for this platform."""
        offered = {
            "CoSimulation": self.description.coSimulation,
            "ModelExchange": self.description.modelExchange,
        }
        if not (usable := [kind for kind in kinds if offered[kind]]):
            found = " and ".join(kind for kind in offered if offered[kind]) or "neither kind"
            raise InputError(f"{self.path} offers {found}. Export it for {' or '.join(kinds)}.")
        fmpy = fmpy_module()
        names = [name for name, _ in self._members]
        platform = fmpy.platform if self.description.fmiVersion.startswith("2.") else fmpy.platform_tuple
        for kind in usable:
            library = offered[kind].modelIdentifier + fmpy.sharedLibraryExtension
            if PurePosixPath("binaries", platform, library) in names:
                return kind
        platforms = {name.parts[1] for name in names if name.parts[0] == "binaries" and len(name.parts) > 2}
        others = ", ".join(sorted(platforms - {platform})) or "none for any other"
        has_source = any(name.parts[0] == "sources" and name.suffix == ".c" for name in names)
        fix = "Build its C source with `fmpy compile`, or export" if has_source else "Export"
        raise InputError(
            f"{self.path} has no binary for this platform, {platform}. It has {others}. {fix} it for {platform}."
        )

    def unpacked(self) -> tempfile.TemporaryDirectory:
        """Unpack it into a temporary folder, which exists as long as the returned object."""
        folder = tempfile.TemporaryDirectory(prefix="fmu-", dir=scratch_folder(), ignore_cleanup_errors=True)
        try:
            with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
                for name, member in self._members:
                    target = Path(folder.name, name)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    # zipfile reads no more than a member's stated size, which `_check_members` has limited.
                    with archive.open(member) as source, target.open("wb") as copy:
                        shutil.copyfileobj(source, copy)
                    if (member.external_attr >> 16) & stat.S_IXUSR:  # The upper half is the Unix file mode.
                        target.chmod(0o700)
        except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
            folder.cleanup()
            raise InputError(f"{self.path} cannot be unpacked ({error}). Export it again.") from None
        return folder

    @cached_property
    def _members(self) -> list[tuple[PurePosixPath, zipfile.ZipInfo]]:
        """The archive's files, without its folders. Backslashes in their paths count as separators."""
        try:
            with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
                named = [(member.filename.replace("\\", "/"), member) for member in archive.infolist()]
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            raise InputError(
                f"{self.path} is not an FMU: it is not a whole zip archive, and begins with {self.content[:20]!r}. "
                "Export or copy it again."
            ) from None
        return [
            (PurePosixPath(name), member)
            for name, member in named
            if not name.endswith("/") and PurePosixPath(name).parts
        ]

    def _check_members(self) -> None:
        """Refuse an archive that would unpack outside its folder, has no model description, or is too large."""
        sizes = {str(name): member.file_size for name, member in self._members}
        for name, _ in self._members:
            if name.is_absolute() or ".." in name.parts or ":" in str(name):
                raise InputError(
                    f"{self.path} would unpack '{name}' outside its own folder. Export it again."
                )
        if DESCRIPTION not in sizes:
            found = ", ".join(list(sizes)[:_MAX_LISTED_FILES]) or "nothing"
            raise InputError(
                f"{self.path} is not an FMU: it has no {DESCRIPTION} at its top, but {found}. Export it again."
            )
        total = sum(member.file_size for _, member in self._members)
        if (
            total > MAX_UNPACKED_BYTES
            or len(self._members) > MAX_FILES
            or sizes[DESCRIPTION] > MAX_DESCRIPTION_BYTES
        ):
            raise InputError(
                f"{self.path} unpacks to {total / 1e6:.0f} MB in {len(self._members)} files. The limit is "
                f"{MAX_UNPACKED_BYTES / 1e6:.0f} MB in {MAX_FILES} files, and {MAX_DESCRIPTION_BYTES / 1e6:.0f} MB for "
                f"{DESCRIPTION}. Export it with fewer resources."
            )
