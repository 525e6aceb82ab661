"""What is measured in pixels: the raster, windows of frames, pyramids, keypoints and patches."""
