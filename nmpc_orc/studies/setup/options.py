"""The options that commands share. Keywords, flags, help texts and the study's fingerprint derive from these fields."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeVar

from nmpc_orc.execution.progress import Progress
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

Name = str | Path
"""A built-in name or a path."""
T = TypeVar("T")
Group = StrEnum("Group", "PLANT PREVIEW SOLVER CONDITIONS SIMULATOR OPTIMUM LOG FOLDER CORES RUNNING")
"""The groups of options. A command takes either all options of a group, or none."""


def _option(group: Group, metavar: str | None, description: str, default: Any = None, **more: Any) -> Any:
    """Declare an option. These keys of `more` are understood:

    - `usual` is the value that None stands for, unless a definition file chooses another.
    - `is_read_in` marks an option that names or changes a definition. The study's fingerprint then covers the
      definition that was read, and not the way in which the option was spelt.
    - `in_python` replaces the description in the docstrings of the Python API.
    """
    return field(default=default, metadata={"group": group, "metavar": metavar, "help": description, **more})


@dataclass(frozen=True)
class Options:
    """What the user passed to a command. A value of None leaves that choice to the definition files."""

    plant: Name | None = _option(
        Group.PLANT, "NAME|FILE", "The plant; by default the scenario's, or ethanol.", is_read_in=True
    )
    overrides: Mapping[str, Any] | None = _option(
        Group.PLANT,
        "KEY=VALUE",
        "Change a value of the plant, scenario or controllers.",
        is_read_in=True,
        in_python='Changes to the plant, scenario or controllers, such as {"back_off_K": 3}.',
    )
    preview: str | None = _option(
        Group.PREVIEW, "none|perfect|noisy", "What controllers know of the future.", usual="none"
    )
    solver: str | None = _option(
        Group.SOLVER,
        "do-mpc|rti",
        "The NMPC back end; by default do-mpc, or rti for reproduce.",
        usual="do-mpc",
    )
    conditions: str | None = _option(
        Group.CONDITIONS,
        "ideal|realistic|unmodelled",
        "Realistic adds sensors, lags, delay and mismatch; unmodelled, errors that no estimator corrects.",
        usual="ideal",
    )
    simulator: Any = _option(
        Group.SIMULATOR,
        "NAME|FILE",
        "moving-boundary, finite-volume, or your own plant as an FMU, file.py:Class or a TOML file. "
        "By default it is moving-boundary, unless a drive needs a stand-by.",
        usual="moving-boundary",
        is_read_in=True,
    )
    time_limit_s: float | None = _option(
        Group.OPTIMUM, "SECONDS", "For each optimum or plan, after which the best plan so far is given."
    )
    log_options: Mapping[str, Any] | None = _option(
        Group.LOG, None, "How to read a log, by the keys of a scenario file's [log] table.", is_read_in=True
    )
    out: Name | None = _option(
        Group.FOLDER, "DIR", "The result folder; a new one in ./results by default.",
        in_python="The result folder. Without it, files last until Python exits, and no report is written.",
    )  # fmt: skip
    overwrite: bool = _option(Group.FOLDER, None, "Replace whatever results the folder holds.", False)
    jobs: int | None = _option(Group.CORES, "N", "The cores to use; all of them by default.")
    scheduler: str | None = _option(Group.RUNNING, "ADDRESS", "Run on this Dask scheduler's workers.")
    progress: bool | Progress = _option(Group.FOLDER, None, "Show progress and notes on stderr.", False)
    model: Name | None = _option(
        Group.PREVIEW,
        "NAME|FILE",
        "The plant as the controllers believe it to be, if not as it is.",
        is_read_in=True,
    )

    def __post_init__(self) -> None:
        limit_s = self.time_limit_s
        if limit_s is not None and not (isinstance(limit_s, numbers.Real) and 0 < limit_s < math.inf):
            raise InputError(
                f"{term('time_limit_s')} should be a positive number of seconds, not {limit_s!r}."
            )

    def reporter(self) -> Progress:
        """The object to report progress to. It is silent unless the option `progress` asks otherwise."""
        if isinstance(self.progress, Progress):
            return self.progress
        from nmpc_orc.execution.progress_bars import ProgressBars

        return ProgressBars() if self.progress else Progress()

    def fingerprinted(self) -> dict[str, Any]:
        """The options that enter the study's fingerprint: all that can change a result and are not read in."""
        return {
            option.name: getattr(self, option.name) or option.metadata.get("usual")
            for option in dataclasses.fields(self)
            if option.metadata["group"] not in (Group.FOLDER, Group.CORES, Group.RUNNING)
            and not option.metadata.get("is_read_in")
        }

    def choice(self, name: str, known: Iterable[T], otherwise: str | None = None) -> T:
        """The item of `known` that the option names. An option that is None names `otherwise`, or its usual value."""
        value = getattr(self, name) or otherwise or self.__dataclass_fields__[name].metadata["usual"]
        return choice(name, value, known)


_GROUPS_OF = {
    "optimize": set(Group) - {Group.PREVIEW, Group.SOLVER},
    "reproduce": {Group.SOLVER, Group.OPTIMUM, Group.LOG, Group.FOLDER, Group.CORES, Group.RUNNING},
    "inspect": {Group.PLANT, Group.LOG},
    "make_env": set(Group) - {Group.SOLVER, Group.OPTIMUM, Group.FOLDER, Group.CORES, Group.RUNNING},
    "steady_state": {Group.PLANT},
    "export_plant": {Group.PLANT, Group.LOG},
    "export_controller": {Group.PLANT, Group.CONDITIONS},
    "fit": {Group.PLANT, Group.LOG, Group.FOLDER, Group.CORES},
    "simulate": {Group.PLANT, Group.SIMULATOR, Group.LOG, Group.FOLDER},
}
"""The groups of options that each command takes. A command that is not listed takes all."""


def options_of(command: str) -> list[dataclasses.Field]:
    groups = _GROUPS_OF.get(command, Group)
    return [option for option in dataclasses.fields(Options) if option.metadata["group"] in groups]


def choice(keyword: str, value: str, known: Iterable[T]) -> T:
    """The item of `known` whose text is `value`. If there is none, the error names the option `keyword`."""
    by_text = {str(item): item for item in known}
    if str(value) not in by_text:
        raise InputError(f"{term(keyword)}: unknown value '{value}'. {suggestion(str(value), by_text)}")
    return by_text[str(value)]
