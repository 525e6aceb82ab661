from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.support import SIZE, encode, other_place, seen_through, turning
from trgmc_gpu import ClipDataset, Compensate, TrgmcError, TrgmcWarning, preprocess
from trgmc_gpu.geometry import invert
from trgmc_gpu.geometry.lens import Lens

LENGTH = 8


class Clips(Dataset):
    """A pan of two pixels a frame past a thing that stands still."""

    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 2

    def __getitem__(self, index):
        video = tv_tensors.Video(torch.from_numpy(other_place(LENGTH)).permute(0, 3, 1, 2))
        boxes = torch.tensor([[100.0 - 2 * time, 50, 40, 60] for time in range(LENGTH)])
        masks = torch.zeros(LENGTH, *SIZE[::-1], dtype=torch.uint8)
        for time in range(LENGTH):
            masks[time, 50:110, 100 - 2 * time : 140 - 2 * time] = 7
        boxes = tv_tensors.BoundingBoxes(boxes, format="XYWH", canvas_size=SIZE[::-1])
        points = tv_tensors.KeyPoints(boxes[:, None, :2], canvas_size=SIZE[::-1])
        return self.transform(
            video, {"boxes": boxes, "masks": tv_tensors.Mask(masks), "points": points, "label": index}
        )


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_in_a_compose_in_a_dataloader(method):
    steps = v2.Compose(
        [v2.RandomHorizontalFlip(1), Compensate("first", annotations="frames"), v2.ToDtype(torch.float32, scale=True)]
    )
    video, target = Clips(steps)[0]
    assert isinstance(video, tv_tensors.Video) and isinstance(target["boxes"], tv_tensors.BoundingBoxes)
    ((videos, targets),) = DataLoader(
        Clips(steps), batch_size=2, num_workers=2, multiprocessing_context=method, timeout=200
    )
    assert targets["label"].tolist() == [0, 1] and videos.std(1).mean() < 0.01
    assert (targets["boxes"] - torch.tensor([180, 50, 40, 60])).abs().max() < 0.1
    assert targets["points"].std(1).max() < 0.1
    assert (targets["masks"] == targets["masks"][:, :1]).all() and targets["masks"].max() == 7


@pytest.mark.parametrize("fill", ["zeros", "crop"])
def test_annotations_follow_the_lens(fill):
    lens, poses = replace(Lens.straight(SIZE), k1=-0.3), turning(torch.arange(3) * 4, SIZE, 250)
    places = lens.transfer(invert(poses), torch.tensor([[230.0, 60.0]]).double())
    points = tv_tensors.KeyPoints(places, canvas_size=SIZE[::-1])
    boxes = tv_tensors.BoundingBoxes(places[:, 0].repeat(1, 2) + 0.5, format="XYXY", canvas_size=SIZE[::-1])
    video = tv_tensors.Video(torch.zeros(3, 1, *SIZE[::-1]))
    _, points, boxes = Compensate(fill=fill, annotations="frames")(
        video, points, boxes, alignment=seen_through([lens] * 3, poses, SIZE)
    )
    assert points.std(0).max() < 0.01 and (boxes - points[:, 0].repeat(1, 2) - 0.5).abs().max() < 0.01


def boxes_of(count, **options):
    same = torch.tensor([[0.0, 50, 40, 60]]).repeat(count, 1)
    return tv_tensors.BoundingBoxes(same, format="XYXY", canvas_size=SIZE[::-1], **options)


VIDEO = tv_tensors.Video(torch.from_numpy(other_place(LENGTH)).permute(0, 3, 1, 2))


@pytest.mark.parametrize("count", [7, 8, 9, 16])
def test_the_reference_s_boxes_stay_put_whatever_their_number(count):
    assert torch.equal(Compensate(annotations="reference")(VIDEO, boxes_of(count))[1], boxes_of(count))


def test_boxes_that_are_shared_out_by_their_number_alone_get_a_warning():
    with pytest.warns(TrgmcWarning, match="annotations='frames' or 'reference'"):
        guessed = Compensate()(VIDEO, boxes_of(8))[1]
    assert torch.equal(guessed, Compensate(annotations="frames")(VIDEO, boxes_of(8))[1]) and guessed[:, 2].std() > 4
    assert torch.equal(Compensate()(VIDEO, boxes_of(7))[1], boxes_of(7))
    with pytest.raises(TrgmcError, match="cannot be shared out among 8 frames"):
        Compensate(annotations="frames")(VIDEO, boxes_of(7))


def test_each_frame_may_have_its_own_number_of_boxes():
    _, boxes = Compensate("first", annotations="frames")(VIDEO, [boxes_of(time) for time in range(LENGTH)])
    with pytest.warns(TrgmcWarning, match="one BoundingBoxes for each frame"):
        Compensate()(VIDEO, [boxes_of(1)] * LENGTH)
    assert [len(each) for each in boxes] == list(range(LENGTH))
    assert [round(float(each[0, 0])) for each in boxes[1:]] == list(range(2, 2 * LENGTH, 2))


@pytest.mark.parametrize(("mode", "left"), [("soft", 0), ("hard", 0), (None, -8)])
def test_the_clamping_mode_is_honoured(mode, left):
    _, boxes = Compensate(annotations="frames")(VIDEO, boxes_of(8, clamping_mode=mode))
    assert float(boxes[0, 0]) == pytest.approx(left, abs=0.1) and boxes.clamping_mode == mode


def test_a_dataset_s_alignment_goes_through_a_compose(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / "in" / name).mkdir(parents=True)
        encode(tmp_path / "in" / name / "clip.mp4", other_place(12))
    preprocess(tmp_path / "in", tmp_path / "out")
    with pytest.warns(TrgmcWarning, match="put Compensate first"):
        ClipDataset(tmp_path / "out", 8, transform=v2.Compose([v2.RandomHorizontalFlip(1), Compensate()]))[0]
    monkeypatch.delattr("trgmc_gpu.transform.ClipBatch")
    steps = v2.Compose([v2.Resize(128), Compensate(), v2.RandomCrop(112), v2.ToDtype(torch.float32, scale=True)])
    (batch,) = DataLoader(ClipDataset(tmp_path / "out", 8, transform=steps), batch_size=2, num_workers=1)
    assert batch["video"].shape == (2, 8, 3, 112, 112) and batch["video"].std(1).mean() < 0.02
