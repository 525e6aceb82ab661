import json

import numpy as np
import pytest
from PIL import Image

from tests.render.moving.scenery import PAN, SIZE, cleaned, pan, with_walker
from tests.support import BENCH, blobs, decoded, encode, needs_bench
from trgmc_gpu import TrgmcError, TrgmcWarning, align, preprocess, render
from trgmc_gpu.batch.regions import read_removal
from trgmc_gpu.cli import main
from trgmc_gpu.render.moving import clean
from trgmc_gpu.trackers.files import read_tracks

LENGTH = 24
WALK = range(20, 20 + 6 * LENGTH, 6)


def test_the_walker_and_the_shadow_go_and_the_rest_is_untouched(device):
    empty, alignment = pan(LENGTH)
    _, shadow = with_walker(empty, WALK, top=70, shape=(14, 30))
    frames, body = with_walker(np.where(shadow[..., None], empty // 2, empty), WALK)
    errors = np.abs(cleaned(frames, alignment, device=device) - empty).mean(3)
    assert errors[body].mean() < 1.5 and errors[shadow].mean() < 3
    assert not errors[:, :30].any() and not errors[:, 96:].any()


def test_near_frames_fill_a_scene_that_changes():
    """No one background suits both the start and the end."""
    first, alignment = pan(LENGTH)
    share = np.linspace(0, 1, LENGTH)[:, None, None, None]
    empty = (first * (1 - share) + first[:, ::-1] * share).astype(np.uint8)
    frames, body = with_walker(empty, WALK)
    assert np.abs(cleaned(frames, alignment, remove=body) - empty)[body].mean() < 2.5


@pytest.mark.parametrize("form", ["masks", "list", "boxes"])
def test_only_what_is_named_is_removed(device, form):
    empty, alignment = pan(LENGTH, (190, 110))  # not whole cells
    other, _ = with_walker(empty, WALK, top=5, shape=(20, 16))
    frames, body = with_walker(other, WALK, top=60)
    boxes = [np.array([[x - PAN * time, 60, x - PAN * time + 15, 89]]) for time, x in enumerate(WALK)]
    remove = {"masks": body, "list": list(body), "boxes": boxes}[form]
    plates = cleaned(frames, alignment, device=device, remove=remove)
    assert np.abs(plates - empty)[body].mean() < 1.5
    assert np.array_equal(plates[~body], frames[~body])


def test_a_thing_that_stands_still_does_not_come_back_from_the_background():
    empty, alignment = pan(LENGTH)
    frames, sign = with_walker(empty, [100] * LENGTH)
    assert np.abs(cleaned(frames, alignment, remove=sign) - empty)[sign].mean() < 20


def test_one_mask_removes_what_is_fixed_to_the_frame_in_a_slice():
    empty, alignment = pan(LENGTH)
    logo = np.zeros(SIZE[::-1], bool)
    logo[20:30, 90:98] = True
    frames = np.where(logo[..., None], np.uint8(255), empty)
    assert np.abs(cleaned(frames, alignment[2::2], remove=logo) - empty[2::2])[:, logo].mean() < 1.5


def test_few_held_frames_give_the_same(monkeypatch):
    empty, alignment = pan(LENGTH)
    frames, body = with_walker(empty, WALK)
    monkeypatch.setattr(clean, "_HELD_BYTES", 7 * frames[0].size)
    assert np.abs(cleaned(frames, alignment, remove=body) - empty)[body].mean() < 2


@pytest.mark.parametrize(
    ("remove", "message"),
    [(np.zeros((9, 90), bool), "remove has shape"), ([None], "remove covers 1 frames"), ("a.png", "remove must be")],
)
def test_a_wrong_remove_fails_at_once(remove, message):
    with pytest.raises(TrgmcError, match=message):
        render.clean_plate(*pan(3), remove=remove)


def figures_in(picture):
    """The widths of the red stretches along the walker's middle."""
    is_red = (picture.image[0, 55].int() - picture.image[1, 55]).cpu().numpy() > 70
    return np.diff(np.flatnonzero(np.diff(is_red, prepend=False, append=False)))[::2].tolist()


def test_the_strobe_has_whole_figures_that_do_not_overlap(device):
    empty, alignment = pan(LENGTH)
    frames, _ = with_walker(empty, WALK)
    widths = figures_in(render.strobe(frames, alignment, device=device))
    assert len(widths) == 6 and 15 <= min(widths) <= max(widths) <= 17
    assert len(figures_in(render.strobe(frames, alignment, device=device, every=1 / 3))) == 3
    assert not figures_in(render.strobe(empty, alignment, device=device))


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    empty, _ = pan(LENGTH)
    frames, body = with_walker(empty, WALK)
    return encode(tmp_path_factory.mktemp("walk") / "walk.mp4", frames), empty, body


def test_the_command_s_boxes_and_masks_can_be_given_back_to_remove(walk, tmp_path, capsys):
    path, empty, body = walk
    folder, call = tmp_path / "walk", ["-o", str(tmp_path), str(path), "--write"]
    assert main([*call, "alignment,masks,detections,strobe"]) == 0 and (folder / "strobe.png").exists()
    tracks = read_tracks(folder / "det.txt")
    assert tracks.frames.tolist() == list(range(LENGTH)) and set(tracks.ids) == {-1}
    assert np.abs(tracks.boxes[0] - (20, 40, 36, 70)).max() <= 2
    Image.fromarray(body[0]).save(tmp_path / "first.png")
    for remove, frames in ((folder / "det.txt", LENGTH), (folder / "masks", LENGTH), (tmp_path / "first.png", 1)):
        assert main([*call, "clean", "--remove", str(remove)]) == 0
        errors = np.abs(decoded(folder / "clean.mp4")[0].astype(int) - empty).mean(3)
        assert errors[:frames][body[:frames]].mean() < 10
    assert errors[-1][body[-1]].mean() > 40 and "Already done" not in capsys.readouterr().out


def test_masks_count_from_1_unless_they_are_ours_of_a_range_that_starts_there(tmp_path):
    for number in (1, 2, 3):
        Image.new("L", SIZE, 255 * (number == 2)).save(tmp_path / f"{number:06d}.png")
    alignment = pan(3)[1]
    assert read_removal(tmp_path, alignment)[1].all() and read_removal(tmp_path, alignment[1:])[2].all()
    (tmp_path / "empty.txt").touch()
    with pytest.warns(TrgmcWarning, match="nothing is removed"):
        read_removal(tmp_path / "empty.txt", alignment)


def test_masks_to_remove_that_do_not_fit_are_named(walk, tmp_path, capsys):
    call = ["-o", str(tmp_path / "out"), "--write", "clean", str(walk[0]), "--remove"]
    assert main([*call, str(tmp_path / "none")]) == 2 and "none: no such file" in capsys.readouterr().err
    (tmp_path / "masks").mkdir()
    for number in (0, LENGTH):
        Image.new("L", SIZE).save(tmp_path / "masks" / f"{number}.png")
    assert main([*call, str(tmp_path / "masks")]) == 1 and "has no mask numbered 1" in capsys.readouterr().err
    Image.new("L", (9, 9)).save(tmp_path / "small.png")
    assert main([*call, str(tmp_path / "small.png")]) == 1 and "small.png: the mask is 9x9" in capsys.readouterr().err


@pytest.mark.slow
def test_a_poor_picture_is_named_in_the_summary_the_report_and_the_manifest(walk, tmp_path):
    slow, _ = with_walker(pan(LENGTH)[0], range(70, 70 + LENGTH), top=25, shape=(60, 60))
    clips = [encode(tmp_path / "slow.mp4", slow), walk[0]]
    preprocess(clips, tmp_path / "out", write="alignment,background,clean,report")
    preprocess(clips, tmp_path / "out", write="csv")  # what was said of the earlier outputs stands
    poor, good = map(json.loads, (tmp_path / "out" / "manifest.jsonl").read_text().splitlines())
    assert poor["poor_pictures"] == ["background", "clean"] and good["poor_pictures"] == []
    assert sum("never seen uncovered" in line for line in poor["summary"]) == 2
    assert "never seen uncovered" in (tmp_path / "out" / "slow" / "report.html").read_text()


def test_parallax_is_named(tmp_path, capsys):
    frames, near = pan(LENGTH)[0], blobs(5, 40, SIZE[0] + 5 * LENGTH)
    frames[:, -40:] = [near[:, 5 * time : 5 * time + SIZE[0]] for time in range(LENGTH)]
    assert main(["-o", str(tmp_path), "--write", "background", str(encode(tmp_path / "a.mp4", frames))]) == 0
    assert "smeared or doubled" in capsys.readouterr().out


@needs_bench
def test_a_followed_animal_has_no_hole_in_the_panorama():
    from trgmc_gpu.render.footage import Footage
    from trgmc_gpu.render.scene import Scene

    path = BENCH / "real" / "davis_camel.mp4"
    (plate,) = Scene(Footage(path, align(path), "cpu")).plates()
    assert plate.graphics is None
