"""The real trackers keep their identities through a jolting camera with our adapters, and lose them without."""

import os
from contextlib import nullcontext

import numpy as np
import pytest

from tests.trackers.test_steps import FAR_SPEED, NEAR_SPEED, driving_past
from trgmc_gpu import TrgmcError, TrgmcWarning
from trgmc_gpu.evaluation.scenes import SportsScene
from trgmc_gpu.trackers import BoxMotCMC, NorfairMotionEstimator, attach
from trgmc_gpu.trackers.attaching import box_of

os.environ["YOLO_OFFLINE"] = "1"


class Standing(SportsScene):
    def figures(self, time):
        return super().figures(0)


@pytest.fixture(scope="module")
def jolting():
    """BGR frames with detections `x1, y1, x2, y2, score, class`, and each detection's true number."""
    shots = list(Standing("pan", 24, players=6).shots())
    order = [0, 1, 2, 3, 7, 4, 9, 5, 10, 8, 13, 11, 16, 12, 17, 15, 20]
    rows = [np.c_[shots[n].boxes[:, 1:], [[0.9, 0]] * len(shots[n].boxes)].astype(np.float32) for n in order]
    return [
        (shots[n].image[..., ::-1].copy(), found, shots[n].boxes[:, 0]) for n, found in zip(order, rows, strict=True)
    ]


def kept_share(jolting, update):
    """Of all detections, those that get the identity that their player had first. `update` gives (row, identity)."""
    first, kept = {}, 0
    for image, detections, players in jolting:
        kept += sum(first.setdefault(players[int(row)], track) == track for row, track in update(image, detections))
    return kept / sum(len(players) for *_, players in jolting)


def ultralytics(compensate):
    from ultralytics.engine.results import Boxes
    from ultralytics.trackers import BOTSORT
    from ultralytics.utils import YAML, IterableSimpleNamespace
    from ultralytics.utils.checks import check_yaml

    tracker = BOTSORT(IterableSimpleNamespace(**YAML.load(check_yaml("botsort.yaml")) | {"gmc_method": None}))
    if compensate:
        attach(tracker)
    tracker.reset()
    return lambda image, found: [(row[-1], row[4]) for row in tracker.update(Boxes(found, image.shape[:2]), image)]


def boxmot(compensate):
    from boxmot import BotSort

    tracker = BotSort(use_embeddings=False, use_cmc=compensate)
    if compensate:
        attach(tracker)
    tracker.reset()
    return lambda image, found: [(row[-1], row[4]) for row in tracker.update(found, image)]


def norfair(compensate):
    from norfair import Detection, Tracker

    tracker, estimator = Tracker("euclidean", 12, initialization_delay=0), NorfairMotionEstimator()

    def update(image, found):
        detections = [Detection((box[:2] + box[2:4])[None] / 2, data=row) for row, box in enumerate(found)]
        tracked = tracker.update(detections, coord_transformations=estimator.update(image) if compensate else None)
        return [(item.last_detection.data, item.id) for item in tracked if item.last_detection in detections]

    return update


@pytest.mark.parametrize("tracker", [ultralytics, boxmot, norfair])
def test_identities_survive(jolting, tracker):
    assert kept_share(jolting, tracker(False)) < 0.6 and kept_share(jolting, tracker(True)) > 0.85


@pytest.mark.parametrize("name", ["botsort", "deepocsort", "tracktrack", "bytetrack", "ocsort", "fasttrack"])
def test_attaching_to_a_model(jolting, name):
    """The recipe of docs/tracking.md, on a model with random weights."""
    from ultralytics import YOLO

    model, safe = YOLO("yolo11n.yaml"), name in ("botsort", "deepocsort", "tracktrack")
    attach(model)
    assert len(model.predict(jolting[0][0], verbose=False)) == 1
    with nullcontext() if safe else pytest.warns(TrgmcWarning, match="does not support camera-motion"):
        for image, *_ in jolting[:3]:
            model.track(image, tracker=f"{name}.yaml", persist=True, conf=1e-6, max_det=5, verbose=False)
    (tracker,) = model.predictor.trackers
    assert tracker.gmc.aligner.measured if safe else not hasattr(tracker, "gmc")


@pytest.mark.parametrize("name", ["BotSort", "BoostTrack", "DeepOcSort", "HybridSort", "OccluBoost", "StrongSort"])
def test_the_boxmot_trackers_that_the_docs_name_take_the_adapter(name):
    import boxmot

    tracker = getattr(boxmot, name)()
    attach(tracker)
    assert isinstance(tracker.cmc, BoxMotCMC)


def two_depths(update, places):
    """Where a tracker expects a far and a near object, both at rest, once the camera has made a sudden start."""
    frames = driving_past(2)
    boxes = np.array([[70, 30, 90, 70, 0.9, 0], [200, 100, 220, 160, 0.9, 0]], np.float32)
    for _ in range(6):
        update(boxes, frames[0])
    before = places()
    update(boxes[:0], frames[1])
    return before, places()


@pytest.mark.parametrize("name", ["BotSort", "BoostTrack", "DeepOcSort", "HybridSort", "OccluBoost"])
def test_boxmot_moves_each_track_by_the_ground_at_its_feet(name):
    import boxmot

    tracker, tracks = getattr(boxmot, name)(use_embeddings=False), []
    attach(tracker)

    def lefts():
        tracks[:] = tracks or getattr(tracker, "trackers", tracker.active_tracks)
        return np.sort([box_of(track)[0] for track in tracks])

    before, after = two_depths(tracker.update, lefts)
    assert after - before == pytest.approx([-FAR_SPEED, -NEAR_SPEED], abs=0.4)


@pytest.mark.parametrize("name", ["botsort", "deepocsort", "tracktrack"])
def test_so_does_ultralytics(name):
    from ultralytics.engine.results import Boxes
    from ultralytics.trackers.track import TRACKER_MAP
    from ultralytics.utils import YAML, IterableSimpleNamespace
    from ultralytics.utils.checks import check_yaml

    tracker = TRACKER_MAP[name](IterableSimpleNamespace(**YAML.load(check_yaml(f"{name}.yaml"))))
    attach(tracker)
    before, after = two_depths(
        lambda boxes, frame: tracker.update(Boxes(boxes, frame.shape[:2]), frame),
        lambda: np.sort([track.mean[0] for track in tracker.tracked_stracks + tracker.lost_stracks]),
    )
    assert after - before == pytest.approx([-FAR_SPEED, -NEAR_SPEED], abs=0.4)


def test_the_other_boxmot_trackers_say_why_not(jolting):
    from boxmot import SFSORT, BotSort, ByteTrack, OcSort

    for kind in (ByteTrack, OcSort, SFSORT):
        with pytest.warns(TrgmcWarning, match="does not support camera-motion"):
            attach(kind())
    tracker = BotSort(use_embeddings=False, use_cmc=False)
    with pytest.raises(TrgmcError, match="use_cmc=True"):
        attach(tracker)
    tracker.cmc = BoxMotCMC()
    with pytest.raises(TrgmcError, match="use_cmc=True"):
        tracker.update(jolting[0][1], jolting[0][0])
