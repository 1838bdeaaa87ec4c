"""A plant of your own that can stand by. It has the equations of MyPlant.mo.

Try it: nmpc-orc compare cold-start -c pi --simulator my_idling_plant.py:MyIdlingPlant
"""

import math

AMBIENT_K = 298.0


class MyIdlingPlant:
    """A crude ethanol evaporator with one temperature, and a turbine. All its numbers are assumed."""

    can_stand_by = True  # So the supervisor runs it, and `given` has engage_turbine.

    def start(self, given):
        """Warm with 25 K of superheat if the turbine is engaged, and else cold."""
        self.vapour_kg_s = given["pump_flow_kg_s"]
        self.outlet_K = self.saturation_K() + 25 if given["engage_turbine"] else AMBIENT_K
        return self.step(given, 0.0)

    def step(self, given, step_s):
        """Take a step of explicit Euler. A wall that is too cool boils only a part of the pump's flow."""
        superheat_K = max(self.outlet_K - self.saturation_K(), 0)
        boiling_kg_s = min(given["pump_flow_kg_s"], 15000 * superheat_K / 9.6e5)
        exhaust_W_K = 0.8 * 1080 * given["bypass_valve"] * given["exhaust_mass_flow_kg_s"]
        gained_W = exhaust_W_K * (given["exhaust_temperature_K"] - self.outlet_K + 10)
        liquid_W = (given["pump_flow_kg_s"] - boiling_kg_s) * 2600 * (self.outlet_K - AMBIENT_K)
        spent_W = self.vapour_kg_s * (9.6e5 + 2200 * superheat_K) + liquid_W
        self.outlet_K += (gained_W - spent_W) * step_s / 21000
        self.vapour_kg_s += (boiling_kg_s - self.vapour_kg_s) * step_s / 5

        speed_ratio = given["turbine_speed_rpm"] / 1e5
        power_W = (
            4e4 * self.vapour_kg_s * math.log(self.pressure_Pa() / 1e5) * speed_ratio * (2 - speed_ratio)
        )
        return {
            "pressure_Pa": self.pressure_Pa(),
            "outlet_temperature_K": self.outlet_K,
            "turbine_power_W": power_W * given["engage_turbine"],
        }

    def pressure_Pa(self):
        return max(3.15e7 * self.vapour_kg_s, 1e5)

    def saturation_K(self):
        return 351.4 * (self.pressure_Pa() / 1e5) ** 0.083
