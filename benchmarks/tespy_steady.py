"""Compare the plant's steady states with a TESPy model of the same cycle.

TESPy gets the plant file's numbers, the exhaust, the turbine's speed and the superheat. It finds flow, pressure
and zone lengths itself, with CoolProp in place of the fits, and uses none of the package's equations.
"""

from typing import NamedTuple

import numpy as np
from CoolProp.CoolProp import PropsSI
from numpy.polynomial.polynomial import polyval2d
from scipy.optimize import fsolve
from tespy.components import Pump, SimpleHeatExchanger, Sink, Source, Turbine
from tespy.connections import Connection
from tespy.networks import Network

from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.signals import Exhaust

# Plant, exhaust, and superheat above the minimum.
POINTS = (
    ("ethanol", Exhaust(0.2814, 580.2), 0.0),
    ("ethanol", Exhaust(0.16, 570.0), 0.0),
    ("ethanol", Exhaust(0.2, 640.0), 30.0),
    ("ethanol", Exhaust(0.35, 550.0), 10.0),
    ("ethanol", Exhaust(0.45, 700.0), 0.0),
    ("cyclopentane", Exhaust(0.2814, 580.2), 5.0),
    ("r1233zd", Exhaust(0.2814, 580.2), 5.0),
)
# The plant's exhaust has a constant heat capacity. So has thin argon, whose flow is scaled to match.
GAS, GAS_PRESSURE_PA = "Argon", 1e3


class Powers(NamedTuple):
    duty_W: float
    turbine_W: float
    pump_W: float


def line(network: Network, name: str, parts: list) -> list[Connection]:
    parts = [Source(f"{name} in"), *parts, Sink(f"{name} out")]
    connections = [Connection(parts[i], "out1", parts[i + 1], "in1") for i in range(len(parts) - 1)]
    network.add_conns(*connections)
    return connections


def solved(network: Network) -> None:
    network.solve("design", print_results=False)
    network.assert_convergence()


class Cycle:
    """The fluid's path and the exhaust's, joined by three walls."""

    def __init__(self, plant: Plant, exhaust: Exhaust, speed_rpm: float, superheat_K: float) -> None:
        self.plant, self.exhaust, self.speed_rpm = plant, exhaust, speed_rpm
        self.fluid_side, self.gas_side = Network(iterinfo=False), Network(iterinfo=False)
        self.pump, self.turbine = Pump("pump", eta_s=plant.pump.isentropic_efficiency), Turbine("turbine")
        self.heaters = [SimpleHeatExchanger(f"heater {zone}", pr=1) for zone in range(3)]
        self.coolers = [SimpleHeatExchanger(f"cooler {zone}", pr=1) for zone in range(3)]
        self.fluid = line(self.fluid_side, "fluid", [self.pump, *self.heaters, self.turbine])
        self.gas = line(self.gas_side, "gas", self.coolers[::-1])
        condenser = plant.condenser
        self.fluid[0].set_attr(
            fluid={plant.fluid: 1}, p=condenser.pressure_Pa, td_bubble=condenser.subcooling_K
        )
        self.fluid[2].set_attr(x=0)
        self.fluid[3].set_attr(x=1)
        self.fluid[4].set_attr(td_dew=superheat_K)
        self.fluid[5].set_attr(p=condenser.pressure_Pa)
        scale = plant.evaporator.exhaust_heat_capacity_J_kg_K / PropsSI(
            "C", "T", 500, "P", GAS_PRESSURE_PA, GAS
        )
        self.gas[0].set_attr(
            fluid={GAS: 1}, p=GAS_PRESSURE_PA, T=exhaust.temperature_K, m=exhaust.mass_flow_kg_s * scale
        )

    def mismatch(self, flow: float, pressure: float, liquid: float, vapour: float) -> list[float]:
        """Of the nozzle's flow, and of each zone's length with that which its heat needs."""
        plant, evaporator, turbine = self.plant, self.plant.evaporator, self.plant.turbine
        ratio = pressure / plant.condenser.pressure_Pa / turbine.design_pressure_ratio
        speed = self.speed_rpm / turbine.design_speed_rpm
        self.turbine.set_attr(eta_s=polyval2d(ratio - 1, speed - 1, turbine.isentropic_efficiency))
        self.fluid[1].set_attr(m=flow, p=pressure)
        solved(self.fluid_side)

        lengths = np.array([liquid, 1 - liquid - vapour, vapour])
        sides = (
            evaporator.liquid_conductance_W_K,
            evaporator.two_phase_conductance_W_K,
            evaporator.vapour_conductance_W_K,
        )
        for zone, cooler in enumerate(self.coolers):
            enthalpy = (self.fluid[zone + 1].h.val_SI + self.fluid[zone + 2].h.val_SI) / 2
            heat = self.heaters[zone].Q.val_SI
            wall = PropsSI("T", "P", pressure, "H", enthalpy, plant.fluid) + heat / (
                sides[zone] * lengths[zone]
            )
            loss = (
                evaporator.ambient_conductance_W_K * lengths[zone] * (wall - evaporator.ambient_temperature_K)
            )
            cooler.set_attr(Q=-heat - loss, Tamb=wall)
        solved(self.gas_side)

        relative_flow = self.exhaust.mass_flow_kg_s / evaporator.exhaust_reference_flow_kg_s
        conductance = evaporator.exhaust_conductance_W_K * relative_flow**evaporator.exhaust_flow_exponent
        needed = np.array([cooler.UA.val_SI for cooler in self.coolers]) / conductance
        swallowed = turbine.nozzle_area_m2 * np.sqrt(pressure / self.fluid[4].vol.val_SI)
        return [swallowed / flow - 1, *(needed / lengths - 1)]

    def powers(self, near: np.ndarray) -> Powers:
        """Solve, from a start that is 3 % off a rough one."""
        factors, _, status, message = fsolve(
            lambda factors: self.mismatch(*(near * factors)),
            np.full(4, 1.03),
            epsfcn=1e-10,
            xtol=1e-7,
            full_output=True,
        )
        if status != 1:
            raise RuntimeError(message)
        self.mismatch(*(near * factors))
        turbine, rotor_W = self.plant.turbine, -self.turbine.P.val_SI
        torque = rotor_W / (self.speed_rpm * np.pi / 30) / turbine.design_torque_N_m
        speed = self.speed_rpm / turbine.design_speed_rpm
        return Powers(
            sum(heater.Q.val_SI for heater in self.heaters),
            rotor_W
            * turbine.efficiency_factor
            * polyval2d(speed - 1, torque - 1, turbine.mechanical_efficiency),
            self.pump.P.val_SI / self.plant.pump.mechanical_efficiency,
        )


def both(plant_name: str, exhaust: Exhaust, margin_K: float) -> tuple[Powers, Powers]:
    """Ours, and TESPy's."""
    model = Model.of(load_plant(plant_name))
    steady = optimal_steady_state(model, exhaust, margin_K)
    state, inputs, outputs = steady.state, steady.inputs, steady.outputs
    passed = exhaust._replace(mass_flow_kg_s=inputs.bypass_valve * exhaust.mass_flow_kg_s)
    cycle = Cycle(model.plant, passed, inputs.turbine_speed_rpm, outputs.superheat_K)
    near = np.array([inputs.pump_flow_kg_s, state.pressure_Pa, state.liquid_length, state.vapour_length])
    return Powers(outputs.fluid_heat_W, outputs.turbine_power_W, outputs.pump_power_W), cycle.powers(near)


if __name__ == "__main__":
    print("plant, exhaust: TESPy's duty, turbine and pump power in W (ours, relative to it)")
    for name, exhaust, margin_K in POINTS:
        figures = [
            f"{theirs:.1f} ({ours / theirs - 1:+.3%})"
            for ours, theirs in zip(*both(name, exhaust, margin_K), strict=True)
        ]
        print(f"{name}, {exhaust.mass_flow_kg_s:g} kg/s at {exhaust.temperature_K:g} K: {', '.join(figures)}")
