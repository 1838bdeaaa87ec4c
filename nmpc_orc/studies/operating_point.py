"""`steady_state`: the best steady state of a plant under a constant exhaust."""

import dataclasses

from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Surroundings
from nmpc_orc.scenarios.files import SteadyReference, SteadySurroundings
from nmpc_orc.studies.setup.definitions import plant_definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.errors import InputError


def operating_point(
    mass_flow_kg_s: float,
    temperature_K: float,
    vehicle_speed_m_s: float,
    ambient_K: float | None,
    model: Model | None,
    options: Options,
) -> SteadyState:
    """The best steady state of a controller's model, or else of the plant that the options name."""
    given = validate(
        SteadyReference, {"mass_flow_kg_s": mass_flow_kg_s, "temperature_K": temperature_K}, "steady_state"
    )
    surroundings = Surroundings(vehicle_speed_m_s, *([] if ambient_K is None else [ambient_K]))
    validate(SteadySurroundings, surroundings._asdict(), "steady_state")
    model = _chosen_model(model, options).at_ambient(ambient_K)
    exhaust = Exhaust(given.mass_flow_kg_s, given.temperature_K)
    if point := optimal_steady_state(model, exhaust, surroundings=surroundings):
        return point
    if (simpler := model.without_surroundings) and optimal_steady_state(simpler, exhaust):
        raise InputError(
            f"No steady state was found in which the cooling system of plant '{model.plant.name}' keeps its limit at "
            f"{surroundings.vehicle_speed_m_s:g} m/s and {surroundings.ambient_temperature_K:g} K. Give it more air."
        )
    raise InputError(
        f"No steady state within the limits of plant '{model.plant.name}' was found for {mass_flow_kg_s:g} kg/s of "
        f"exhaust at {temperature_K:g} K. Check that the exhaust is in these units, and suits the plant's size."
    )


def _chosen_model(model: Model | None, options: Options) -> Model:
    """The model that was passed as `model` or as `plant`, or else that of the named plant. Overrides apply to it."""
    if model is not None and options.plant is not None:
        raise InputError("Give either model or plant, not both.")
    if isinstance(options.plant, Model):
        model = options.plant
    if model is None:
        return plant_definitions(options).models[0]
    check_is_model(model)
    if not options.overrides:
        return model
    return plant_definitions(dataclasses.replace(options, plant=model.plant)).models[0]  # type: ignore[arg-type]


def check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model should be a controller's context.model or observation.model, not a {type(model).__name__}."
        )
