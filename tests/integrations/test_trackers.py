"""The real trackers keep their identities through a jolting camera with our adapters, and lose them without."""

import os

import numpy as np
import pytest

from trgmc_gpu.evaluation.scenes import SportsScene
from trgmc_gpu.trackers import BoxMotCMC, NorfairMotionEstimator, UltralyticsGMC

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
        tracker.gmc = UltralyticsGMC()
    tracker.reset()
    return lambda image, found: [(row[-1], row[4]) for row in tracker.update(Boxes(found, image.shape[:2]), image)]


def boxmot(compensate):
    from boxmot import BotSort

    tracker = BotSort(use_embeddings=False, use_cmc=compensate)
    if compensate:
        tracker.cmc = BoxMotCMC()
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


def test_attaching_to_model_track(jolting):
    """The recipe of docs/tracking.md, on a model with random weights."""
    from ultralytics import YOLO

    def attach(predictor):
        for tracker in predictor.trackers:
            if not isinstance(getattr(tracker, "gmc", None), UltralyticsGMC):
                tracker.gmc = UltralyticsGMC()

    model = YOLO("yolo11n.yaml")
    model.add_callback("on_predict_batch_start", attach)
    for image, *_ in jolting[:3]:
        model.track(image, tracker="botsort.yaml", persist=True, conf=1e-6, max_det=5, verbose=False)
    assert model.predictor.trackers[0].gmc.aligner.measured
