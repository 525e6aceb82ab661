import numpy as np
import pytest

from tests.render.support import turning
from trgmc_gpu import TrgmcWarning
from trgmc_gpu.render.canvas import public_canvas
from trgmc_gpu.render.canvas_planning import plan_canvas


def test_the_surface_suits_the_pan_and_its_horizon_is_level():
    rows = np.arange(50)
    assert plan_canvas(turning(rows, 0 * rows), rows).projection == "flat"
    assert plan_canvas(turning(35 * np.sin(np.pi * rows / 49), 0 * rows), rows).projection == "flat"
    assert plan_canvas(turning(8 * rows, 30 * np.sin(rows / 3) * 1.6), rows).projection == "sphere"
    full_turn = turning(8 * rows, 0 * rows + 10)
    canvas = public_canvas(plan_canvas(full_turn, rows))
    assert canvas.projection == "cylinder" and canvas.size[0] == pytest.approx(2 * np.pi * 300, rel=0.02)
    assert np.ptp([float(canvas.to_canvas([159.5, 91.5], row)[1]) for row in rows]) < 2
    with pytest.warns(TrgmcWarning, match="scaled down"):
        assert max(plan_canvas(full_turn, rows, "flat", 500).size) == 500
