"""Drop-in camera-motion compensation for Ultralytics, BoxMOT and Norfair. See `docs/tracking.md`."""

from .adapters import BoxMotCMC, NorfairMotionEstimator, UltralyticsGMC
from .attaching import attach

__all__ = ["BoxMotCMC", "NorfairMotionEstimator", "UltralyticsGMC", "attach"]
