"""The size that frames are worked on. Nothing here imports torch, so that decoding can start before it has loaded."""

import math

_THUMBNAIL_SIDE = 80  # pixels; small enough to search whole, large enough to recognise
_MIN_LONG_SIDE = 160  # pixels; a smaller frame is enlarged, so that it has a thumbnail and a level below it
_MIN_SHORT_SIDE = 64  # pixels; a patch must fit on the coarsest level
_MIN_THUMBNAIL_SIDE = 16  # pixels; one row of blocks, with its rim
_MIN_HALVINGS = 3  # that a raster's sides allow, however small it is

Size = tuple[int, int]  # width, height


def thumbnail_level(long_side: int) -> int:
    return max(1, round(math.log2(long_side / _THUMBNAIL_SIDE)))


def working_sizes(size: Size, work_size: int) -> tuple[Size, Size]:
    """What a frame is resized to, and then cropped to so that every level of its pyramid halves exactly."""
    long_side = min(max(max(size), _MIN_LONG_SIDE), work_size)
    multiple = 2 ** max(_MIN_HALVINGS, thumbnail_level(long_side))
    min_side = max(_MIN_SHORT_SIDE, _MIN_THUMBNAIL_SIDE << thumbnail_level(long_side))
    width, height = size
    if long_side != max(size) or min(size) < min_side:
        sides = (max(side * long_side / max(size), min_side) for side in size)
        width, height = (multiple * round(side / multiple) for side in sides)
    return (width, height), (width - width % multiple, height - height % multiple)
