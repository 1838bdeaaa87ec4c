"""What `tune` is asked to try, and the settings that follow from that."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.results.records import plain
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

DEFAULT_HORIZONS_S = (10.0, 20.0, 40.0)
DEFAULT_SAMPLE_TIMES_S = (1.0, 2.0, 4.0)
"""These horizons, or else these sample times, are tried if the user asks for nothing else."""
MAX_CANDIDATES = 2000
"""The most settings that one study may try."""
_FILE_KEYS = "sample_time_s", "estimator"
"""The keys of a controller file that can be tuned, beside its parameters."""


@dataclass(frozen=True)
class TuningRequest:
    """The arguments of `nmpc_orc.tune` that say what to try and how to choose."""

    horizons_s: tuple[float, ...]
    sample_times_s: tuple[float, ...]
    sweep: dict[str, list[Any]]
    trials: int | None
    tolerance: float
    step_budget_s: float | None
    check: str | None
    bound: bool

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, and a request for too many settings."""
        positive: dict[str, Any] = {
            "horizons_s": self.horizons_s,
            "sample_times_s": self.sample_times_s,
            "step_budget_s": [self.step_budget_s],
            "trials": [self.trials],
        }
        for keyword, values in positive.items():
            for value in values:
                if value is not None and not 0 < value < math.inf:
                    raise InputError(f"{term(keyword)} should be positive, not {value:g}.")
        if self.trials is not None and self.trials % 1:
            raise InputError(f"{term('trials')} should be a whole number, not {self.trials:g}.")
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"{term('tolerance')} should be a share of the bound from 0 to 1, not {self.tolerance:g}."
            )
        lists = self.horizons_s, self.sample_times_s, *self.sweep.values()
        count = max(self.trials or 0, math.prod(max(len(values), 1) for values in lists))
        if count > MAX_CANDIDATES:
            raise InputError(
                f"That is {count} settings, and a tuning study may have {MAX_CANDIDATES}. Try fewer."
            )


def listed_values(spec: ControllerSpec, request: TuningRequest) -> dict[str, list[Any]]:
    """The values to try of each parameter, checked, without repeats, and in rising order if they are numbers.

    If the request lists none and asks for no search, these are three horizons, or else three sample times.
    """
    if request.horizons_s and not spec.accepts("horizon_s"):
        raise InputError(
            f"{term('horizons_s')}: {spec.name} has no horizon. "
            f"Use {term('sweep')}, {term('sample_times_s')} or {term('trials')}."
        )
    own_flags = {"horizon_s": request.horizons_s, "sample_time_s": request.sample_times_s}
    listed: dict[str, list[Any]] = {
        name: list(map(float, values)) for name, values in own_flags.items() if values
    }
    for name, values in request.sweep.items():
        _check_sweep(spec, name, values)
        listed.setdefault(name, []).extend(values)
    if listed or request.trials:
        return {name: _distinct(values) for name, values in listed.items()}
    if spec.accepts("horizon_s"):
        return {"horizon_s": list(DEFAULT_HORIZONS_S)}
    return {"sample_time_s": list(DEFAULT_SAMPLE_TIMES_S)}


def combinations(listed: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(listed, values, strict=True)) for values in itertools.product(*listed.values())]


def present_value(spec: ControllerSpec, name: str) -> Any:
    return getattr(spec.file, name) if name in _FILE_KEYS else spec.parameters.get(name)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _check_sweep(spec: ControllerSpec, name: str, values: list[Any]) -> None:
    if not spec.accepts(name) or name in ("name", "description", "timeout_s"):
        hint = suggestion(name, [*spec.parameters, *_FILE_KEYS])
        raise InputError(f"{term('sweep')}: {spec.name} has no parameter '{name}'. {hint}")
    if not values:
        raise InputError(f"{term('sweep')}: list at least one value of {name}.")
    for value in values:
        spec.with_values({name: value}, term("sweep"))


def _distinct(values: list[Any]) -> list[Any]:
    # NumPy's numbers become Python's.
    values = [plain(value) if hasattr(value, "tolist") else value for value in values]
    unique = [value for index, value in enumerate(values) if value not in values[:index]]
    return sorted(unique) if all(map(is_number, unique)) else unique
