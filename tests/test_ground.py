import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import SIZE, alignment_of, filmed, seen_through, turning
from trgmc_gpu import TrgmcError, TrgmcWarning, align
from trgmc_gpu.cli import main
from trgmc_gpu.evaluation.scenes import on_plane
from trgmc_gpu.geometry import invert, lattice, project
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.geometry.lens import Lens
from trgmc_gpu.trackers.files import MotTracks, read_tracks
from trgmc_gpu.trackers.sites import read_landmarks
from trgmc_gpu.trackers.trajectories import follow

PLACES = {0: [(-7, 25), (6, 26), (-9, 42), (2, 33)], 35: [(18, 25), (24, 40), (10, 38), (9, 24)]}  # metres, by frame


def pixels_of(places, frame):
    on_stadium = torch.tensor([on_plane(*place) for place in np.asarray(places).tolist()], dtype=torch.float64)
    return project(invert(filmed()[0].truth[frame]), on_stadium)


@pytest.fixture(scope="module")
def landmarks():
    return np.concatenate([np.c_[[frame] * 4, pixels_of(places, frame), places] for frame, places in PLACES.items()])


@pytest.fixture(scope="module")
def exact():
    return alignment_of(filmed()[0].truth)


def test_landmarks_from_two_frames_place_the_ground_in_all(landmarks):
    ground = pickle.loads(pickle.dumps(align(filmed()[1]).ground(landmarks[[0, 2, 4, 5]])))
    places = lattice((-10, 22), (25, 45), 12, 8)
    for frame in range(40):
        true = pixels_of(places, frame)
        is_seen = ((true > 0) & (true < torch.tensor(SIZE))).all(1)
        assert (ground.from_world(places, frame) - true)[is_seen].norm(dim=1).max() < 0.5
        assert (ground.to_world(ground.from_world(places, frame), frame) - places).abs().max() < 1e-6
    assert ground.to_world([160, -5000], 0).isnan().all() and ground.residuals.max() < 1e-6


@pytest.mark.parametrize("camera", [PINHOLE, replace(Lens.straight(SIZE), k1=-0.3)], ids=["pinhole", "lens"])
def test_a_half_turn_in_map_coordinates(camera):
    poses = turning(torch.arange(0, 181, 30), SIZE, 250)
    alignment, frames = seen_through([camera] * 7, poses, SIZE), torch.tensor([0, 0, 3, 6, 6, 1, 5])
    pixels = torch.tensor([[20, 130], [290, 175], [150, 140], [40, 170], [300, 125], [99, 150], [200, 160]]).double()
    x, y, z = (poses[frames] @ torch.cat([camera.undistort(pixels), torch.ones(7, 1)], 1)[..., None])[..., 0].T
    places = torch.stack([x - 159.5 * z, 250 * z], 1) / (y - 91.5 * z)[:, None] * 3 + torch.tensor([4e5, 5e6])
    ground = alignment.ground(torch.column_stack([frames, pixels, places])[:5])
    assert (ground.to_world(pixels, frames) - places).abs().max() < 1e-4
    assert (ground.from_world(places, frames) - pixels).abs().max() < 1e-3


@pytest.mark.parametrize("wrong", [(0,), (3,), (5,), (1, 6)])
def test_a_landmark_that_disagrees_is_named_and_left_out(exact, landmarks, wrong):
    given = landmarks.copy()
    given[:, 1:3] += np.random.default_rng(0).normal(0, 0.3, (8, 2))
    given[wrong, 3] += 3
    with pytest.warns(TrgmcWarning, match="px from where the others put it") as caught:
        ground = exact.ground(given)
    assert ground.rejected == wrong and f"landmark {wrong[0]} " in str(caught[0].message)
    assert ground.residuals[list(wrong)].min() > 20 and ground.residuals.median() < 1


def test_among_five_it_can_only_say_that_they_disagree(exact, landmarks):
    given = landmarks[[0, 2, 3, 4, 5]]
    given[2, 1] += 30
    with pytest.warns(TrgmcWarning, match="no one of them is clearly wrong"):
        assert exact.ground(given).rejected == ()


def test_wrong_landmarks_are_refused(exact, landmarks):
    line = [(x, 30) for x in (-6, -2, 1, 5)]
    on_line = np.c_[[0] * 4, pixels_of(line, 0), line]
    swapped = landmarks[[0, 2, 4, 5]]
    swapped[:2, 3:] = swapped[1::-1, 3:].copy()
    for given, message in (
        (landmarks[:3], "at least 4 landmarks"),
        (landmarks[[0, 1, 2, 2]], "at least 4 landmarks"),
        (on_line, "lie on a line on the ground"),
        (np.r_[on_line, landmarks[:1]], "lie on a line on the ground"),
        (np.c_[on_line[:, :3], landmarks[:4, 3:]], "lie on a line in the picture"),
        (swapped, "swapped"),
        (landmarks[:, :4], "five numbers"),
        (landmarks * [1, np.nan, 1, 1, 1], "finite"),
        (landmarks * [1, 9, 1, 1, 1], "outside frames of 320x184"),
        (landmarks + [50, 0, 0, 0, 0], "40 frames"),
    ):
        with pytest.raises(TrgmcError, match=message):
            exact.ground(given)
    with pytest.raises(TrgmcError, match="frame 35, which could not be aligned"):
        replace(exact, measured=torch.arange(40) != 35).ground(landmarks)
    cut = replace(exact, segments=torch.arange(40) // 20)
    for call in (lambda: cut.ground(landmarks), lambda: cut.ground(landmarks[:4]).to_world([1, 2], 30)):
        with pytest.raises(TrgmcError, match="different segments"):
            call()


ROWS = [(0, 10.5, 20, -3, 1.25), (0, 300, 25, 40, 2), (7, 15, 170, -4, 30), (7, 290, 160, 44, 31)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "{0},{1},{2},{3},{4}"),
        ("My pitch\nFrame;x;y;X (m);Y (m)", "{0};{1};{2};{3};{4}"),
        ("y,x,frame,X,Y", "{2},{1},{0},{3},{4}"),
        ("id\tframe\tx\ty\tX\tY", "9\t{0}\t{1}\t{2}\t{3}\t{4}"),
        ("", '"far post, left",{0},{1},{2},{3},{4}'),
        (",frame,x,y,X,Y", "7,{0},{1},{2},{3},{4}"),
        (",x,y,X,Y", "{0},{1},{2},{3},{4}"),
        (",0,1,2,3,4", "7,{0},{1},{2},{3},{4}"),
        ("frame,y,x,lat,lon", "{0},{2},{1},{4},{3}"),
        ("# frame,y,x,Northing,Easting", "{0},{2},{1},{4},{3}"),
        ("Bild;Spalte;Zeile;Ost;Nord", "{0};{1};{2};{3};{4}"),
        ("name,frame,x,y,X,Y", "Total station,{0},{1},{2},{3},{4}"),
        ("# old,9,9,9,9,9", "#2 cone,{0},{1},{2},{3},{4}"),
        ("#9,9,9,9,9", "{0},{1},{2},{3},{4}"),
        ("# frame x y X Y", "{0} {1} {2} {3} {4}"),
    ],
)
def test_the_file_is_read_as_people_save_it(tmp_path, header, form):
    text = "\r\n".join([header, *(form.format(*row) for row in ROWS)])
    (tmp_path / "points.csv").write_text(text.replace(".", ",") if ";" in form else text, "utf-16")
    assert np.array_equal(read_landmarks(tmp_path / "points.csv").table, ROWS)


def test_a_header_that_leaves_open_which_are_the_pixels_is_refused(tmp_path):
    (tmp_path / "points.csv").write_text("FRAME,X,Y,x,y\n" + "\n".join(",".join(map(str, row)) for row in ROWS))
    with pytest.raises(TrgmcError, match="put the pixels first"):
        read_landmarks(tmp_path / "points.csv")


def test_the_command_measures_a_walker(tmp_path, landmarks, capsys):
    filmed()[0].save(tmp_path / "pan.mp4")
    np.savetxt(tmp_path / "points.csv", landmarks, delimiter=",")
    frames = np.r_[0:22, 28:40]
    places = np.c_[6 + 3 * frames / 30, 28 + 4 * frames / 30]  # five metres a second
    feet = np.array([pixels_of(place[None], frame)[0].numpy() for place, frame in zip(places, frames, strict=True)])
    feet += np.random.default_rng(0).normal(0, 0.1, feet.shape)
    boxes = np.c_[frames + 1, [7] * 34, feet - (5, 30) + 1, [(10, 30)] * 34]
    np.savetxt(tmp_path / "gt.txt", boxes, delimiter=",")
    flags = ["--landmarks", str(tmp_path / "points.csv"), "--boxes", str(tmp_path / "gt.txt")]
    assert main(["-o", str(tmp_path), "--write", "alignment", *flags, str(tmp_path / "pan.mp4")]) == 0

    said, folder = capsys.readouterr().out, tmp_path / "pan"
    assert all(path.name in said for path in folder.glob("[!.]*")) and "residuals" in said
    table = np.genfromtxt(folder / "trajectories.csv", delimiter=",", names=True)
    assert np.array_equal(table["frame"], frames) and np.allclose(table["time"], frames / 30, atol=1e-5)
    assert np.abs(np.c_[table["X"], table["Y"]] - places).max() < 0.15 and np.abs(table["speed"] / 5 - 1).max() < 0.05
    assert np.flatnonzero(read_tracks(tmp_path / "gt.txt").starts_path()).tolist() == [0, 22]

    across, _, _, down, left, top = np.loadtxt(folder / "top_view.pgw")
    view, probes = np.asarray(Image.open(folder / "top_view.png")), lattice((-5, 24), (6, 40), 30, 30).numpy()
    columns, rows = ((probes - (left, top)) / (across, down)).round().astype(int).T
    x, y = pixels_of(probes, 0).round().long().T
    seen = next(filmed()[0].shots()).empty[y, x]
    assert down < 0 and np.corrcoef(view[rows, columns, 1], seen[:, 1])[0, 1] > 0.8


def test_a_wrong_file_fails_before_the_clip_is_aligned(tmp_path, clip_file, capsys):
    (tmp_path / "points.csv").write_text("0,1,2,3,5\n0,1,2,3\n")
    assert main(["-o", str(tmp_path / "out"), "--landmarks", str(tmp_path / "points.csv"), str(clip_file)]) == 2
    assert "points.csv: line 2: it has 4 numbers" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("slip", [10, 1000, -1])
def test_one_mistyped_landmark_of_six_is_named(exact, landmarks, slip):
    six = landmarks[[0, 1, 2, 4, 5, 6]] + (0, 0, 0, 500_000, 6_100_000)
    six[2, 4] *= slip
    with pytest.warns(TrgmcWarning, match="landmark 2 is .* left out"):
        assert exact.ground(six).residuals[[0, 1, 3, 4, 5]].max() < 0.01
    wide = landmarks[[0, 1, 2, 4, 5, 6]] * np.where(np.arange(6)[:, None] * np.arange(5) == 1, 10, 1)
    with pytest.warns(TrgmcWarning, match="landmark 1 is .* left out"):
        exact.ground(wide)
    with pytest.raises(TrgmcError, match=f"{six[2, 4]:.12g} mistyped"):
        exact.ground(six[:5])


@pytest.mark.parametrize(("header", "order"), [("lon,lat", 1), ("lat,lon", -1), ("X,Y", 1), ("X,Y", -1)])
def test_degrees_give_metres_a_second_in_every_direction(tmp_path, exact, landmarks, header, order, recwarn):
    def in_degrees(places):  # at 55° north
        return ((12, 55) + places / (63_994, 111_323))[:, ::order]

    table = np.c_[landmarks[:, :3], in_degrees(landmarks[:, 3:])]
    np.savetxt(tmp_path / "points.csv", table, "%.12f", ",", header=f"frame,x,y,{header}", comments="")
    places = np.concatenate([(3, 30) + np.outer(np.arange(10) / 30, velocity) for velocity in ((5, 0), (0, 5))])
    feet = pixels_of(places, 0).numpy()
    tracks = MotTracks(
        "cars", np.tile(np.arange(10), 2), np.repeat([1, 2], 10), np.c_[feet - (0, 9), feet], feet[:, :0]
    )
    tracks.boxes[:] = exact.from_common(tracks.boxes.reshape(-1, 2, 2), tracks.frames).reshape(-1, 4)
    tracks.boxes[:, 0] = tracks.boxes[:, 2]
    site = read_landmarks(tmp_path / "points.csv").site(exact)
    found = np.loadtxt(follow(tracks, exact, site, "feet").csv_text(site).splitlines()[1:], delimiter=",")
    assert len(recwarn) == (header == "X,Y") and found[:, 5] == pytest.approx(5, rel=0.005)
    assert np.allclose(found[:, 3:5], in_degrees(places)[:, :: 1 if header == "X,Y" else order], 0, 1e-7)
