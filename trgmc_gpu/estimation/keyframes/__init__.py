"""What is remembered of a clip: its keyframes' poses, the links between them, and their features."""

from .graph import NONE, KeyframeGraph, Pairs
from .map import HORIZON, KeyframeMap, evict, forget
from .store import MIN_TEXTURE
