"""What a component declares about its own uncertainty, for estimators and for simulated model mismatch."""

from typing import NamedTuple


class StateUncertainty(NamedTuple):
    """The noise model of one state. Both values are empirical, and in multiples of the state's `scale`."""

    process_noise: float = 2e-3
    """The standard deviation that its error gains per root second. A larger one trusts the readings more."""
    initial_std: float = 0.2
    """The standard deviation of its error when an estimator starts."""


class UncertainParameter(NamedTuple):
    """A parameter whose value in the controller's model may differ from that in the plant."""

    key: str
    """Its dotted key in a plant file, such as "turbine.nozzle_area_m2"."""
    mismatch: str | None
    """The key of [conditions.mismatch] that bounds its relative error. With None, no run gives it an error."""
    process_noise: float | None = None
    """The relative standard deviation of its random walk per root second. With None, it is not estimated.

    The value is empirical. With a larger one, the estimate adapts faster and is noisier.
    """

    @property
    def is_estimated(self) -> bool:
        return self.process_noise is not None
