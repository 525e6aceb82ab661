"""One offline page that answers "did it work?"."""

from __future__ import annotations

import base64
import io
from fractions import Fraction
from functools import partial
from html import escape
from pathlib import Path
from string import Template

from PIL import Image
from torch import Tensor

from ..media.png import with_square_pixels
from .report import frame_figures, with_camera_path
from .report_charts import timeline, top_view
from .scene import Scene
from .summary import poor_fit_limit, summarise

_VERDICTS = {"good": "It worked.", "mixed": "It worked in part.", "bad": "It did not work well."}
_BACKGROUNDS = 6  # segments shown; with `_SIDE`, it bounds the page's size
_SIDE = 1600  # pixels


def report_page(scene: Scene, name: str) -> str:
    alignment, canvases = scene.footage.alignment, scene.canvases
    frames, summary = alignment.frames.tolist(), summarise(alignment)
    longest = sorted(canvases, key=lambda canvas: -len(canvas.rows))[:_BACKGROUNDS]
    spans = {canvas: f"frames {frames[canvas.rows[0]]} to {frames[canvas.rows[-1]]}" for canvas in longest}
    image = partial(_image, scene.footage.clip.pixel_aspect)
    backgrounds = [
        f"<figure>{image(with_camera_path(plate.rgba(), plate.canvas), 'Background')}<figcaption>From "
        f"{spans[plate.canvas]}, on a {plate.canvas.projection} canvas. The camera moves from blue to red."
        "</figcaption></figure>"
        for plate in scene.plates()
        if plate.canvas in spans
    ]
    if len(canvases) > _BACKGROUNDS:
        backgrounds.append(f"<p>These are the {_BACKGROUNDS} longest of {len(canvases)} segments.</p>")
    seconds = float(alignment.times[-1] - alignment.times[0])
    figures = frame_figures(scene.footage, longest[0])
    return Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        {key: image(figure.image, key.replace("_", " ")) for key, figure in figures.items()},
        name=escape(name),
        facts=f"{len(frames)} frames of {alignment.size[0]}×{alignment.size[1]}, {seconds:.1f} s",
        grade=summary.grade,
        verdict=_VERDICTS[summary.grade],
        remarks="".join(f"<p>{escape(line)}</p>" for line in (summary.headline, *summary.remarks, *scene.remarks())),
        backgrounds="\n".join(backgrounds),
        timeline=timeline(alignment),
        first_frame=frames[0],
        last_frame=frames[-1],
        limit=f"{poor_fit_limit(alignment):.1f}",
        scope=f" ({spans[longest[0]]})" if len(canvases) > 1 else "",
        top_before=top_view(alignment, longest[0], aligned=False),
        top_after=top_view(alignment, longest[0], aligned=True),
        compared=" and ".join(str(frames[row]) for row in figures["difference"].rows),
        keyframe=frames[figures["reliability"].rows[0]],
    )


def _image(pixel_aspect: Fraction, picture: Tensor | Image.Image, label: str) -> str:
    picture, buffer = with_square_pixels(picture, pixel_aspect, _SIDE).copy(), io.BytesIO()
    picture.thumbnail((_SIDE, _SIDE))
    picture.save(buffer, "WEBP", quality=85, method=2)
    return f'<img alt="{label}" src="data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
