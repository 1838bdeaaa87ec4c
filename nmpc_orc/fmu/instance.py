"""Running an FMU through FMPy, with one interface for FMI 2 and 3. Subclasses step it."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.copies import give_back_copy, take_copy
from nmpc_orc.fmu.messages import FATAL, Messages, catch_modelica_terminate, fmi2_callbacks, log
from nmpc_orc.fmu.scalars import REAL, STRUCTURAL, Scalar, Settings
from nmpc_orc.fmu.stepping import FmuKind, is_from_openmodelica
from nmpc_orc.fmu.variables import Wiring

Values = Mapping[str, float]
_LOG_CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
"""The standard's categories for trouble. Some FMUs log nothing unless these are switched on."""


class FmuError(Exception):
    """An FMU failed. The message includes its own first errors."""


class EndRequestedError(Exception):
    """An FMU asked to end the simulation, which is no error of its own."""


class Instance:
    """A running FMU. Call `start`, then `advance` and `outputs` in turn, and at last `close`.

    Its clock starts at 0. Values have this package's names and units, and the wiring converts them. `settings` are
    written to the FMU before it is initialised.
    """

    kind: FmuKind

    def __init__(self, fmu: Fmu, wiring: Wiring, settings: Settings) -> None:
        self.time_s = 0.0
        """The time on the FMU's own clock."""
        self._archive = fmu
        self._description = fmu.description
        self._wiring = wiring
        self._settings = settings
        self._is_fmi2 = fmu.description.fmiVersion.startswith("2.")
        self._messages = Messages()
        self._arrays: dict[int, list[Any]] = {}  # The values last written, by value reference.
        self._fmu: Any = None
        self._may_terminate = self._is_corrupt = False

    def start(self, inputs: Values) -> None:
        """Load and initialise the FMU with these inputs. Each setting is written in the mode that FMI prescribes."""
        structural = [setting for setting in self._settings if setting[0].causality == STRUCTURAL]
        constant_inputs = [setting for setting in self._settings if setting[0].causality == "input"]
        others = [setting for setting in self._settings if setting[0].causality not in (STRUCTURAL, "input")]
        self._folder = take_copy(self._archive)
        # FMPy leaves the working folder changed if the library does not load.
        with self._calling("could not be loaded"), contextlib.chdir(Path.cwd()):
            self._instantiate()
        with self._calling("could not be initialised"):
            fmu = self._fmu
            if structural:
                fmu.enterConfigurationMode()
                self._write(structural)
                fmu.exitConfigurationMode()
            self._write(others)
            experiment = {"tolerance": self._tolerance(), "startTime": 0.0}
            if self._is_fmi2:
                fmu.setupExperiment(**experiment)
            fmu.enterInitializationMode(**{} if self._is_fmi2 else experiment)
            self._write(constant_inputs)
            self._set(inputs)
            fmu.exitInitializationMode()
            self._may_terminate = True
            self._started()

    def advance(self, until_s: float, first: Values, last: Values) -> None:
        """Simulate up to `until_s`, while the inputs ramp linearly from `first` to `last`."""
        with self._calling("stopped"):
            self._advance(until_s, first, last)

    def outputs(self) -> dict[str, float]:
        with self._calling("gave no outputs"):
            return {
                name: self._read(port.scalar) * port.scale + port.offset
                for name, port in self._wiring.outputs.items()
            }

    def close(self) -> None:
        """Free the FMU. FMI forbids terminating it after an error, and any call at all after a fatal one."""
        if self._fmu is not None and not self._is_corrupt:
            if self._may_terminate:
                with contextlib.suppress(FmuError), self._calling("could not be terminated"):
                    self._fmu.terminate()
            if not self._is_corrupt:
                # FMPy's own `freeInstance` would unload the library too.
                free = self._fmu.fmi2FreeInstance if self._is_fmi2 else self._fmu.fmi3FreeInstance
                with self._messages.collecting():
                    free(self._fmu.component)
                give_back_copy(self._archive, self._folder)
        self._fmu = None

    def _tolerance(self) -> float:
        """The relative tolerance that the FMU is told, for its own solvers."""
        raise NotImplementedError

    def _started(self) -> None:
        """A subclass prepares its stepping here, after the FMU has been initialised."""

    def _advance(self, until_s: float, first: Values, last: Values) -> None:
        raise NotImplementedError

    def _instantiate(self) -> None:
        """Make FMPy's instance, with this package's logger."""
        from fmpy import fmi2, fmi3

        description = self._description
        if self.kind is FmuKind.CO_SIMULATION:
            offered, make = description.coSimulation, fmi2.FMU2Slave if self._is_fmi2 else fmi3.FMU3Slave
        else:
            offered, make = description.modelExchange, fmi2.FMU2Model if self._is_fmi2 else fmi3.FMU3Model
        fmu = make(
            guid=description.guid, modelIdentifier=offered.modelIdentifier, unzipDirectory=self._folder
        )
        try:
            fmu.instantiate(**{"callbacks": fmi2_callbacks()} if self._is_fmi2 else {"logMessage": log})
        except Exception:
            give_back_copy(self._archive, self._folder)
            raise
        self._fmu = fmu
        if is_from_openmodelica(self._archive):
            catch_modelica_terminate(fmu.dll)
        declared = [category.name for category in description.logCategories]
        if categories := [name for name in _LOG_CATEGORIES if name in declared]:
            fmu.setDebugLogging(True, categories)

    def _set(self, inputs: Values, only_continuous: bool = False) -> None:
        """Write the inputs that are given. One that is no real number keeps its value in place of a NaN."""
        values = []
        for name, port in self._wiring.inputs.items():
            scalar = port.scalar
            if name not in inputs or (only_continuous and scalar.variability != "continuous"):
                continue
            value = (inputs[name] - port.offset) / port.scale
            if scalar.address.type in REAL:
                values.append((scalar, value))
            elif math.isfinite(value):
                values.append((scalar, value > 0.5 if scalar.address.type == "Boolean" else round(value)))
        self._write(values)

    def _write(self, values: Iterable[tuple[Scalar, Any]]) -> None:
        """Write values. FMI 3 sets an array only as a whole, so its other elements are written again."""
        changed = {}
        for scalar, value in values:
            _, reference, index = scalar.address
            if len(scalar.starts) == 1:
                self._accessor("set", scalar)([reference], [value])
            else:
                if reference not in self._arrays:
                    self._arrays[reference] = list(scalar.starts)
                self._arrays[reference][index] = value
                changed[reference] = scalar
        for reference, scalar in changed.items():
            self._accessor("set", scalar)([reference], self._arrays[reference])

    def _read(self, scalar: Scalar) -> float:
        _, reference, index = scalar.address
        size = () if self._is_fmi2 else (len(scalar.starts),)
        return self._accessor("get", scalar)([reference], *size)[index]

    def _accessor(self, verb: str, scalar: Scalar) -> Any:
        """Return FMPy's "get" or "set" method for the variable's type, such as `getReal`."""
        enumeration = "Integer" if self._is_fmi2 else "Int64"
        return getattr(self._fmu, verb + scalar.address.type.replace("Enumeration", enumeration))

    @contextlib.contextmanager
    def _calling(self, what: str) -> Iterator[None]:
        """Turn any exception in the block into an FmuError, which says `what` happened and what the FMU said."""
        try:
            with self._messages.collecting():
                yield
                if self._messages.reason_to_end is not None:
                    raise EndRequestedError
        except EndRequestedError:
            reason = self._messages.reason_to_end or self._messages.explanation()
            self._messages.reason_to_end = None
            text = f"the FMU asked to end the simulation: {reason}"
            raise FmuError(text.removesuffix(": ").removesuffix(".")) from None
        except Exception as error:  # FMPy raises plain Exceptions.
            self._may_terminate = False
            self._is_corrupt |= getattr(error, "status", None) == FATAL
            explanation = self._messages.explanation() or str(error).removesuffix(".")
            raise FmuError(f"the FMU {what}: {explanation}") from None


def interpolated(first: Values, last: Values, share: float) -> Values:
    return {name: value + share * (last[name] - value) for name, value in first.items()}
