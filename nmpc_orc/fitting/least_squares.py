"""Robust least squares around a start, with each sensor weighted by its own residuals."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from nmpc_orc.fitting.parameters import FreeParameter
from nmpc_orc.numerics.confidence_intervals import ResidualGroup, half_widths, independent_samples

_OUTLIER = 3.0  # standard deviations, at which a residual's weight has halved
_ROUNDS, _ITERATIONS, _AT_REST = 4, 15, 0.1  # the last is a step, in the start's standard deviations
MOST_SETTLING_ITERATIONS = (_ROUNDS + 1) * _ITERATIONS
_SPIKE, _SPIKE_WINDOW = 6.0, 9
_LEAST_NOISE = 1e-4  # of a signal's size: about the simulation's own error
_DETERMINED_WITHIN = np.log(1.5)
_HELD_SPREAD = 0.05  # of a parameter that the data do not determine. It still yields if they insist.
_NEAR_START, _WORSENED = 3 * _HELD_SPREAD, 2.0  # the second is a factor on a sensor's residuals

Columns = dict[str, np.ndarray]


class Residuals(Protocol):
    """Predicted less measured, by sensor. The unknowns begin with the logarithms of the parameters' factors."""

    measured: Columns
    is_series: bool
    windows: dict[str, sparse.csr_array]
    """What is fitted are weighted means of the residuals. Each row holds the weights of one."""

    def values(self, unknowns: np.ndarray) -> Columns | None: ...

    def slopes(self, unknowns: np.ndarray) -> Columns: ...


class _Weighing(NamedTuple):
    """Of one sensor."""

    means: sparse.csr_array
    """From its residuals to their means without spikes, in standard deviations of such a mean."""
    share: float
    """Of those means that count as independent."""


class ParameterEstimate(NamedTuple):
    value: float
    low: float
    high: float
    identifiable: bool


@dataclass(frozen=True)
class Search:
    """Unknowns after the `free` parameters have a standard deviation of 1 around 0."""

    residuals: Residuals
    free: Sequence[FreeParameter]
    unknowns: np.ndarray
    on_iteration: Callable[[], None] = lambda: None
    held: Sequence[bool] = ()
    converged: bool = False

    @property
    def spreads(self) -> np.ndarray:
        spreads = np.ones(len(self.unknowns))
        spreads[: len(self.free)] = [one.prior.spread for one in self.free]
        spreads[np.flatnonzero(self.held)] = np.minimum(spreads[np.flatnonzero(self.held)], _HELD_SPREAD)
        return spreads

    def improved(self, iterations: int, noises: Mapping[str, float] | None = None) -> "Search":
        """Without `noises`, each sensor counts by its present residuals."""
        errors = self.residuals.values(self.unknowns)
        assert errors is not None
        weighings = {
            name: self._weighing(name, found, noises[name] if noises else None)
            for name, found in errors.items()
        }
        means = sparse.block_diag([one.means for one in weighings.values()], format="csr")
        share = np.concatenate([np.full(one.means.shape[0], one.share) for one in weighings.values()])
        spreads, count = self.spreads, len(share)

        def rows(unknowns: np.ndarray) -> np.ndarray:
            found = self.residuals.values(unknowns)
            data = np.full(count, np.nan) if found is None else means @ np.concatenate(list(found.values()))
            return np.append(data, unknowns / spreads)

        def slopes(unknowns: np.ndarray) -> np.ndarray:
            self.on_iteration()
            data = means @ np.vstack(list(self.residuals.slopes(unknowns).values()))
            return np.vstack([np.nan_to_num(data), np.diag(1 / spreads)])

        def loss(squares: np.ndarray) -> np.ndarray:
            """Cauchy's for the data, as reweighted squares; and plain squares for the start."""
            data = squares[:count] / _OUTLIER**2
            values = np.append(share * _OUTLIER**2 * np.log1p(data), squares[count:])
            return np.array([values, np.append(share / (1 + data), np.ones(len(spreads))), 0 * squares])

        bounds = np.transpose(
            [*(one.log_range for one in self.free), *[(-8, 8)] * (len(spreads) - len(self.free))]
        )
        options = {"loss": loss, "x_scale": spreads, "ftol": 1e-4, "xtol": 1e-4, "max_nfev": iterations}
        found = least_squares(rows, self.unknowns.clip(*bounds), slopes, bounds, **options)
        return dataclasses.replace(self, unknowns=found.x, converged=found.status > 0)

    def settled(self) -> tuple["Search", dict[str, ParameterEstimate]]:
        """Weighted anew and improved until the parameters rest."""
        search, count = self, len(self.free)
        for _ in range(_ROUNDS):
            before, search = search.unknowns, search.improved(_ITERATIONS)
            if (np.abs(search.unknowns - before) / self.spreads)[:count].max(initial=0) < _AT_REST:
                return dataclasses.replace(search, converged=True)._judged()
        return search._judged()

    def _judged(self) -> tuple["Search", dict[str, ParameterEstimate]]:
        """With what the data do not determine drawn back to its start. Intervals are those of the free fit."""
        logs, widths = self.unknowns[: len(self.free)], self._half_widths()
        is_narrow = widths < np.minimum(_DETERMINED_WITHIN, self.spreads[: len(self.free)])
        is_determined = is_narrow | (np.abs(logs) > widths)
        search = self
        while not is_determined.all():
            held = dataclasses.replace(self, held=(~is_determined).tolist()).improved(_ITERATIONS)
            search, moves = (
                dataclasses.replace(self, unknowns=held.unknowns),
                np.abs(held.unknowns[: len(logs)]) * ~is_determined,
            )
            is_spoilt = bool((held._deviations() > _WORSENED * self._deviations()).any())
            if moves.max() < _NEAR_START and not is_spoilt:
                break
            if is_spoilt:
                moves = np.where(is_determined, -1, np.abs(logs))
            # The data determine a combination. The parameter that carries it is let go, and the others stay.
            is_determined[moves.argmax()], search = True, self
        estimates = {}
        for one, log, width, last, known in zip(
            self.free, logs, widths, search.unknowns, is_determined, strict=False
        ):
            value, low, high = np.minimum(
                one.start * np.exp([last, min(log - width, last), max(log + width, last)]), one.prior.highest
            )
            estimates[one.key] = ParameterEstimate(float(value), float(low), float(high), bool(known))
        return search, estimates

    def _deviations(self) -> np.ndarray:
        errors = self.residuals.values(self.unknowns) or {}
        return np.array([max(_deviation(one), self._least_noise(name)) for name, one in errors.items()])

    def _half_widths(self) -> np.ndarray:
        errors, slopes = self.residuals.values(self.unknowns), self.residuals.slopes(self.unknowns)
        assert errors is not None
        is_series, channels = self.residuals.is_series, []
        for name, found in errors.items():
            means, share = self._weighing(name, found)
            weights = share / (1 + (means @ found / _OUTLIER) ** 2)
            pulls, bound = means.T @ (weights[:, None] * (means @ slopes[name])), _SPIKE * _deviation(found)
            calm = np.where(spikes(found), smoothed(found), found) if is_series else found.clip(-bound, bound)
            channels.append(ResidualGroup(calm, slopes[name], pulls, self._least_noise(name), is_series))
        return half_widths(channels, self.spreads, len(self.free))

    def _least_noise(self, name: str) -> float:
        measured = self.residuals.measured[name]
        # A fit can pass through a handful of points, which says nothing of their noise.
        return float(np.median(np.abs(measured))) * max(_LEAST_NOISE, 0.01 * 0.5 ** max(len(measured) - 5, 0))

    def _weighing(self, name: str, errors: np.ndarray, noise: float | None = None) -> _Weighing:
        means, is_series = self.residuals.windows[name], self.residuals.is_series
        if is_series:
            means = means @ sparse.diags_array(1.0 - spikes(errors))
        means = sparse.diags_array(1 / np.maximum(means.sum(axis=1), 1e-9)) @ means
        found = means @ errors
        scale = noise or max(_deviation(found), self._least_noise(name))
        calm = found.clip(-_OUTLIER * scale, _OUTLIER * scale)
        return _Weighing(
            means / scale, independent_samples(calm) / len(calm) if is_series and not noise else 1.0
        )


def _deviation(residuals: np.ndarray) -> float:
    """The standard one, unmoved by outliers."""
    return 1.48 * float(np.median(np.abs(residuals)))


def spikes(residuals: np.ndarray) -> np.ndarray:
    """Which samples stand far from their neighbours."""
    offsets = np.abs(residuals - smoothed(residuals))
    return offsets > _SPIKE * max(
        _deviation(offsets), _deviation(np.diff(residuals, prepend=0)) / 1.5, _deviation(residuals) / 1.5
    )


def smoothed(residuals: np.ndarray) -> np.ndarray:
    return median_filter(residuals, _SPIKE_WINDOW, mode="mirror")
