import pytest
import torch

from trgmc_gpu.render.stabiliser.sampling import pixel_grid
from trgmc_gpu.render.warping import warp


@pytest.mark.parametrize("size", [(1, 1), (7, 3), (40, 65), (96, 361)])
def test_a_lattice_between_the_edges_reproduces_an_image_of_any_size(size, device):
    edges = torch.linspace(-1, 1, 9, device=device)
    lattice = torch.stack(torch.meshgrid(edges, edges, indexing="xy"))[None]
    image = torch.rand(1, 2, *size[::-1], generator=torch.Generator().manual_seed(0)).to(device)
    assert (warp(image, pixel_grid(lattice, size)) - image).abs().max() < 1e-3
