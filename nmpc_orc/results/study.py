"""A study's results, and the file that holds them."""

import functools
import json
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.results.fit import Fit, FittedLog
from nmpc_orc.results.leaderboard import Standing
from nmpc_orc.results.paper import BASE, Claim, Comparison, MapPoint, Saving
from nmpc_orc.results.records import Run, Simulation, Tuning, plain, record
from nmpc_orc.results.signals import SignalKey, signal_key
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically

FORMAT = 1
"""The version of the format of results.json. Adding a field does not change it."""
RESULTS_FILE = "results.json"
REPORT_FILE = "report.html"
EXPORT_FOLDER = "export"

_COMMAND_FIELDS = (
    "best",
    "tuning",
    "leaderboard",
    "regressions",
    "claims",
    "closed_loop",
    "map",
    "cases",
    "simulation",
    "fit",
)
"""The fields that only some commands fill. A file has those that its command filled."""
_FINAL_FIELDS = ("plans", "references", "notes", "settings", "versions", "fingerprint")
"""The fields that end every file, in this order."""


@dataclass
class Study:
    """The contents of a result folder."""

    folder: Path
    command: str
    runs: list[Run] = field(default_factory=list)
    """A run for each controller on each scenario. After `compare`, the best comes first."""
    bounds: dict[str, Optimum] = field(default_factory=dict)
    """The foresight optimum of each scenario, by its name."""
    plans: dict[str, Optimum] = field(default_factory=dict)
    """The best known plan for the whole drive, for each scenario whose simulator has no bound."""
    references: dict[str, list[Optimum]] = field(default_factory=dict)
    """The nominal-mode optimum on each window where it exists, if the simulator has no bound. These are no bounds."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The plant, scenarios, controllers and seeds, as they were run."""
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fingerprint: str = ""
    """The digest of the settings, which tells whether a folder holds the same study."""
    best: Run | None = None
    """The recommended run of `tune`."""
    tuning: Tuning | None = None
    """The candidates and the recommendation of `tune`."""
    leaderboard: list[Standing] | None = None
    regressions: list[str] | None = None
    """A sentence for each run that did worse than the baseline, if `benchmark` was given one."""
    claims: list[Claim] = field(default_factory=list)
    closed_loop: list[Saving] = field(default_factory=list)
    map: list[MapPoint] = field(default_factory=list)
    cases: dict[str, Comparison] = field(default_factory=dict)
    """The paper's cases. `reproduce` fills this field and the three above it.

    The `bounds` of that command are the FSH optima, and its `runs` are on the base case.
    """
    simulation: Simulation | None = None
    later_fields: dict[str, Any] = field(default_factory=dict)
    """The fields that a later release has added to the file."""
    fit: Fit | None = None

    @property
    def extras(self) -> dict[str, Any]:
        """The fields that only this command fills, as they stand in the file."""
        filled = {"best": self.tuning, "regressions": self.regressions is not None}
        sections = {
            name: getattr(self, name) for name in _COMMAND_FIELDS if filled.get(name, getattr(self, name))
        }
        return plain(sections) | self.later_fields

    @functools.cached_property
    def signals(self) -> SignalKey:
        """The signals of the study's plant. With several plants, they are those of the one with the most inputs."""
        return max(map(self._signals_in, self._plant_settings), key=lambda signals: len(signals.inputs))

    @property
    def _plant_settings(self) -> list[dict[str, Any]]:
        """For each plant of the study, the part of the settings that describes it."""
        return [self.settings, *self.settings.get("other_plants", {}).values()]

    def signals_of(self, scenario: str) -> SignalKey:
        """Return the signals of the plant that this scenario ran on."""
        return self._signals_in(self.plant_of(scenario))

    def _signals_in(self, described: dict[str, Any]) -> SignalKey:
        """Read the signals from a plant's settings. A file that does not describe them has the standard ones."""
        found = described.get("signals") or self.settings.get("signals")
        return record(SignalKey, found) if found else signal_key(STANDARD)

    @property
    def bound(self) -> Optimum | None:
        """The bound of the only scenario, under its first preview. It is None with several scenarios, or no bound."""
        scenarios = self.settings.get("scenarios", ())
        return next(iter(self.bounds.values()), None) if len(scenarios) <= 1 else None

    def plant_of(self, scenario: str) -> dict[str, Any]:
        """Return the part of the settings that holds this scenario's `plant` and `fluid`."""
        name = self.settings["scenarios"][scenario].get("plant")
        return self.settings.get("other_plants", {}).get(name, self.settings)

    @property
    def plants(self) -> list[dict[str, Any]]:
        """The parameters of each plant of the study."""
        return [described["plant"] for described in self._plant_settings]

    def yardstick(self, key: str) -> Optimum | None:
        """Return the bound or plan that the runs with this `yardstick_key` are measured against."""
        return self.bounds.get(key) or self.plans.get(key)

    @property
    def complete(self) -> bool:
        """Whether every optimum and run could be computed. A user's controller that fails counts as a result."""
        runs = list(self.runs)
        if tuning := self.tuning:
            runs += [*tuning.failed_checks, *(tuning.baseline.runs if tuning.baseline else ())]
            runs += [tuning.check.run] if tuning.check else []
        if any(run.internal_error for run in runs):
            return False
        optima = [
            *self.bounds.values(),
            *self.plans.values(),
            *(reference for windows in self.references.values() for reference in windows),
        ]
        if not all(
            optimum.is_settled for case in self.cases.values() for optimum in (case.fsh, case.msh) if optimum
        ):
            return False  # The paper's claims need optima, and a best known plan cannot replace one.
        return all(optimum.status != OptimumStatus.FAILED for optimum in optima)

    def trajectory(
        self,
        of: Run | Optimum | Simulation | FittedLog,
        columns: Collection[str] | None = None,
        optional: Collection[str] = (),
    ) -> Trajectory | None:
        """Read the trajectory of a run or an optimum. Index it by a column's name, or call its `to_pandas()`.

        Args:
            of: A run, an optimum, a simulation or a fitted log of these results.
            columns: Read only the time and these. By default, all are read.
            optional: Read these beside `columns`, if the file has them.
        """
        if of.trajectory is None:
            return None
        path = self.folder / Path(of.trajectory).name
        try:
            return Trajectory.read_csv(path, columns, optional)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. {RESULTS_FILE} needs it beside it.") from None
        except ValueError:
            raise InputError(f"{path} is damaged: it is no longer the table that was written.") from None

    def document(self) -> dict[str, Any]:
        """Return the contents of results.json, as plain dicts and lists."""
        several = len(self.settings.get("scenarios", ())) > 1
        bounds: dict[str, Any] = {} if several else {"bound": self.bound}
        bounds |= {"bounds": self.bounds} if several or len(self.bounds) > 1 else {}
        first = {"format": FORMAT, "command": self.command, **bounds, "runs": self.runs}
        return plain(first | self.extras | {name: getattr(self, name) for name in _FINAL_FIELDS})

    def to_json(self) -> str:
        return json.dumps(self.document(), indent=1, allow_nan=False) + "\n"

    def save(self) -> None:
        """Write results.json into the study's folder."""
        write_atomically(self.folder / RESULTS_FILE, self.to_json())

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Read a result folder, or its results.json. Raise an `InputError` if that is missing or damaged."""
        path = Path(folder) if Path(folder).is_file() else Path(folder) / RESULTS_FILE
        try:
            document = json.loads(path.read_bytes())
            if (found := document.pop("format")) != FORMAT:
                raise InputError(
                    f"{path} has format {found}, and this version reads {FORMAT}. Upgrade nmpc-orc."
                )
            return cls._from_document(path.parent, document)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Name a folder that a command has filled.") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, StopIteration) as error:
            raise InputError(
                f"{path} is not a result file of nmpc-orc ({type(error).__name__}: {error})."
            ) from None

    @classmethod
    def _from_document(cls, folder: Path, document: dict[str, Any]) -> Self:
        """Build a study from the contents of results.json, in which a single scenario's bound is under `bound`."""
        if bound := document.pop("bound", None):
            document.setdefault("bounds", {next(iter(document["settings"]["scenarios"])): bound})
        required = {name: document[name] for name in ("runs", "settings")}
        later = {name: value for name, value in document.items() if name not in cls.__dataclass_fields__}
        study = record(cls, document | required | {"folder": folder, "later_fields": later})
        if study.command == "reproduce" and not (study.claims and BASE in study.cases):
            raise InputError(
                f"{folder / RESULTS_FILE} holds no claims as `reproduce` writes them. Run that again."
            )
        return study
