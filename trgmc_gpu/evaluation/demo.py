"""The clip that `--demo` draws, its landmarks and its score."""

from pathlib import Path

import numpy as np

from ..alignment import Alignment
from ..runtime.progress import progress_bar
from .metrics import drift, jitter
from .scenes import SportsScene, on_plane

DEMO = SportsScene("pan", length=180)
_CENTRE_SPOT = 32.0  # metres from the camera
_LANDMARKS = (0, -6.5, 0), (0, 6.5, 0), (0, 0, -6.5), (0, 0, 16), (45, 22, 10), (135, -22, 10)  # frame, X, Y


def draw_demo(out: str, *, progress: bool) -> str:
    """Write the clip in a folder of its own, where it cannot replace a user's `demo.mp4`."""
    path = Path(out, "demo-input", "demo.mp4")
    with progress_bar("drawing", DEMO.length, progress) as advance:
        DEMO.save(path, advance)
    return str(path)


def demo_landmarks() -> np.ndarray:  # [N, 5] frame, x, y, X, Y
    """Marks of the pitch, in metres from its centre spot."""
    frames, x, y = np.array(_LANDMARKS).T
    rays = np.c_[(*on_plane(x, y + _CENTRE_SPOT), np.ones(len(x)))]  # type: ignore[arg-type]
    pixels = np.linalg.solve(DEMO.truth.numpy()[frames.astype(int)], rays[..., None])[..., 0]
    return np.c_[frames, (pixels[:, :2] / pixels[:, 2:]).round(1), x, y]


def demo_score(alignment_path: str) -> str:
    scored = Alignment.load(alignment_path).homographies, DEMO.truth, DEMO.size
    return f"Against the known truth: drift {drift(*scored):.3f} px, jitter {jitter(*scored):.3f} px."
