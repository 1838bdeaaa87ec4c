"""The condenser."""

from dataclasses import dataclass

from nmpc_orc.plant.components.component import Component, Variables
from nmpc_orc.plant.fluids.condensing import Condensate
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.support.definitions import Positive


@dataclass(frozen=True)
class Condenser(Component):
    """An ideal condenser, which the fluid leaves as liquid at p = pressure_Pa and T = T_sat(p) - subcooling_K.

    The fluid's fits count their enthalpies from that liquid. With a cooling system, this is the lowest pressure.
    """

    pressure_Pa: Positive
    subcooling_K: Positive

    def ports(self, v: Variables) -> dict[str, Expr]:
        if v.plant.cooling:  # The cooling system then gives both ports.
            return {}
        return {"condensate": Condensate(self.pressure_Pa), "condenser_pressure_Pa": self.pressure_Pa}
