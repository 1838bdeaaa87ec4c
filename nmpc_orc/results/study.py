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
RESULTS_FILE, REPORT_FILE, EXPORT_FOLDER = "results.json", "report.html", "export"

_SECTIONS = (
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
_LAST = ("plans", "references", "notes", "settings", "versions", "fingerprint")


@dataclass
class Study:
    """The contents of a result folder."""

    folder: Path
    command: str
    runs: list[Run] = field(default_factory=list)
    """One for each controller on each scenario. After `compare`, the best comes first."""
    bounds: dict[str, Optimum] = field(default_factory=dict)
    """The foresight optimum of each scenario, by its name."""
    plans: dict[str, Optimum] = field(default_factory=dict)
    """On a simulator without a bound: the best known plan for the whole drive."""
    references: dict[str, list[Optimum]] = field(default_factory=dict)
    """On a simulator without a bound: the nominal-mode optimum on the windows where it exists. Not bounds."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The plant, scenarios, controllers and seeds, as they were run."""
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fingerprint: str = ""
    best: Run | None = None
    tuning: Tuning | None = None
    """From `tune`, like `best`, the recommended run."""
    leaderboard: list[Standing] | None = None
    regressions: list[str] | None = None
    """From `benchmark` with a baseline."""
    claims: list[Claim] = field(default_factory=list)
    closed_loop: list[Saving] = field(default_factory=list)
    map: list[MapPoint] = field(default_factory=list)
    cases: dict[str, Comparison] = field(default_factory=dict)
    """From `reproduce`, like the three above. Its bounds are the FSH optima, and its runs are on the base case."""
    simulation: Simulation | None = None
    later_fields: dict[str, Any] = field(default_factory=dict)
    """Those that a later release has added to the file."""
    fit: Fit | None = None

    @property
    def extras(self) -> dict[str, Any]:
        """The fields that only this command fills, as they stand in the file."""
        filled = {"best": self.tuning, "regressions": self.regressions is not None}
        sections = {name: getattr(self, name) for name in _SECTIONS if filled.get(name, getattr(self, name))}
        return plain(sections) | self.later_fields

    @functools.cached_property
    def signals(self) -> SignalKey:
        """Of the plant that has the most."""
        described = (self.settings, *self.settings.get("other_plants", {}).values())
        return max(map(self._signals_in, described), key=lambda key: len(key.inputs))

    def signals_of(self, scenario: str) -> SignalKey:
        return self._signals_in(self.plant_of(scenario))

    def _signals_in(self, described: dict[str, Any]) -> SignalKey:
        """Files that do not describe their signals have the standard ones."""
        found = described.get("signals") or self.settings.get("signals")
        return record(SignalKey, found) if found else signal_key(STANDARD)

    @property
    def bound(self) -> Optimum | None:
        """The bound of the only scenario, under its first preview. None if there are several, or no bound."""
        scenarios = self.settings.get("scenarios", ())
        return next(iter(self.bounds.values()), None) if len(scenarios) <= 1 else None

    def plant_of(self, scenario: str) -> dict[str, Any]:
        """The part of the settings that holds this scenario's `plant` and `fluid`."""
        name = self.settings["scenarios"][scenario].get("plant")
        return self.settings.get("other_plants", {}).get(name, self.settings)

    @property
    def plants(self) -> list[dict[str, Any]]:
        return [one["plant"] for one in (self.settings, *self.settings.get("other_plants", {}).values())]

    def yardstick(self, key: str) -> Optimum | None:
        """What the runs with this `yardstick_key` are measured against."""
        return self.bounds.get(key) or self.plans.get(key)

    @property
    def complete(self) -> bool:
        """False if an optimum or a run could not be computed. A user's controller that fails is a result."""
        runs = list(self.runs)
        if tuning := self.tuning:
            runs += [*tuning.failed_checks, *(tuning.baseline.runs if tuning.baseline else ())]
            runs += [tuning.check.run] if tuning.check else []
        if any(run.internal_error for run in runs):
            return False
        optima = [
            *self.bounds.values(),
            *self.plans.values(),
            *(one for windows in self.references.values() for one in windows),
        ]
        if not all(one.is_settled for case in self.cases.values() for one in (case.fsh, case.msh) if one):
            return False  # the paper's claims need optima, and no plan stands in for one
        return all(optimum.status != OptimumStatus.FAILED for optimum in optima)

    def trajectory(
        self,
        of: Run | Optimum | Simulation | FittedLog,
        columns: Collection[str] | None = None,
        optional: Collection[str] = (),
    ) -> Trajectory | None:
        """The trajectory of a run or an optimum. Index it by a column's name, or call its `to_pandas()`.

        Args:
            of: A run, an optimum, a simulation or a fitted log of these results.
            columns: Read only the time and these. By default, all are read.
            optional: With `columns`: read these too, if it has them.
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
        """The contents of results.json, as plain dicts and lists."""
        several = len(self.settings.get("scenarios", ())) > 1
        bounds: dict[str, Any] = {} if several else {"bound": self.bound}
        bounds |= {"bounds": self.bounds} if several or len(self.bounds) > 1 else {}
        first = {"format": FORMAT, "command": self.command, **bounds, "runs": self.runs}
        return plain(first | self.extras | {name: getattr(self, name) for name in _LAST})

    def to_json(self) -> str:
        return json.dumps(self.document(), indent=1, allow_nan=False) + "\n"

    def save(self) -> None:
        write_atomically(self.folder / RESULTS_FILE, self.to_json())

    @classmethod
    def load(cls, folder: str | Path) -> Self:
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
