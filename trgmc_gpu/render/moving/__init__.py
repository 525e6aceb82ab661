"""What moves in front of the background: its masks and boxes, the clip without it, and a strobe picture of it."""
