"""Writing images and video."""
