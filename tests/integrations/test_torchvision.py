from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.support import SIZE, other_place, seen_through, turning
from trgmc_gpu import Compensate
from trgmc_gpu.geometry import invert
from trgmc_gpu.lens import Lens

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
    steps = v2.Compose([v2.RandomHorizontalFlip(1), Compensate("first"), v2.ToDtype(torch.float32, scale=True)])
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
    _, points, boxes = Compensate(fill=fill)(video, points, boxes, alignment=seen_through([lens] * 3, poses, SIZE))
    assert points.std(0).max() < 0.01 and (boxes - points[:, 0].repeat(1, 2) - 0.5).abs().max() < 0.01
