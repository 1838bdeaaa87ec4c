"""A finite-volume evaporator with turbine protection, for any outlet state. See docs/finite-volume.md."""

from nmpc_orc.plant.finite_volume.simulator import DEFAULT_CELLS, FiniteVolumeSimulator

__all__ = ["DEFAULT_CELLS", "FiniteVolumeSimulator"]
