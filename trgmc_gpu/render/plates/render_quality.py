"""Saying when a picture is poor, and why."""

from __future__ import annotations

from typing import NamedTuple

_SPOILT = 0.04  # of a background; with more smeared or doubled, a viewer notices at once
_COVERED = 0.01  # of a frame's area; what stays of a subject is then as large as a distant person
_UNSEEN, _FITS_POORLY = 0.02, 0.2  # of what a clean plate has replaced


class Flaws(NamedTuple):
    """Of a segment's background."""

    frames: tuple[int, int]  # its first and its last
    spoilt: float  # the share of the picture on which the frames do not agree
    covered: float  # the area in which every frame shows something that moves, over that of a frame


def background_remarks(segments: list[Flaws]) -> list[str]:
    """A sentence for each kind of flaw, about the segment that has the most of it."""
    remarks = []
    spoilt, covered = max(segments, key=lambda each: each.spoilt), max(segments, key=lambda each: each.covered)

    def background(flaws: Flaws) -> str:
        return "background" + f" of frames {flaws.frames[0]}-{flaws.frames[1]}" * (len(segments) > 1)

    if spoilt.spoilt > _SPOILT:
        remarks.append(
            f"The {background(spoilt)} is smeared or doubled in {spoilt.spoilt:.0%} of its area, "
            "where the frames do not agree (parallax, or scenery that moves)."
        )
    if covered.covered > _COVERED:
        remarks.append(
            f"Part of the {background(covered)} was never seen uncovered, so something that moves stays in it "
            f"(an area of {covered.covered:.0%} of a frame)."
        )
    return remarks


def clean_remarks(filled: int, unseen: int, fitting_poorly: int) -> list[str]:
    """From counts of cells."""
    remarks = []
    if unseen > _UNSEEN * filled:
        remarks.append(
            f"In the clean plate, {unseen / filled:.0%} of what was removed was never seen uncovered, "
            "and is blurred in from its surroundings."
        )
    if fitting_poorly > _FITS_POORLY * filled:
        remarks.append(
            f"In the clean plate, {fitting_poorly / filled:.0%} of the filling does not match its surroundings "
            "(parallax, or scenery that moves)."
        )
    return remarks
