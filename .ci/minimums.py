"""Print a pip constraint that pins each requirement of pyproject.toml to its declared minimum."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirements in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in requirements:
        if found := re.match(r"([\w-]+)(\[.*\])?>=([\w.]+)", requirement):
            print(f"{found[1]}=={found[3]}")
