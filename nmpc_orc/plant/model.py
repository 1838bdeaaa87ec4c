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
from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.fluids.condensing import CondensingFit
from nmpc_orc.plant.fluids.condensing_fit import fitted_condensing
from nmpc_orc.plant.fluids.nominal_fit import fitted_fluid
from nmpc_orc.plant.layout import Layout, layout_of
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Exhaust, Signal, Size, Surroundings, Values, names_of
from nmpc_orc.support.digests import digest, source_digest
from nmpc_orc.support.trees import leaves, with_leaves


class Equations(NamedTuple):
    rates: Values
    outputs: Values
    imbalances_W: list[Expr]


@dataclass(frozen=True)
class Model:
    plant: Plant
    fluid: Any
    """The fits that its evaporator needs."""
    condensing: CondensingFit | None = None
    """Those that a cooling system needs."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        return cls(plant, fitted_fluid(plant), fitted_condensing(plant))

    @property
    def uncooled(self) -> Self:
        """With an ideal condenser."""
        plant = dataclasses.replace(self.plant, cooling=None)
        return dataclasses.replace(self, plant=plant, condensing=None) if self.condensing else self

    def __getstate__(self) -> dict[str, Any]:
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
        """This model with a symbol in place of each of its `parameters`, and the vector of those symbols."""
        symbols = ca.SX.sym("parameters", self.parameters.size)
        return self.with_parameters(ca.vertsplit(symbols)), symbols

    def with_parameters(self, values: Iterable[Expr]) -> Self:
        return with_leaves(self, values)

    def with_factors(self, factors: Mapping[str, Expr]) -> Self:
        """With parameters such as "turbine.nozzle_area_m2" multiplied. The fluid's fit stays as it is."""
        return self.with_values({key: self.size(key) * factor for key, factor in factors.items()})

    def with_values(self, values: Mapping[str, Expr]) -> Self:
        changes: dict[str, dict[str, Expr]] = {}
        for key, value in values.items():
            section, name = key.split(".")
            changes.setdefault(section, {})[name] = value
        parts = {name: dataclasses.replace(getattr(self.plant, name), **own) for name, own in changes.items()}
        model = dataclasses.replace(self, plant=dataclasses.replace(self.plant, **parts))
        if not is_symbolic(self.parameters, *values.values()):
            # An estimator does this each sample, and collecting the parameters anew would cost as much as the NMPC.
            vars(model).update(parameters=(parameters := self.parameters.copy()), layout=self.layout)
            parameters[[self._positions.size(key) for key in values]] = list(values.values())
        return model

    @cached_property
    def _positions(self) -> Self:
        """With each parameter's index in its place."""
        return self.with_parameters(itertools.count())

    def evaluate(
        self, state: Values, inputs: Values, exhaust: Values, surroundings: Values = USUAL_SURROUNDINGS
    ) -> Equations:
        """The states' `rates` and the `outputs`, by name, for floats or SX expressions."""
        felt = self.layout.felt(exhaust, surroundings)
        arguments = [ca.vertcat(*values) for values in (state, inputs, felt, leaves(self))]
        rates, outputs, _, imbalances = (
            part.nonzeros() if isinstance(part, ca.DM) else ca.vertsplit(part)
            for part in assembled(self.template)[0](*arguments)
        )
        return Equations(self.layout.State(*rates), self.layout.Outputs(*outputs), imbalances)

    @cached_property
    def template(self) -> Self:
        """This model without its numbers and names. Models that share it share all built and compiled code."""
        blank = self.with_parameters([0] * len(leaves(self)))
        return dataclasses.replace(
            blank, plant=dataclasses.replace(blank.plant, fluid="", name="", description="")
        )

    def size(self, size: Size) -> Expr:
        if isinstance(size, str):
            return operator.attrgetter(size)(self.plant)
        return size(self) if callable(size) else size

    def ranges(self, signals: Sequence[Signal]) -> list[list[Expr]]:
        """The lower ends, and the upper ones."""
        return [[self.size(signal.range[end]) for signal in signals] for end in (0, 1)]

    def state_with(self, **given: Expr) -> Values:
        """The states that are not given are at rest."""
        return self.layout.State(**{one.name: self.size(one.at_rest) for one in self.layout.states} | given)

    @cached_property
    def input_range(self) -> tuple[Values, ...]:
        return tuple(self.layout.Inputs(*ends) for ends in self.ranges(self.layout.inputs))

    @cached_property
    def input_bounds(self) -> np.ndarray:
        """`input_range` as two rows."""
        return np.array(self.input_range)

    @cached_property
    def state_scale(self) -> Values:
        return self.layout.State(*(self.size(signal.scale) for signal in self.layout.states))

    @property
    def power_scale_W(self) -> Expr:
        """About the turbine's power at the pump's largest flow."""
        efficiency = self.plant.turbine.isentropic_efficiency[0][0]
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
        return self.model.layout.felt(self.exhaust, self.surroundings)


def earned_power_W(outputs: Values, power_limit_W: Expr) -> Expr:
    """Turbine power above its limit earns nothing."""
    return outputs.net_power_W - ca.fmax(outputs.turbine_power_W - power_limit_W, 0)


@functools.cache
def assembled(template: Model) -> tuple[ca.Function, tuple[str, ...]]:
    """(state, inputs, disturbances, parameters) -> (rates, outputs, margins, imbalances); and each margin's cause."""
    model, parameters = template.symbolic()
    layout, components = model.layout, model.plant.components
    given = layout.states, layout.inputs, layout.disturbances
    symbols = [ca.SX.sym(name, len(signals)) for name, signals in zip("xud", given, strict=True)]
    unknown_rates = ca.SX.sym("rates", len(layout.states))
    state, state_rates = (layout.State(*ca.vertsplit(one)) for one in (symbols[0], unknown_rates))
    v = Variables(
        plant=model.plant, fluid=model.fluid, condensing=model.condensing, state=state, rates=state_rates
    )
    known = vars(v)
    known |= zip(names_of(itertools.chain(*given)), ca.vertsplit(ca.vertcat(*symbols)), strict=True)
    for step in [*(part.ports for part in components), *(part.laws for part in components)]:
        known |= step(v)
    balances = [part.balances(v) for part in components]
    known |= (item for one in balances for item in one.outputs.items())
    v.net_power_W = sum(one.net_power_sign * known[one.name] for one in layout.outputs if one.net_power_sign)
    rates = {name: rate for one in balances for name, rate in one.rates.items()}
    margins = {cause: margin for part in components for cause, margin in part.event_functions(v).items()}
    results = (
        [rates[name] for name in names_of(layout.states)],
        [known[name] for name in names_of(layout.outputs)],
        margins.values(),
        [imbalance for one in balances for imbalance in one.residuals_W],
    )
    vectors = [ca.densify(ca.SX(ca.vertcat(*part))) for part in results]
    vectors = ca.cse(ca.substitute(vectors, [unknown_rates], [vectors[0]]))
    return ca.Function("plant", [*symbols, parameters], vectors), tuple(margins)
