"""What an alignment found, in plain words."""

from typing import NamedTuple

import numpy as np
import torch

from ..alignment import Alignment
from ..geometry.lens import Lens
from ..geometry.optics import equal_runs
from ..geometry.shots import Shot
from ..runtime.indexing import stretches

_POOR_FIT = 1.0  # pixels, for a frame up to 640 long; more in proportion for larger ones. A viewer starts to see it
_REFERENCE_SIDE = 640  # pixels
_GOOD_SHARE, _MIXED_SHARE = 0.05, 0.5  # of the frames that may be doubtful, for each grade
_LISTED = 6  # frames or ranges in one sentence
_SHOTS_IN_WORDS = 20  # lines; a film has a thousand shots


class Summary(NamedTuple):
    grade: str  # "good", "mixed" or "bad"
    headline: str
    remarks: list[str]


def poor_fit_limit(alignment: Alignment) -> float:
    return _POOR_FIT * max(1.0, max(alignment.size) / _REFERENCE_SIDE)


def summarise(alignment: Alignment) -> Summary:
    frames, measured, errors = alignment.frames.numpy(), alignment.measured.numpy(), alignment.errors.numpy()
    count = f"{len(frames)} frame{'s' * (len(frames) != 1)}"
    if not measured.any():
        remark = "No still background was found. The homographies are the identity."
        return Summary("bad", f"None of the {count} could be aligned.", [remark])
    share = f"all {count}" if measured.all() else f"{measured.sum()} of {count}"
    headline = f"Aligned {share}, with a typical error of {np.median(errors[measured]):.2f} px."
    remarks, limit = [], poor_fit_limit(alignment)
    cuts, restarts = (frames[rows] for rows in cuts_and_restarts(alignment))
    poor = np.nan_to_num(errors) > limit
    if len(cuts):
        remarks.append(f"{len(cuts) + 1} shots: a cut or a fade comes at {_frames(cuts)}.")
    if len(restarts):
        remarks.append(
            f"A new segment, with coordinates of its own, starts at {_frames(restarts)} although there is no cut. "
            "The camera had travelled too far, or the view could not be matched to an earlier one."
        )
    if not measured.all():
        remarks.append(
            f"Not measured: {_ranges(frames, ~measured)}. The view is covered or blurred there, or has no still "
            "background, so the homographies are estimated from neighbouring frames."
        )
    if poor.any():
        remarks.append(
            f"Poor fit: {_ranges(frames, poor)}. The error is over {limit:.1f} px there, which points to parallax, "
            "forward motion or a moving background."
        )
    if alignment.on_reference.any():
        remarks.append(f"On the reference: {_ranges(frames, alignment.on_reference.numpy())}.")
    remarks += _camera_remarks(alignment)
    doubtful = (poor | ~measured).mean()
    grade = "good" if doubtful < _GOOD_SHARE else "mixed" if doubtful < _MIXED_SHARE else "bad"
    return Summary(grade, headline, remarks)


def moves_in_words(alignment: Alignment, shots: list[Shot]) -> list[str]:
    frames, lines = alignment.frames.tolist(), []
    for shot in shots[:_SHOTS_IN_WORDS]:
        figures = {"pan": shot.pan, "tilt": shot.tilt, "roll": shot.roll, "zoom": shot.zoom}
        kinds = [label.partition("_")[0] for label in shot.labels]
        words = [label.replace("_", " ") for label in shot.labels]
        for kind, figure in figures.items():
            if kinds.count(kind) == 1 and np.isfinite(figure):  # the net of there and back would mislead
                words[kinds.index(kind)] += f" to {figure:.2f}x" if kind == "zoom" else f" {abs(figure):.0f} degrees"
        scope = f" in frames {frames[shot.start]}-{frames[shot.stop - 1]}" * (len(shots) > 1)
        lines.append(f"The camera{scope}: {', '.join(words) or 'too little was measured to say'}.")
    more = len(shots) - len(lines)
    return lines + [f"--write shots describes these and {more} more."] * (more > 0)


def cuts_and_restarts(alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows after the first at which a shot starts, and those at which only a segment does."""
    new_shot, new_segment = (np.diff(labels.numpy()) != 0 for labels in (alignment.shots, alignment.segments))
    return np.flatnonzero(new_shot) + 1, np.flatnonzero(new_segment & ~new_shot) + 1


def _camera_remarks(alignment: Alignment) -> list[str]:
    starts = np.r_[0, cuts_and_restarts(alignment)[0], len(alignment)]
    frames = alignment.frames.tolist()

    def scoped(findings: list[str | None]) -> list[str]:  # one for each shot
        found = []
        for finding, shots in equal_runs(findings):
            first, last = starts[shots.start], starts[shots.stop] - 1
            scope = "" if last - first + 1 == len(frames) else f" in frames {frames[first]}-{frames[last]}"
            found += [finding + scope] if finding else []
        return found

    lenses = scoped([_distortion(lens._lens) if lens else None for lens in map(alignment.lens, starts[:-1])])
    shutters = scoped([_readout(readout) if readout else None for readout in map(alignment.readout, starts[:-1])])
    kinds = {"The lens bends straight lines": lenses, "The camera has a rolling shutter": shutters}
    return [
        f"{kind}, which was calibrated and corrected for: {_listing(found)}." for kind, found in kinds.items() if found
    ]


def _readout(readout: float) -> str:
    return f"it reads a frame {'downwards' if readout > 0 else 'upwards'} in {abs(readout):.2f} frame periods"


def _distortion(lens: Lens) -> str:
    """Describe a lens as its makers do, by how far the corners lie from where a perfect one would put them."""
    corner = torch.tensor([lens.centre[0] + lens.unit[0], lens.centre[1]], dtype=torch.float64, device="cpu")
    share = lens.unit[0] / (float(lens.undistort(corner)[0]) - lens.centre[0]) - 1
    kind, way = ("barrel", "pulled in") if share < 0 else ("pincushion", "pushed out")
    return f"{kind} distortion (corners {way} by {abs(share):.1%})"


def _frames(frames: np.ndarray) -> str:
    return f"frame{'s' * (len(frames) > 1)} {_listing([str(frame) for frame in frames])}"


def _ranges(frames: np.ndarray, flags: np.ndarray) -> str:
    spans = [f"{frames[a]}" if b - a == 1 else f"{frames[a]}-{frames[b - 1]}" for a, b in stretches(flags)]
    return f"frame{'s' * int(flags.sum() > 1)} {_listing(spans)}"


def _listing(items: list[str]) -> str:
    return ", ".join(items[:_LISTED]) + (f" and {len(items) - _LISTED} more" if len(items) > _LISTED else "")
