"""What is measured in pixels: pyramids, keypoints, matches and patches."""
