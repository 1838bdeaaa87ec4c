"""A plant with its fitted fluid: the one source of the equations for simulator, bound and controllers."""

import dataclasses
import functools
import inspect
import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import is_symbolic, vector
from nmpc_orc.plant.assembly import assemble
from nmpc_orc.plant.components.component import Component, ComponentError
from nmpc_orc.plant.components.evaporator_parameters import AMBIENT_KEY
from nmpc_orc.plant.fluid_fitting.condensing_fit import fitted_condensing
from nmpc_orc.plant.fluid_fitting.expansion_fit import fitted_expansion
from nmpc_orc.plant.fluid_fitting.nominal_fit import fitted_fluid
from nmpc_orc.plant.fluids.condensing import CondensingFit
from nmpc_orc.plant.fluids.expansion import ExpansionFit
from nmpc_orc.plant.layout import Layout, layout_of
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Exhaust, Signal, Size, Surroundings, Values, names_of
from nmpc_orc.support.digests import digest, source_digest
from nmpc_orc.support.trees import leaves, with_leaves


class Equations(NamedTuple):
    """The model's equations, evaluated at one point."""

    rates: Values
    """The time derivative of each state, by name."""
    outputs: Values
    residuals_W: list[Expr]
    """The steady-state residuals of all components. They vanish where the rates do."""


@dataclass(frozen=True)
class Model:
    """A plant and the property fits of its fluid. Its parameters may be numbers or CasADi symbols."""

    plant: Plant
    fluid: Any
    """The fits that its evaporator needs: a `Fluid`, or a `WideFluid` in the finite-volume simulator."""
    condensing: CondensingFit | None = None
    """The fits that a cooling system needs, if the plant has one."""
    expansion: ExpansionFit | None = None
    """The fit that a volumetric expander needs, if the plant has one."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        """Make the moving-boundary model of a plant. The fluid is fitted on first use, and then cached."""
        return cls(plant, fitted_fluid(plant), fitted_condensing(plant), fitted_expansion(plant))

    @property
    def without_surroundings(self) -> Self | None:
        """This model without its optional components that read the surroundings, or None if it has none of those.

        If the result has a steady state and this model has not, then the surroundings are the cause.
        """
        names = [
            field.name
            for field in dataclasses.fields(self.plant)
            if field.default is None
            and isinstance(part := getattr(self.plant, field.name), Component)
            and set(part.disturbances) & set(self.layout.surroundings)
        ]
        return self._without(names) if names else None

    def _without(self, component_names: Sequence[str]) -> Self:
        absent: dict[str, Any] = dict.fromkeys(component_names)
        plant = dataclasses.replace(self.plant, **absent)
        return dataclasses.replace(self, plant=plant, condensing=self.condensing if plant.cooling else None)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of a pickle."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def layout(self) -> Layout:
        return layout_of(tuple(map(type, self.plant.components)))

    @cached_property
    def key(self) -> str:
        """A hash of its numbers, its structure and the code behind its equations, for caching what follows from it."""
        sources = [Path(inspect.getfile(type(part))).read_text("utf-8") for part in self.plant.components]
        # One source file can hold several components, or make one in several sizes.
        structure = [type(part) for part in self.plant.components], self.layout.State._fields
        return digest(self.parameters, structure, sources, source_digest("plant"))

    @cached_property
    def parameters(self) -> np.ndarray:
        """Every number of plant and fluid as one vector. Compiled code takes it as an argument."""
        return vector(leaves(self))

    def symbolic(self) -> tuple[Self, ca.SX]:
        """Return this model with a symbol in place of each of its `parameters`, and the vector of those symbols."""
        symbols = ca.SX.sym("parameters", self.parameters.size)
        return self.with_parameters(ca.vertsplit(symbols)), symbols

    def with_parameters(self, values: Iterable[Expr]) -> Self:
        """Return this model with other values in place of all its `parameters`."""
        return with_leaves(self, values)

    def with_factors(self, factors: Mapping[str, Expr]) -> Self:
        """Return this model with parameters such as "turbine.nozzle_area_m2" multiplied. The fits are unchanged."""
        return self.with_values({key: self.size(key) * factor for key, factor in factors.items()})

    def with_values(self, values: Mapping[str, Expr]) -> Self:
        """Return this model with some parameters replaced, by their dotted keys. The fits are unchanged."""
        changes: dict[str, dict[str, Expr]] = {}
        for key, value in values.items():
            section, name = key.split(".")
            changes.setdefault(section, {})[name] = value
        parts = {name: dataclasses.replace(getattr(self.plant, name), **own) for name, own in changes.items()}
        model = dataclasses.replace(self, plant=dataclasses.replace(self.plant, **parts))
        if not is_symbolic(self.parameters, *values.values()):
            # An estimator does this each sample, and collecting the parameters anew would cost as much as the NMPC.
            parameters = self.parameters.copy()
            parameters[[self._positions.size(key) for key in values]] = list(values.values())
            vars(model).update(parameters=parameters, layout=self.layout)
        return model

    def at_ambient(self, ambient_K: float | None) -> Self:
        """Return this model with the evaporator in air of this temperature. None keeps that of the plant file."""
        return self if ambient_K is None else self.with_values({AMBIENT_KEY: ambient_K})

    @cached_property
    def _positions(self) -> Self:
        """This model with each parameter replaced by its index in `parameters`."""
        return self.with_parameters(itertools.count())

    def evaluate(
        self, state: Values, inputs: Values, exhaust: Values, surroundings: Values = USUAL_SURROUNDINGS
    ) -> Equations:
        """Return the states' `rates` and the `outputs`, by name, for floats or SX expressions.

        In place of the exhaust, the third argument may hold the values of all the layout's `disturbances`.
        """
        disturbances = self.layout.disturbance_values(exhaust, surroundings)
        arguments = [ca.vertcat(*values) for values in (state, inputs, disturbances, leaves(self))]
        rates, outputs, _, residuals = (
            part.nonzeros() if isinstance(part, ca.DM) else ca.vertsplit(part)
            for part in assembled(self.template)[0](*arguments)
        )
        return Equations(self.layout.State(*rates), self.layout.Outputs(*outputs), residuals)

    def states_seen(self, readings: Values) -> dict[str, float]:
        """Return, by name, the states that follow directly from the sensors' readings."""
        states: dict[str, float] = {}
        for component in self.plant.components:
            states |= _own_values(component, "states_seen", "states", readings)
        return states

    def outputs_from_inputs(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Return, by name, the outputs that depend on the inputs alone."""
        outputs: dict[str, float] = {}
        for component in self.plant.components:
            outputs |= _own_values(component, "outputs_from_inputs", "outputs", inputs)
        return outputs

    @cached_property
    def template(self) -> Self:
        """This model without its numbers and names. Models that share it share all built and compiled code."""
        blank = self.with_parameters([0] * len(leaves(self)))
        return dataclasses.replace(
            blank, plant=dataclasses.replace(blank.plant, fluid="", name="", description="")
        )

    def size(self, size: Size) -> Expr:
        """Evaluate a number, a parameter's dotted key, or a function of the model."""
        if isinstance(size, str):
            return operator.attrgetter(size)(self.plant)
        return size(self) if callable(size) else size

    def ranges(self, signals: Sequence[Signal]) -> list[list[Expr]]:
        """Return the lower ends of the signals' ranges, and their upper ends."""
        return [[self.size(signal.range[end]) for signal in signals] for end in (0, 1)]

    def state_with(self, **given: Expr) -> Values:
        """Return a state with the given entries. The others have their values at rest."""
        at_rest = {signal.name: self.size(signal.at_rest) for signal in self.layout.states}
        return self.layout.State(**at_rest | given)

    @cached_property
    def input_range(self) -> tuple[Values, ...]:
        """The lowest inputs and the highest inputs."""
        return tuple(self.layout.Inputs(*ends) for ends in self.ranges(self.layout.inputs))

    @cached_property
    def input_bounds(self) -> np.ndarray:
        """The `input_range` as an array with two rows."""
        return np.array(self.input_range)

    @cached_property
    def state_scale(self) -> Values:
        return self.layout.State(*(self.size(signal.scale) for signal in self.layout.states))

    @property
    def power_scale_W(self) -> Expr:
        """The scale of powers, which is roughly the turbine's power at the pump's largest flow."""
        efficiency = self.plant.machine.rough_efficiency
        return self.plant.limits.max_pump_flow_kg_s * self.fluid.isentropic_drop[0][0] * efficiency


@dataclass(frozen=True)
class SteadyState:
    """An operating point. `state`, `inputs`, `exhaust`, `outputs` and `surroundings` hold its signals by name."""

    model: Model = dataclasses.field(repr=False)
    exhaust: Exhaust
    state: Values
    inputs: Values
    outputs: Values
    surroundings: Surroundings = USUAL_SURROUNDINGS

    @property
    def disturbances(self) -> tuple[float, ...]:
        return self.model.layout.disturbance_values(self.exhaust, self.surroundings)


def _own_values(component: Component, hook: str, role: str, argument: Any) -> dict[str, float]:
    """Call a hook that may return only signals that the component declares in this role."""
    values = getattr(component, hook)(argument)
    for name in values:
        if name not in names_of(getattr(component, role)):
            raise ComponentError(
                f"{type(component).__name__}.{hook} gives '{name}', which is not among its `{role}`. Leave it out."
            )
    return values


def counted_power_W(outputs: Values, power_limit_W: Expr) -> Expr:
    """Return the net power that counts for the score. Turbine power above the power limit does not count."""
    return outputs.net_power_W - ca.fmax(outputs.turbine_power_W - power_limit_W, 0)


def total_rates(layout: Layout, inputs: ca.SX, outputs: ca.SX, power_limit_W: ca.SX) -> ca.SX:
    """Return the time derivatives of the layout's `Totals`, from the vectors of the inputs and the outputs."""
    named_outputs = layout.Outputs(*ca.vertsplit(outputs))
    named = layout.Inputs(*ca.vertsplit(inputs))._asdict() | named_outputs._asdict()
    totalled = (named[name] for name in names_of(layout.totalled))
    return ca.vertcat(counted_power_W(named_outputs, power_limit_W), *totalled)


@functools.cache
def assembled(template: Model) -> tuple[ca.Function, tuple[str, ...]]:
    """Return the function of a model's equations, and the cause that each of its event functions stands for.

    The function maps (state, inputs, disturbances, parameters) to (rates, outputs, event functions, residuals).
    """
    model, parameters = template.symbolic()
    fits = {"fluid": model.fluid, "condensing": model.condensing, "expansion": model.expansion}
    return assemble(model.plant, fits, model.layout, parameters)
