"""What `results.json` holds (docs/results.md), and reading it back."""

import dataclasses
import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, Self, TypeVar

from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically

FORMAT = 1
RESULTS_FILE = "results.json"

T = TypeVar("T")


class RunStatus(StrEnum):
    COMPLETED = "completed"
    TRIPPED = "tripped"
    ERROR = "error"


@dataclass
class Run:
    """One controller on one scenario. A run that ended in an error has no scores."""

    scenario: str
    """The key of its bound. With several seeds, each synthetic drive has a name of its own."""
    controller: str
    status: str
    family: str = ""
    """The scenario's name without the seed."""
    variant: str | None = None
    """What sets this run apart in a tuning study."""
    horizon_s: float | None = None
    sample_time_s: float | None = None
    solver: str | None = None
    preview: str = "none"
    seed: int = 0
    rank: int | None = None
    """Among the runs with the same scenario, preview and seed."""
    message: str | None = None
    net_power_W: float | None = None
    fraction_of_bound: float | None = None
    feasible: bool = False
    solver_failures: int = 0
    estimator_failures: int = 0
    saturated_commands: int = 0
    step_time_s: dict[str, float | None] = field(
        default_factory=lambda: dict.fromkeys(("median", "p99", "max"))
    )
    step_time_percentiles_s: list[float] = field(default_factory=list)
    """0, 5, ... 100 %."""
    tripped_at_s: float | None = None
    violations: dict[str, dict[str, Any]] = field(default_factory=dict)
    actuator_travel: dict[str, float] = field(default_factory=dict)
    heat_J: dict[str, float] = field(default_factory=dict)
    time_in_power_mode_s: float | None = None
    turbine_trips: int | None = None
    stand_bys: int | None = None
    window_net_power_W: list[float] = field(default_factory=list)
    """Over each of the scenario's `references`."""
    model_errors: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    trajectory: str | None = None

    @property
    def standing(self) -> tuple[bool, bool, float]:
        """Sorts the better run first. An infeasible run never ranks above a feasible one."""
        power = -math.inf if self.net_power_W is None else self.net_power_W
        return not self.feasible, self.status != RunStatus.COMPLETED, -power


@dataclass
class Optimum:
    """A bound, or a reference on one window of a scenario."""

    status: str
    policy: str = "fsh"
    sample_time_s: float | None = None
    message: str | None = None
    net_power_W: float | None = None
    optimizer_net_power_W: float | None = None
    guesses_W: dict[str, float | None] = field(default_factory=dict)
    heat_J: dict[str, float] = field(default_factory=dict)
    start_s: float = 0.0
    """Where in the scenario its trajectory's time 0 lies."""
    end_s: float | None = None
    trajectory: str | None = None


@dataclass
class Study:
    """The contents of a result folder."""

    folder: Path
    command: str
    runs: list[Run] = field(default_factory=list)
    bounds: dict[str, Optimum] = field(default_factory=dict)
    references: dict[str, list[Optimum]] = field(default_factory=dict)
    """On the finite-volume simulator: the nominal-mode optimum on the windows where it exists. Not bounds."""
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fingerprint: str = ""
    extras: dict[str, Any] = field(default_factory=dict)
    """The further top-level fields: `best` and `tuning`, or `leaderboard` and `regressions`."""

    @property
    def bound(self) -> Optimum | None:
        """That of the only scenario."""
        return next(iter(self.bounds.values())) if len(self.bounds) == 1 else None

    @property
    def complete(self) -> bool:
        """False if an optimum could not be computed. A controller that fails is a result."""
        optima = [*self.bounds.values(), *(one for windows in self.references.values() for one in windows)]
        return all(optimum.status != "failed" for optimum in optima)

    def trajectory(
        self, of: Run | Optimum, columns: Collection[str] | None = None, optional: Collection[str] = ()
    ) -> Trajectory | None:
        """All its columns; or the time, `columns`, and those of `optional` that it has."""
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
        several = len(self.settings.get("scenarios", ())) > 1
        bounds = {"bounds": self.bounds} if several else {"bound": self.bound}
        return plain(
            {"format": FORMAT, "command": self.command, **bounds, "runs": self.runs, **self.extras}
            | {
                name: getattr(self, name)
                for name in ("references", "notes", "settings", "versions", "fingerprint")
            }
        )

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
            raise InputError(f"{path}: {error.strerror}. Name a folder that --out has filled.") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, StopIteration) as error:
            raise InputError(
                f"{path} is not a result file of nmpc-orc ({type(error).__name__}: {error})."
            ) from None

    @classmethod
    def _from_document(cls, folder: Path, document: dict[str, Any]) -> Self:
        runs = [record(Run, run) for run in document.pop("runs")]
        bounds = document.pop("bounds", {})
        if bound := document.pop("bound", None):
            bounds[next(iter(document["settings"]["scenarios"]))] = bound
        references = document.pop("references", {})
        return cls(
            folder,
            document.pop("command"),
            runs,
            {name: record(Optimum, bound) for name, bound in bounds.items()},
            {name: [record(Optimum, one) for one in windows] for name, windows in references.items()},
            document.pop("settings"),
            document.pop("versions", {}),
            document.pop("notes", []),
            document.pop("fingerprint", ""),
            document,
        )


def record(kind: type[T], fields: dict[str, Any]) -> T:
    """Later releases may add fields to the same format; those are left out."""
    known = kind.__dataclass_fields__  # type: ignore[attr-defined]
    return kind(**{name: value for name, value in fields.items() if name in known})


def plain(value: Any) -> Any:
    """As strict JSON values: null for what is not finite."""
    if dataclasses.is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
