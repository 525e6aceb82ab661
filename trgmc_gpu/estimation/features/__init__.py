"""What is measured in pixels: the raster, windows of frames, pyramids, keypoints and patches."""

from .block_flow import FREEZING, Blocks, find_shift, thumbnails
from .ignore import FrameBoxes, Ignored, is_mask, padded_boxes
from .raster import R2_STEPS, Cells, Raster, Scaling, raster_of
from .window import Window, regroup
