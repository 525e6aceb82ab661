"""The stabilised video: a smooth camera path, and the frames warped onto it."""
