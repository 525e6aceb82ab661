"""The README's pictures, made from drawn scenes."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .. import render
from ..aligners.clips import align
from ..render.canvas.planning import plan_canvas
from ..render.footage import Footage
from ..render.report.figures import frame_figures
from ..runtime.files import replacing
from ..video.output.images import to_pillow
from ..video.sources import open_clip
from .methods import chained
from .scenes import FPS, Figure, SportsScene

_HEIGHT = 190
_EVERY = 3  # frames


class _Leap(SportsScene):
    """One player, who runs across the pitch and jumps on the way."""

    def figures(self, time: int) -> list[Figure]:
        flight = max(0.0, 1 - ((time - 36) / 12) ** 2)
        return [Figure(0.27 * time - 3, 27, 0.45 * time, lift=1.3 * flight, arms=flight)]


def draw_showcase(clip: Path, out: Path) -> list[Path]:
    joint = align(clip)
    inputs = torch.cat([block.pixels for block in open_clip(clip).colour()])
    pairs = list(zip(inputs, render.panorama(clip, joint, max_size=1000), strict=True))[::_EVERY]
    frames = [_side_by_side({"input": frame, "motion panorama": placed}, _HEIGHT) for frame, placed in pairs]
    with replacing(out / "panorama.webp") as path:
        frames[0].save(path, save_all=True, append_images=frames[1:], duration=1000 * _EVERY // FPS, quality=35, loop=0)

    means = {}
    for label, alignment in (("chained", replace(joint, homographies=chained(clip))), ("joint", joint)):
        footage = Footage(clip, alignment, "cpu")
        mean = frame_figures(footage, plan_canvas(alignment, footage.segments[0]))["mean_after"].image
        top, middle = mean.shape[1] // 4, mean.shape[2] // 2
        means[f"{label}: the mean of all frames"] = mean[:, top : top + 130, middle - 130 : middle + 130]
    with replacing(out / "chained_and_joint.webp") as path:
        _side_by_side(means, 220).save(path, quality=85)
    leap = _Leap("pan", 60).frames()
    with replacing(out / "strobe.webp") as path:
        to_pillow(render.strobe(leap, align(leap)).image).save(path, quality=80)
    return [out / f"{name}.webp" for name in ("panorama", "chained_and_joint", "strobe")]


def _side_by_side(images: dict[str, Tensor], height: int) -> Image.Image:
    scaled = [
        to_pillow(i).resize((i.shape[2] * height // i.shape[1], height), Image.Resampling.LANCZOS)
        for i in images.values()
    ]
    sheet, left = Image.new("RGB", (sum(image.width + 6 for image in scaled) - 6, height)), 0
    for label, image in zip(images, scaled, strict=True):
        sheet.paste(image, (left, 0))
        ImageDraw.Draw(sheet).text(
            (left + 6, height - 22), label, "white", ImageFont.load_default(15), stroke_width=2, stroke_fill="black"
        )
        left += image.width + 6
    return sheet
