"""`attach` on stand-ins; `tests/integrations` has the real trackers."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.trackers.test_steps import FAR_SPEED, NEAR_SPEED, driving_past
from trgmc_gpu import TrgmcError, TrgmcWarning
from trgmc_gpu.trackers import BoxMotCMC, UltralyticsGMC, attach


def tracker(**parts):
    return SimpleNamespace(update=None, **parts)


def test_each_library_gets_its_adapter():
    ultralytics, boxmot = tracker(gmc=object()), tracker(cmc=object())
    attach(ultralytics)
    attach(boxmot)
    assert (type(ultralytics.gmc), type(boxmot.cmc)) == (UltralyticsGMC, BoxMotCMC)


def test_a_model_s_trackers_are_fitted_or_warned_of_once_and_predict_is_left_alone():
    callbacks, safe, unsafe = {}, tracker(gmc=None), tracker()
    attach(SimpleNamespace(add_callback=callbacks.__setitem__))
    (callback,) = callbacks.values()
    callback(SimpleNamespace(args=SimpleNamespace(mode="predict")))
    predictor = SimpleNamespace(args=SimpleNamespace(mode="track"), trackers=[safe, unsafe])
    with pytest.warns(TrgmcWarning, match="does not support camera-motion"):
        callback(predictor)
    adapter = safe.gmc
    callback(predictor)
    assert isinstance(adapter, UltralyticsGMC) and safe.gmc is adapter and not hasattr(unsafe, "gmc")


def test_boxmot_without_cmc_is_told_what_to_set():
    for call in (lambda: attach(tracker(cmc=None)), lambda: BoxMotCMC().apply(None)):
        with pytest.raises(TrgmcError, match="use_cmc=True"):
            call()


def test_each_track_goes_with_the_ground_at_its_own_feet():
    # The last stands on the near wall, though its centre is before the far one.
    states = [70.0, 50, 20, 40], [200.0, 150, 20, 30], [120.0, 95, 40, 130]
    far, near, tall = (SimpleNamespace(mean=np.array(state)) for state in states)
    near.last_observation, far.last_observation = np.array([190.0, 135, 210, 165]), np.full(4, -1.0)
    owner = tracker(gmc=None, tracked_stracks=[far, tall], lost_stracks=[near, far])
    attach(owner)
    matrix = [owner.gmc.apply(frame) for frame in driving_past(2)][-1]
    moved = [matrix @ [*track.mean[:2], 1] - state[:2] for track, state in zip((far, near, tall), states, strict=True)]
    assert np.allclose(moved, [[-FAR_SPEED, 0], [-NEAR_SPEED, 0], [-NEAR_SPEED, 0]], atol=0.3)
    assert (
        np.allclose(near.last_observation.reshape(2, 2).mean(0), near.mean[:2]) and (far.last_observation == -1).all()
    )


def test_the_ultralytics_adapter_warns_of_what_it_raises():
    with pytest.warns(TrgmcWarning, match="not compensated in this frame: detections must"), pytest.raises(TrgmcError):
        UltralyticsGMC().apply(np.zeros((64, 64, 3), np.uint8), np.ones((2, 3)))
