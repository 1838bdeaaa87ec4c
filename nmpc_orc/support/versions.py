"""The versions that results depend on."""

import platform
from importlib.metadata import version


def library_versions() -> dict[str, str]:
    """Return the versions of Python, of this package and of its numerical libraries."""
    names = ("nmpc-orc", "casadi", "do-mpc", "CoolProp", "numpy", "scipy")
    return {"python": platform.python_version()} | {name: version(name) for name in names}
