import cv2
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import blobs
from trgmc_gpu.render.moving.labelling import Components
from trgmc_gpu.render.moving.motion import dense_flow
from trgmc_gpu.render.moving.windows import sliding
from trgmc_gpu.runtime.devices import Batcher

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@quick
@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.2, 0.42, 0.7, 1]))
def test_components_are_opencv_s(seed, height, width, share):
    masks = torch.from_numpy(np.random.default_rng(seed).random((3, 1, height, width)) < share)
    parts = Components.of(masks)
    found = torch.column_stack([parts.frames, parts.boxes(), parts.sums(masks)])[parts.is_first]
    expected = [
        [frame, x, y, x + w, y + h, area]
        for frame, mask in enumerate(masks.byte().numpy())
        for x, y, w, h, area in cv2.connectedComponentsWithStats(mask[0])[2][1:].tolist()
    ]
    assert sorted(found.tolist()) == sorted(expected)
    assert torch.equal(parts.masks(parts.frames == 1), masks & (torch.arange(3) == 1).view(3, 1, 1, 1))


def test_a_long_zigzag_is_one_part(device):
    mask = torch.zeros(1, 1, 4, 4001, dtype=torch.bool)
    mask[..., ::2] = mask[..., 0, 1::4] = mask[..., -1, 3::4] = True
    assert Components.of(mask.to(device)).is_first.sum() == 1


@quick
@given(st.integers(1, 60), st.integers(1, 20), st.integers(1, 20), st.integers(0, 9))
def test_windows_tile_the_stream_and_have_their_context(count, batch, length, context):
    items = torch.arange(count)
    windows = list(sliding(iter(items.split(batch)), count, length, context))
    assert torch.equal(torch.cat([window.batch[window.core] for window in windows]), items)
    for held, start, core in windows:
        assert torch.equal(held, items[max(0, start + core.start - context) : start + core.stop + context])
        assert held[0] == start and core.stop - core.start <= length


@pytest.mark.parametrize("move", [(1, 0), (-9, 4)])
def test_dense_flow_follows_a_patch_and_keeps_the_expected_flow_in_a_plain_sky(device, move):
    first, second = (torch.tensor(blobs(0, 96, 170, 12)[:, x : x + 160, 0]).float() for x in (3, 0))
    first[:24] = second[:24] = 200
    first[40:80, 60:100] = second[40 + move[1] : 80 + move[1], 60 + move[0] : 100 + move[0]] = torch.tensor(
        blobs(1, 40, 40, 14)[..., 0]
    )
    per_unit = torch.tensor([80.0, 48.0]).view(1, 2, 1, 1)
    expected = (torch.tensor([3.0, 0.0]).view(1, 2, 1, 1) / per_unit).expand(1, 2, 2, 2)
    images = (each[None, None].to(device) for each in (first, second))
    flow = (dense_flow(*images, expected.to(device), Batcher(torch.device(device))).cpu() * per_unit)[0].movedim(0, 2)
    assert (flow[13:18, 18:23] - torch.tensor(move)).abs().quantile(0.8) < 0.1
    assert (flow[:3] - torch.tensor([3, 0])).abs().max() < 0.1 and (flow[:, 2:8, 0] - 3).abs().median() < 0.05
