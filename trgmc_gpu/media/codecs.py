"""The codecs that can be written, and their quality. Nothing here imports torch."""

import os
from dataclasses import dataclass
from numbers import Real

from ..errors import InputError, check_choice
from ..runtime.files import PathLike

CODECS = ("h264", "hevc", "ffv1")
DEFAULT_CRF = {"h264": 17, "hevc": 19}  # about where the loss stops being visible
_MAX_CRF = 51  # the end of both encoders' scale
_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska"}


@dataclass(frozen=True)
class Encoding:
    codec: str = "h264"
    crf: float | None = None
    on_gpu: bool = False  # by NVENC

    def __post_init__(self) -> None:
        check_choice("codec", self.codec, CODECS)
        if self.crf is None:
            return
        if self.is_lossless:
            raise InputError("crf does not apply to ffv1, which is lossless")
        if isinstance(self.crf, bool) or not isinstance(self.crf, Real) or not 0 <= float(self.crf) <= _MAX_CRF:
            raise InputError(f"crf must be a number from 0 to {_MAX_CRF}, not {self.crf!r}")

    @property
    def is_lossless(self) -> bool:
        return self.codec == "ffv1"

    @property
    def suffix(self) -> str:
        return ".mkv" if self.is_lossless else ".mp4"

    def container(self, path: PathLike) -> str:
        """FFmpeg's name for the format that the suffix of `path` asks for."""
        allowed = [self.suffix] if self.is_lossless else list(_CONTAINERS)
        suffix = os.path.splitext(path)[1].lower()
        if suffix not in allowed:
            raise InputError(f"{path}: the name of a file of codec {self.codec} must end in {' or '.join(allowed)}")
        return _CONTAINERS[suffix]


H264 = Encoding()
