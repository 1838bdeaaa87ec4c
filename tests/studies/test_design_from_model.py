"""`steady_state` and `linearize` on the model that a controller is handed."""

import numpy as np
import pytest

import nmpc_orc

WORN = {"turbine.efficiency_factor": 0.9}


def test_a_model_gives_what_its_plant_file_gives(model):
    worn, expected = model.with_factors(WORN), nmpc_orc.steady_state(0.28, 580, overrides=WORN)
    for given in {"model": worn}, {"plant": worn}:
        point = nmpc_orc.steady_state(0.28, 580, **given)
        assert point.outputs.net_power_W == pytest.approx(expected.outputs.net_power_W, rel=1e-9)
    hotter = nmpc_orc.steady_state(0.28, 580, model=worn, overrides={"min_superheat_K": 25})
    assert (
        hotter.outputs.superheat_K == pytest.approx(25)
        and hotter.model.plant.turbine.efficiency_factor == 0.9
    )


def test_a_point_can_be_linearised_with_another_model(model):
    point = nmpc_orc.steady_state(0.28, 580)
    own, worn = (nmpc_orc.linearize(point, given) for given in (None, model.with_factors(WORN)))
    power = own.output_labels.index("turbine_power_W")
    np.testing.assert_allclose(worn.C[power], 0.9 * own.C[power])


def test_what_is_no_model_is_refused(model):
    with pytest.raises(nmpc_orc.InputError, match=r"context\.model"):
        nmpc_orc.steady_state(0.28, 580, model="water")
    with pytest.raises(nmpc_orc.InputError, match="not both"):
        nmpc_orc.steady_state(0.28, 580, model=model, plant="water")
