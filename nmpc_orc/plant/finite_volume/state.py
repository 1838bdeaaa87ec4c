"""The finite-volume plant's state, by name and as a vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from nmpc_orc.plant.polynomials import Expr


class CellState(NamedTuple):
    """Cells are listed in the fluid's direction."""

    pressure_Pa: Expr
    turbine_engaged: Expr
    turbine_trips: Expr
    enthalpies_J_kg: Sequence[Expr]
    """At each cell's downstream end."""
    densities_kg_m3: Sequence[Expr]
    walls_K: Sequence[Expr]

    @classmethod
    def of(cls, vector: Any) -> Self:
        cells = (len(vector) - 3) // 3
        enthalpies, densities, walls = (vector[3 + i * cells : 3 + (i + 1) * cells] for i in range(3))
        return cls(vector[0], vector[ENGAGED], vector[TRIPS], enthalpies, densities, walls)

    def flat(self) -> list[Expr]:
        return [*self[:3], *self.enthalpies_J_kg, *self.densities_kg_m3, *self.walls_K]


ENGAGED, TRIPS = CellState._fields.index("turbine_engaged"), CellState._fields.index("turbine_trips")


def state_names(cells: int) -> tuple[str, ...]:
    quantities = ("enthalpy_J_kg", "density_kg_m3", "wall_K")
    per_cell = (f"cell_{cell + 1}_{quantity}" for quantity in quantities for cell in range(cells))
    return (*CellState._fields[:3], *per_cell)
