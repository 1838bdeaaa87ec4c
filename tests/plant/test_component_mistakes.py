"""A mistake in a component raises an error that names the component and the signal. What looks alike works."""

import ast
import dataclasses
import inspect
from dataclasses import dataclass

import casadi as ca
import pytest

from nmpc_orc.plant.components.component import Balances, Component, ComponentError
from nmpc_orc.plant.components.evaporator import PRESSURE, SUPERHEAT
from nmpc_orc.plant.components.variables import Variables
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import AMBIENT_TEMPERATURE, VEHICLE_SPEED, Exhaust, Sensor, Signal, Surroundings
from nmpc_orc.plant.simulators.finite_volume.simulator import cell_model
from nmpc_orc.plant.uncertainty import UncertainParameter

OIL = Signal("oil_K", "Oil temperature", "K", at_rest=300.0)
SUMP = Signal("sump_K", "Sump temperature", "K", at_rest=300.0)
LOSS = Signal("loss_W", "Loss", "W")
EXHAUST, SURROUNDINGS = Exhaust(0.28, 580.0), Surroundings(vehicle_speed_m_s=7.0, ambient_temperature_K=311.0)


@dataclass(frozen=True)
class ExtendedPlant(Plant):
    added: Component | None = None


def with_component(model, **members):
    """Add a component named Added. A hook is given as a function of its one argument."""
    members = {name: staticmethod(value) if callable(value) else value for name, value in members.items()}
    added = dataclasses.make_dataclass("Added", [], bases=(Component,), namespace=members, frozen=True)
    return dataclasses.replace(model, plant=ExtendedPlant(**vars(model.plant), added=added()))


def evaluated(model, *disturbances):
    state = model.state_with(
        pressure_Pa=2e6, liquid_length=0.3, vapour_length=0.1, excess_enthalpy_J_kg=5e4,
        liquid_wall_K=450.0, two_phase_wall_K=480.0, vapour_wall_K=520.0,
    )  # fmt: skip
    return model.evaluate(state, model.input_range[1], *(disturbances or (EXHAUST, SURROUNDINGS)))


def oil_balance(rate, **outputs):
    return Balances({"oil_K": rate}, [rate], outputs)


MISTAKES = {
    "a port twice": (
        {"ports": lambda v: {"superheat_K": 1.0}},
        "Added.ports gives 'superheat_K', which Evaporator.ports already gives",
    ),
    "a law twice": (
        {"laws": lambda v: {"turbine_power_W": 1.0}},
        "Added.laws gives 'turbine_power_W', which Turbine.laws already gives",
    ),
    "an output over a law": (
        {"balances": lambda v: Balances(outputs={"turbine_power_W": 1.0})},
        "Added.balances gives 'turbine_power_W', which Turbine.laws already gives",
    ),
    "an output twice": (
        {"balances": lambda v: Balances(outputs={"fluid_mass_kg": 1.0})},
        "Added.balances gives 'fluid_mass_kg', which Evaporator.balances already gives",
    ),
    "a law over a state": (
        {"laws": lambda v: {"pressure_Pa": 1.0}},
        "Added.laws gives 'pressure_Pa', which is a state",
    ),
    "a law over net power": (
        {"laws": lambda v: {"net_power_W": 1.0}},
        "'net_power_W', which the model provides",
    ),
    "another's rate": (
        {"balances": lambda v: Balances({"pressure_Pa": 0.0})},
        "Added.balances gives a rate for 'pressure_Pa', which is a state of Evaporator",
    ),
    "a rate without a state": (
        {"balances": lambda v: oil_balance(0.0)},
        "Added.balances gives a rate for 'oil_K', which is not among its `states`. Declare it",
    ),
    "a misspelt rate": (
        {"states": (OIL,), "balances": lambda v: Balances({"oil_k": 0.0}, [0.0])},
        "Added.balances gives a rate for 'oil_k'.*Did you mean 'oil_K'",
    ),
    "a state without a rate": ({"states": (OIL,)}, "Added.balances gives no rate for its state 'oil_K'"),
    "a state without a residual": (
        {"states": (OIL,), "balances": lambda v: Balances({"oil_K": 0.0})},
        "Added.balances gives 0 steady-state residuals.*oil_K",
    ),
    "a vector as a rate": (
        {"states": (OIL,), "balances": lambda v: oil_balance(ca.vertcat(1, 2))},
        "Added: the rate of 'oil_K' is not a scalar",
    ),
    "a rate that depends on itself": (
        {"states": (OIL,), "balances": lambda v: oil_balance(1 + v.rates.oil_K / 2)},
        "algebraic loop.*'oil_K' of Added",
    ),
    "an output without a value": (
        {"outputs": (LOSS,)},
        "Added declares the output 'loss_W', but no component gives",
    ),
    "a value without an output": (
        {"balances": lambda v: Balances(outputs={"loss_W": 1.0})},
        "Added.balances gives the output 'loss_W', which is not declared",
    ),
    "a misspelt variable": (
        {"laws": lambda v: {"loss_W": v.turbine_power}},
        "Added.laws reads 'turbine_power'.*Did you mean 'turbine_power_W'",
    ),
    "a variable read too early": (
        {"ports": lambda v: {"loss_W": v.turbine_power_W}},
        "Added.ports reads 'turbine_power_W'.*Read it in a later hook",
    ),
    "an undeclared disturbance": (
        {"laws": lambda v: {"loss_W": v.ambient_temperature_K}},
        "Added.laws reads 'ambient_temperature_K'.*declare it if it is a disturbance",
    ),
    "a hook without a return": ({"laws": lambda v: None}, "Added.laws returned NoneType"),
    "two signals with one name": (
        {"outputs": (Signal("turbine_power_W", "Shaft power", "W"),)},
        "Turbine and Added declare different signals with the name 'turbine_power_W'",
    ),
    "a state twice": (
        {"states": (PRESSURE,)},
        "Added declares the state 'pressure_Pa', which Evaporator declares",
    ),
    "an input as a state": (
        {"states": (Signal("bypass_valve", "Valve"),)},
        "Added declares the state 'bypass_valve', which Evaporator declares as its input",
    ),
    "an input without a range": (
        {"inputs": (Signal("blower", "Blower"),)},
        "Added.*'blower' without a finite range",
    ),
    "a sensor on no output": (
        {"states": (dataclasses.replace(OIL, sensor=Sensor()),)},
        "Added gives the state 'oil_K' a sensor",
    ),
    "a disturbance that no scenario has": (
        {"disturbances": (Signal("humidity", "Humidity"),)},
        "Added declares the disturbance 'humidity', which scenarios cannot supply.*ambient_temperature_K",
    ),
    "a constraint twice": (
        {"path_limits": (SUPERHEAT,)},
        "Added declares the constraint 'superheat', which Evaporator",
    ),
    "a level that is no parameter": (
        {"path_limits": (PathLimit("burst", "burst pressure", PRESSURE, +1, "limits.max_pressure", 1.0),)},
        "Added refers to the parameter 'limits.max_pressure'.*Did you mean 'limits.max_pressure_Pa'",
    ),
    "an uncertain parameter that is none": (
        {"uncertain_parameters": (UncertainParameter("added.size_m", None, 1e-3),)},
        "Added refers to the parameter 'added.size_m'",
    ),
    "an event twice": (
        {"event_functions": lambda v: {"the liquid zone vanished": 1.0}},
        "Added.event_functions gives the cause 'the liquid zone vanished'",
    ),
}


@pytest.mark.parametrize(("members", "message"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_is_named(model, members, message):
    with pytest.raises(ComponentError, match=message):
        evaluated(with_component(model, **members))


def test_a_component_cannot_assign_to_a_variable(model):
    with pytest.raises(AttributeError, match=r"cannot assign to v\.turbine_power_W"):
        evaluated(with_component(model, laws=lambda v: setattr(v, "turbine_power_W", 0.0)))


def test_states_seen_must_be_its_own(model):
    with pytest.raises(ComponentError, match=r"Added\.states_seen gives 'oil_K'"):
        with_component(model, states_seen=lambda readings: {"oil_K": 300.0}).states_seen(None)


@pytest.mark.parametrize(
    "declared", [(AMBIENT_TEMPERATURE,), (VEHICLE_SPEED,), (AMBIENT_TEMPERATURE, VEHICLE_SPEED)], ids=len
)
def test_disturbances_are_matched_by_name(model, declared):
    name = declared[0].name
    model = with_component(
        model, disturbances=declared, outputs=(LOSS,), laws=lambda v: {"loss_W": getattr(v, name)}
    )
    values = model.layout.disturbance_values(EXHAUST, SURROUNDINGS)
    assert evaluated(model).outputs.loss_W == getattr(SURROUNDINGS, name)
    assert evaluated(model, values).outputs.loss_W == getattr(SURROUNDINGS, name)
    expected = Surroundings(**{signal.name: getattr(SURROUNDINGS, signal.name) for signal in declared})
    assert model.layout.split_disturbances(values) == (EXHAUST, expected)
    assert model.without_surroundings.layout is not model.layout
    assert not model.without_surroundings.layout.surroundings


def test_a_vector_of_disturbances_of_another_plant_is_rejected(model):
    with pytest.raises(ValueError, match="exhaust_mass_flow_kg_s, exhaust_temperature_K"):
        evaluated(model, (*EXHAUST, 311.0))


def test_a_rate_may_use_one_that_uses_another(model):
    def balances(v):
        rates = {"oil_K": 2 * v.rates.sump_K, "sump_K": 3 * v.rates.pressure_Pa}
        return Balances(rates, list(rates.values()))

    rates = evaluated(with_component(model, states=(OIL, SUMP), balances=balances)).rates
    assert rates.oil_K == pytest.approx(6 * rates.pressure_Pa) and rates.pressure_Pa


def test_variables_describes_exactly_the_names_of_the_built_in_components():
    provided = set()
    cooled = load_plant("ethanol-cooled")
    for model in Model.of(cooled), cell_model(cooled, cells=3), Model.of(load_plant("ethanol-piston")):
        model = with_component(model, event_functions=lambda v: provided.update(vars(v)) or {})
        model.evaluate(model.state_with(), model.input_range[1], EXHAUST)
    per_cell = {name for name in provided if name.startswith(("cell_1", "cell_2", "cell_3"))}
    assert provided - per_cell == Variables.__annotations__.keys()

    body = ast.parse(inspect.getsource(Variables)).body[0].body
    described = [
        isinstance(body[at + 1], ast.Expr) for at, node in enumerate(body) if isinstance(node, ast.AnnAssign)
    ]
    assert all(described)
