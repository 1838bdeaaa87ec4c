"""`list`: the built-in definitions, and the controllers that other packages have installed."""

from nmpc_orc.loading.user_code import installed_controllers
from nmpc_orc.support.definitions import builtin_names, locate, read_toml

_FOLDERS = {
    "scenarios": "scenarios",
    "controllers": "controllers",
    "plants": "plant",
    "suites": "scenarios/suites",
}


def catalogue() -> dict[str, dict[str, dict[str, str]]]:
    """List the scenarios, controllers, plants and suites by name, each with its description and its file."""
    found = {}
    for kind, folder in _FOLDERS.items():
        paths = {name: locate(folder, name) for name in builtin_names(folder)}
        found[kind] = {
            name: {"description": read_toml(path)["description"], "file": str(path)}
            for name, path in paths.items()
        }
    for name, point in installed_controllers().items():
        found["controllers"].setdefault(name, {"description": f"Installed: {point.value}", "file": ""})
    return found
