"""Placing a clip on a picture of the same place, and measuring on a map."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from kornia.geometry.transform import warp_perspective
from PIL import Image

from tests.support import BENCH, SIZE, blobs, encode, needs_bench, other_place
from trgmc_gpu import Alignment, TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import frame_lattice, invert, project, resizing, rotations, scale_and_shift
from trgmc_gpu.media import reference

MAP = ((blobs(7, 600, 700, 16).astype(int) + blobs(8, 600, 700, 5)) // 2).astype(np.uint8)
PROBES = frame_lattice(SIZE, 3)


def flight(count=12, heading=2.0, scale=0.8, start=(330, 300)):
    """Frames, and the way from each to the map."""
    centred = scale_and_shift(scale, scale, -scale * SIZE[0] / 2, -scale * SIZE[1] / 2)
    places = torch.stack([scale_and_shift(1, 1, start[0] + 3 * time, start[1]) for time in range(count)])
    poses = places @ rotations(heading + 0.002 * torch.arange(count).double()) @ centred
    picture = torch.from_numpy(MAP).permute(2, 0, 1).float().expand(count, -1, -1, -1)
    frames = warp_perspective(picture, invert(poses).float(), SIZE[::-1])
    return frames.round().byte().permute(0, 2, 3, 1).numpy(), poses


def miss(alignment, poses, rows):
    found = alignment.to_reference(PROBES.expand(len(rows), -1, -1), rows)
    return float((found - project(poses, PROBES)).norm(dim=-1).max())


def test_every_shot_that_sees_the_picture_is_placed_and_stays_so(tmp_path):
    (first, before), (last, after) = flight(), flight(heading=-1.0, scale=1.3, start=(350, 280))
    alignment = align(iter(np.concatenate([first, other_place(12), last])), reference=MAP)
    assert alignment.on_reference.tolist() == [True] * 12 + [False] * 12 + [True] * 12
    alignment.save(tmp_path / "a.npz")
    for each in (alignment, Alignment.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(alignment))):
        assert miss(each, torch.cat([before, after]), [*range(12), *range(24, 36)]) < 0.4
    assert miss(alignment[30:], after[6:], range(6)) < 0.4 and alignment.to_reference([1, 2], 15).isnan().all()
    assert torch.allclose(alignment.from_reference(alignment.to_reference(PROBES, 30), 30), PROBES)


@pytest.mark.parametrize("form", ["coarse", "grey floats", "tensor", "transparent", "16 bits", "planar", "no data"])
def test_a_picture_is_taken_in_any_form(tmp_path, form):
    frames, poses = flight(3, scale=1.2)
    picture = tmp_path / "map.png"
    if form == "coarse":
        Image.fromarray(MAP).reduce(4).save(picture)
        poses = resizing((700, 600), (175, 150)) @ poses
    elif form == "transparent":  # what is hidden shows the place elsewhere
        hidden = np.where(np.arange(700)[:, None] < 330, np.roll(MAP, 9, 0), MAP)
        Image.fromarray(np.dstack([hidden, np.tile(np.uint8(255) * (np.arange(700) >= 330), (600, 1))])).save(picture)
    elif form == "planar":
        bands = MAP.transpose(2, 0, 1).astype(np.uint16) * 2
        tifffile.imwrite(picture := tmp_path / "map.tif", bands, photometric="minisblack", planarconfig="separate")
    elif form == "no data":
        values = np.where(np.arange(700) < 200, -9999, MAP.mean(2) / 100).astype(np.float32)
        tifffile.imwrite(picture := tmp_path / "map.tif", values, extratags=[(42113, "s", 0, "-9999")])
    elif form == "16 bits":
        Image.fromarray(MAP.sum(2).astype(np.uint16) * 9 + 500).save(picture)
    else:
        picture = MAP.mean(2) / 255 if form == "grey floats" else torch.from_numpy(MAP).permute(2, 0, 1)
    assert miss(align(frames, reference=picture), poses, range(3)) < 0.8


def test_a_wrong_or_unusable_picture_is_named(tmp_path, monkeypatch):
    frames, _ = flight(3)
    with pytest.warns(TrgmcWarning, match="no frame was found on the reference"):
        assert not align(frames, reference=MAP[::-1]).on_reference.any()
    with pytest.raises(TrgmcError, match="has no reference"):
        align(frames).to_reference([1, 2], 0)
    (tmp_path / "text.png").write_text("no picture")
    Image.fromarray(MAP).save(tmp_path / "map.png")
    monkeypatch.setattr(reference, "MAX_PIXELS", 10_000)
    causes = [(tmp_path / "text.png", "text.png: not a"), (tmp_path / "no.png", "no such"), (MAP[:9, :9], "too small")]
    for picture, cause in [*causes, (tmp_path / "map.png", "map.png: a reference is limited"), (frames, "must be a")]:
        with pytest.raises(TrgmcError, match=cause):
            align(frames, reference=picture)


def geotiff(path, corner, pitch, keys):
    directory = [1, 1, 0, len(keys), *(number for key, value in keys.items() for number in (key, 0, 1, value))]
    tags = [
        (33550, "d", 3, (*pitch, 0)),
        (33922, "d", 6, (0, 0, 0, *corner, 0)),
        (34735, "H", len(directory), directory),
    ]
    tifffile.imwrite(path, MAP, extratags=tags)


# The outer corner, and the size of a pixel of 0.25 m at 55° north.
SYSTEMS = {
    "world file": ((500_000, 6_100_000), (0.25, 0.25)),
    "degrees": ((12, 55), (0.25 / 63_994, 0.25 / 111_323)),
    "mercator": ((1_335_834, 7_361_866), (0.25 * 1.7395, 0.25 * 1.7434)),
}


def drone_s_files(folder, system):
    """Write a clip, a map, and the boxes of two cars at 10 m/s: one east, one north. Return their pixels on the map."""
    (frames, poses), (corner, pitch) = flight(), SYSTEMS[system]
    encode(folder / "drone.mp4", frames)
    keys = {"degrees": {1024: 2}, "mercator": {1024: 1, 3072: 3857}}
    geotiff(folder / "map.tif", corner if system == "degrees" else (0, 0), pitch, keys.get(system, {}))
    if system != "degrees":  # it goes before the tags
        lines = (pitch[0], 0, 0, -pitch[1], corner[0] + pitch[0] / 2, corner[1] - pitch[1] / 2)
        (folder / "map.TFW").write_text("\r\n".join(map(str, lines)).replace(".", ","), "utf-16")
    cars = torch.tensor([340.0, 300]).double() + torch.arange(12.0)[:, None, None] * torch.tensor([[4, 0], [0, -4]]) / 3
    centres = project(invert(poses), cars).transpose(0, 1).reshape(-1, 2)
    boxes = np.c_[np.tile(np.arange(1, 13), 2), np.repeat([1, 2], 12), centres - 6 + 1, np.full((24, 2), 12)]
    np.savetxt(folder / "cars.txt", boxes, delimiter=",")
    return cars


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_map_gives_places_and_speeds_with_no_landmarks(tmp_path, monkeypatch, capsys, system):
    monkeypatch.chdir(tmp_path)
    cars, (corner, pitch) = drone_s_files(tmp_path, system), SYSTEMS[system]
    flags = ["--write", "alignment", "--reference", "map.tif", "--boxes", "cars.txt", "drone.mp4"]
    assert main([*flags, "--anchor", "centre"]) == 0 and "warning" not in capsys.readouterr().err

    folder = tmp_path / "trgmc_out/drone"
    table = np.genfromtxt(folder / "trajectories.csv", delimiter=",", names=True)
    pixels = (np.c_[table["X"], table["Y"]] - corner) / pitch * (1, -1) - 0.5
    assert np.abs(pixels - cars.transpose(0, 1).reshape(-1, 2).numpy()).max() < 0.3
    assert table["speed"] == pytest.approx(10, rel=0.02)
    across, _, _, down, left, top = np.loadtxt(folder / "top_view_clean.pgw")
    assert across / pitch[0] == pytest.approx(-down / pitch[1], rel=0.001)
    clean, tracked = (np.asarray(Image.open(folder / f"top_view_{layer}.png")) for layer in ("clean", "tracks"))
    rows, columns = np.nonzero(clean[..., 3] == 255)
    x, y = ((np.c_[left + across * columns, top + down * rows] - corner) / pitch * (1, -1)).astype(int).T
    assert np.abs(clean[rows, columns, 1] - MAP[y, x, 1].astype(int)).mean() < 8
    assert (tracked != np.asarray(Image.open(folder / "top_view.png"))).any()
    assert (folder / "trajectories.geojson").exists() == (system == "degrees")
    if system == "degrees":
        east, north = json.loads((folder / "trajectories.geojson").read_text())["features"]
        assert np.allclose(east["geometry"]["coordinates"], np.c_[table["X"], table["Y"]][:12], 0, 1e-8)
        assert north["properties"]["id"] == 2
    assert main(flags) == 0 and "try --anchor centre" in capsys.readouterr().err


def test_a_clip_that_is_not_on_the_map_keeps_its_other_outputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    geotiff("map.tif", *SYSTEMS["degrees"], {1024: 2})
    assert main(["--write", "csv", "--reference", "map.tif", str(encode("a.mp4", other_place(3)))]) == 0
    said = capsys.readouterr()
    assert "is not on the map" in said.err and "Wrote homographies.csv in" in said.out


@needs_bench
@pytest.mark.slow
@pytest.mark.parametrize("name", ["barrel", "action_camera"])
def test_a_frame_is_placed_through_its_lens(name):
    clip = BENCH / f"cameras/{name}.mp4"
    alignment = align(clip)
    picture, canvas = render.background(clip, alignment[:12], projection="flat")
    placed, points = align(clip, reference=picture), frame_lattice(alignment.size, 5)
    for row in range(12):
        assert (placed.to_reference(points, row) - canvas.to_canvas(points, row)).norm(dim=1).mean() < 0.5
    assert not replace(placed, steps=placed.steps.clone()).on_reference.any()  # the lens has gone
