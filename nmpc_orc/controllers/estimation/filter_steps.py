"""The Kalman filter's matrix work, as CasADi functions. `box` has the lowest and highest state as its columns."""

from collections.abc import Callable

import casadi as ca

from nmpc_orc.codegen.algebra import clip, solved, vector
from nmpc_orc.codegen.compiled import compiled_on_demand
from nmpc_orc.controllers.estimation.augmented import equations, parts
from nmpc_orc.plant.model import Model
from nmpc_orc.support.digests import source_digest

_HALVINGS = 3
_LONGEST_SINGLE_PHASE_ZONES = 0.95


def prediction(template: Model, substeps: int) -> ca.Function:
    """(mean, covariance, the flow's error, a drive a substep, constants, box, drift, substep) -> the first two."""
    substep = _compiled(template, "ekf_substep", _substep)
    carried, drive, *shared = substep.mx_in()
    size = shared[1].size1()
    mean, covariance, error = ca.MX.sym("mean", size), ca.MX.sym("covariance", size, size), ca.MX.sym("error")
    drives = ca.MX.sym("drives", drive.numel(), substeps)
    carried = ca.horzcat(ca.vertcat(mean, 0), ca.densify(ca.diagcat(covariance, error**2)))
    for drive in ca.horzsplit(drives):
        carried = substep(carried, drive, *shared)
    results = [carried[:size, 0], carried[:size, 1:-1]]
    return ca.Function("predict", [mean, covariance, error, drives, *shared], results)


def correction(template: Model) -> ca.Function:
    """(mean, covariance, scaled readings, their deviations, constants, box) -> the first two."""
    return _compiled(template, "ekf_correct", _correction)


def limited_outputs(template: Model) -> ca.Function:
    """(mean, covariance, drive, constants) -> the outputs that limits apply to, and their variances."""
    return _compiled(template, "ekf_limited", _limited_outputs)


def _compiled(
    template: Model, name: str, make: Callable[[Model], tuple[list[ca.SX], list[ca.SX]]]
) -> ca.Function:
    def function() -> ca.Function:
        arguments, results = make(template)
        return ca.Function(name, arguments, list(map(ca.densify, results)), {"cse": True})

    return compiled_on_demand(
        name, (template.key, source_digest("controllers/estimation", "numerics", "codegen")), function
    )


def _substep(template: Model) -> tuple[list[ca.SX], list[ca.SX]]:
    """Exponential Rosenbrock-Euler: stable however stiff the plant, and it yields the transition matrix.

    It carries the mean beside the covariance, which has one more state: the error of the exhaust's flow.
    """
    mean, drive, constants = equations(template).sx_in()
    size, step_s = mean.numel(), ca.SX.sym("step")
    covariance, box, drift = (
        ca.SX.sym("covariance", size + 1, size + 1),
        ca.SX.sym("box", size, 2),
        ca.SX.sym("drift", size),
    )
    rates, _ = equations(template)(mean, drive, constants)
    slopes = ca.jacobian(rates, ca.vertcat(mean, drive[len(template.layout.inputs)]))
    flow = _exponential(ca.vertcat(ca.horzcat(slopes, ca.sparsify(rates)), ca.SX(2, size + 2)) * step_s)
    transition = flow[:-1, :-1]
    spread = _mirrored(transition @ covariance @ transition.T) + ca.diag(ca.vertcat(drift**2 * step_s, 0))
    moved = _moved(template, mean, flow[:size, -1], constants, box)
    carried = ca.horzcat(ca.vertcat(mean, ca.SX.sym("unused")), covariance)
    return [carried, drive, constants, box, drift, step_s], [ca.horzcat(ca.vertcat(moved, 0), spread)]


def _exponential(matrix: ca.SX) -> ca.SX:
    """Padé's approximant of degrees 1 and 2, squared back up. A fast mode dies out, and the work is fixed."""
    part, unit = matrix / 2**_HALVINGS, ca.SX.eye(matrix.size1())
    result = ca.sparsify(solved(unit + part @ (part / 6 - 2 / 3 * unit), unit + part / 3))
    for _ in range(_HALVINGS):
        result = result @ result
    return result


def _correction(template: Model) -> tuple[list[ca.SX], list[ca.SX]]:
    """One reading after another, since their errors are independent. A lost one is NaN, and changes nothing."""
    (first, _, constants), sensed = equations(template).sx_in(), parts(template.layout)[1]
    size, count = first.numel(), sensed.stop - sensed.start
    before, box = ca.SX.sym("covariance", size, size), ca.SX.sym("box", size, 2)
    values, noises = ca.SX.sym("values", count), ca.SX.sym("noises", count)
    mean, covariance = first, before
    for reading, index in enumerate(range(size)[sensed]):
        is_seen, cross = ca.fabs(values[reading]) < ca.inf, covariance[:, index]
        gain = cross * ca.if_else(is_seen, 1 / (cross[index] + noises[reading] ** 2), 0)
        mean = mean + gain * ca.if_else(is_seen, values[reading] - mean[index], 0)
        covariance = _mirrored(covariance - gain @ cross.T)
    return [first, before, values, noises, constants, box], [
        _moved(template, first, mean - first, constants, box),
        covariance,
    ]


def _limited_outputs(template: Model) -> tuple[list[ca.SX], list[ca.SX]]:
    mean, drive, constants = equations(template).sx_in()
    covariance, limited = (
        ca.SX.sym("covariance", mean.numel(), mean.numel()),
        equations(template)(mean, drive, constants)[1],
    )
    slopes = ca.jacobian(limited, mean)
    return [mean, covariance, drive, constants], [limited, ca.fabs(ca.sum2((slopes @ covariance) * slopes))]


def _moved(template: Model, mean: ca.SX, step: ca.SX, constants: ca.SX, box: ca.SX) -> ca.SX:
    """The mean after a step, kept where the model holds."""
    moved, plant = mean + step, parts(template.layout)[0]
    scale = template.with_parameters(ca.vertsplit(constants[len(template.layout.measured) :])).state_scale
    moved[plant] = ca.fmax(moved[plant], 0.5 * mean[plant])
    moved = clip(moved, box[:, 0], box[:, 1])
    zones = [scale._fields.index(name) for name in ("liquid_length", "vapour_length")]
    moved[zones] /= ca.fmax(1, ca.dot(moved[zones], vector(scale)[zones]) / _LONGEST_SINGLE_PHASE_ZONES)
    return moved


def _mirrored(matrix: ca.SX) -> ca.SX:
    """Its lower half twice, which halves the work and keeps it symmetric."""
    return ca.tril2symm(ca.tril(matrix))
