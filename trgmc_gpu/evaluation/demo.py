"""The clip that `--demo` draws, and its score."""

from __future__ import annotations

from pathlib import Path

from ..alignment import Alignment
from ..runtime.progress import progress_bar
from .metrics import drift, jitter
from .scenes import SportsScene

DEMO = SportsScene("pan", length=180)


def draw_demo(out: str, *, progress: bool) -> str:
    """Write the clip in a folder of its own, where it cannot replace a user's `demo.mp4`."""
    path = Path(out, "demo-input", "demo.mp4")
    with progress_bar("drawing", DEMO.length, progress) as advance:
        DEMO.save(path, advance)
    return str(path)


def demo_score(alignment_path: str) -> str:
    scored = Alignment.load(alignment_path).homographies, DEMO.truth, DEMO.size
    return f"Against the known truth: drift {drift(*scored):.3f} px, jitter {jitter(*scored):.3f} px."
