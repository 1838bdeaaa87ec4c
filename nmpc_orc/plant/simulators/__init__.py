"""The simulators of the plant, by name."""

from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.plant.simulators.simulator import Simulator

SIMULATORS: dict[str, type[Simulator]] = {
    kind.name: kind for kind in (MovingBoundarySimulator, FiniteVolumeSimulator)
}
