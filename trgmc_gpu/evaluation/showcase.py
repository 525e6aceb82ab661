"""The pictures of the README and the guides, made from drawn scenes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .. import render
from ..alignment import Alignment
from ..estimation.clips import align
from ..geometry.ground import Patch, Site
from ..media.images import to_pillow
from ..media.sources import open_clip
from ..render.canvas_planning import plan_canvas
from ..render.footage import Footage
from ..render.report import frame_figures
from ..render.scene import Scene
from ..render.top_view import TopView
from ..runtime.files import replacing
from ..trackers import UltralyticsGMC
from ..transform import Compensate
from .demo import demo_landmarks
from .methods import chained
from .scenes import FPS, Figure, SportsScene

_HEIGHT = 190
_EVERY = 3  # frames
_SHOWN = 90  # the frame of a picture that shows only one


class _Leap(SportsScene):
    """One player, who runs across the pitch and jumps on the way."""

    def figures(self, time: int) -> list[Figure]:
        flight = max(0.0, 1 - ((time - 36) / 12) ** 2)
        return [Figure(0.27 * time - 3, 27, 0.45 * time, lift=1.3 * flight, arms=flight)]


def draw_showcase(clip: Path, out: Path) -> list[Path]:
    joint = align(clip)
    inputs = torch.cat([block.pixels for block in open_clip(clip).read()])
    pairs = list(zip(inputs, render.panorama(clip, joint, max_size=1000), strict=True))[::_EVERY]
    frames = [_side_by_side({"input": frame, "motion panorama": placed}, _HEIGHT) for frame, placed in pairs]
    with replacing(out / "panorama.webp") as path:
        frames[0].save(path, save_all=True, append_images=frames[1:], duration=1000 * _EVERY // FPS, quality=35, loop=0)

    means = {}
    for label, alignment in (("chained", replace(joint, homographies=chained(clip))), ("joint", joint)):
        footage = Footage(clip, alignment, "cpu")
        canvas, reader = plan_canvas(alignment, footage.segments[0]), footage.reader(footage.model.pixel_format)
        mean = footage.draw(frame_figures(footage, reader, canvas))["mean_after"].image
        top, middle = mean.shape[1] // 4, mean.shape[2] // 2
        means[f"{label}: the mean of all frames"] = mean[:, top : top + 130, middle - 130 : middle + 130]
    with replacing(out / "chained_and_joint.webp") as path:
        _side_by_side(means, 220).save(path, quality=85)
    leap = _Leap("pan", 60).frames()
    with replacing(out / "strobe.webp") as path:
        to_pillow(render.strobe(leap, align(leap)).image).save(path, quality=80)
    for name, draw in _GUIDES.items():
        with replacing(out / f"{name}.webp") as path:
            draw(inputs, joint).save(path, quality=75)
    return [out / f"{name}.webp" for name in ("panorama", "chained_and_joint", "strobe", *_GUIDES)]


def _stabilised(*_: object) -> Image.Image:
    frames = torch.from_numpy(SportsScene("shake", 60).frames()).permute(0, 3, 1, 2)
    steady = torch.stack(list(render.stabilize(frames, align(frames))))
    return _means({"input: the mean of 8 frames": frames[26:34], "stabilised": steady[26:34]})


def _removed(frames: Tensor, alignment: Alignment) -> Image.Image:
    renderers = (render.foreground, render.objects, render.clean_plate)
    masks, objects, clean = (list(draw(frames, alignment)) for draw in renderers)
    boxed = _with_boxes(frames[_SHOWN], objects[_SHOWN][:, :4].numpy())
    return _side_by_side({"detections": boxed, "mask": masks[_SHOWN], "clean": clean[_SHOWN]}, _HEIGHT)


def _from_above(frames: Tensor, alignment: Alignment) -> Image.Image:
    landmarks = demo_landmarks()
    plate = next(Scene(Footage(frames, alignment, "cpu")).plates())
    patch = Patch(alignment.ground(landmarks), plate.canvas.rows, landmarks[:, 0].astype(int), landmarks[:, 3:])
    view = TopView(Site([patch]), alignment.size)
    view.paint(plate, patch)
    image = view.with_scale()
    image.thumbnail((640, 640))
    return image


def _compensated(frames: Tensor, alignment: Alignment) -> Image.Image:
    rows = list(range(16))
    still = Compensate()(frames[rows], alignment=alignment[rows])
    return _means({"a clip of 16 frames: their mean": frames[rows], "after Compensate": still})


def _tracked(*_: object) -> Image.Image:
    """The moment of a shaking clip at which the camera moves most."""
    shots, adapter = list(SportsScene("shake", 30).shots()), UltralyticsGMC()
    motions = np.stack([adapter.apply(shot.image[..., ::-1].copy()) for shot in shots])
    jolt = int(np.abs(motions[:, :, 2]).sum(1).argmax())
    before = shots[jolt - 1].boxes[:, 1:]
    carried = (before.reshape(-1, 2) @ motions[jolt, :, :2].T + motions[jolt, :, 2]).reshape(-1, 4)
    frame = torch.from_numpy(shots[jolt].image).permute(2, 0, 1)
    views = {"last frame's boxes": before, "moved with the camera": carried}
    return _side_by_side({label: _with_boxes(frame, boxes) for label, boxes in views.items()}, 240)


_GUIDES: dict[str, Callable[[Tensor, Alignment], Image.Image]] = {
    "stabilised": _stabilised,
    "removed": _removed,
    "top_view": _from_above,
    "compensated": _compensated,
    "tracked": _tracked,
}


def _means(clips: dict[str, Tensor]) -> Image.Image:  # each [T, 3, H, W]
    return _side_by_side({label: clip.float().mean(0).byte() for label, clip in clips.items()}, 240)


def _with_boxes(frame: Tensor, boxes: np.ndarray) -> Tensor:  # [3, H, W] and [N, 4]
    picture = to_pillow(frame)
    for box in boxes.tolist():
        ImageDraw.Draw(picture).rectangle(box, outline="blue", width=2)
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1)


def _side_by_side(images: dict[str, Tensor], height: int) -> Image.Image:
    scaled = [
        to_pillow(i).resize((i.shape[2] * height // i.shape[1], height), Image.Resampling.LANCZOS)
        for i in images.values()
    ]
    sheet, left = Image.new("RGB", (sum(image.width + 6 for image in scaled) - 6, height)), 0
    for label, image in zip(images, scaled, strict=True):
        sheet.paste(image, (left, 0))
        font = ImageFont.load_default(15)
        ImageDraw.Draw(sheet).text((left + 6, height - 22), label, "white", font, stroke_width=2, stroke_fill="black")
        left += image.width + 6
    return sheet
