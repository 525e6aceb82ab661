"""What `--hwaccel` may use in one process. Whatever fails its check is left to the software path, with a warning."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import torch

from ..errors import TrgmcWarning
from ..media.clip import Clip, HardwareError
from ..media.codecs import Encoding
from ..media.hardware import DeviceFile
from ..media.hardware_encoding import check_encoder
from ..media.video import VideoFile
from .job import Settings

_VIDEOS = {"panorama", "clean", "stabilized"}
_DEVICE_TYPE = "cuda"


class Accelerators:
    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._settings, self._device = settings, device

    def decoded(self, clip: Clip) -> Clip:
        """Each clip is checked, since a card decodes only some codecs and sizes."""
        if not isinstance(clip, VideoFile) or not self._is_usable:
            return clip
        try:
            return DeviceFile.checked(clip, self._device)
        except HardwareError as error:
            warnings.warn(f"{clip.name}: {error}, so it is decoded in software", TrgmcWarning, stacklevel=1)
            return clip

    @cached_property
    def encoding(self) -> Encoding:
        encoding = self._settings.drawing.encoding()
        if encoding.is_lossless or _VIDEOS.isdisjoint(self._settings.write) or not self._is_usable:
            return encoding
        try:
            check_encoder(encoding.codec, self._device)
        except HardwareError as error:
            warnings.warn(f"{error}, so videos are encoded in software", TrgmcWarning, stacklevel=1)
            return encoding
        return replace(encoding, on_gpu=True)

    @cached_property
    def _is_usable(self) -> bool:
        if self._settings.hwaccel and self._device.type != _DEVICE_TYPE:
            message = f"hwaccel needs a CUDA device, not {self._device}, so video is decoded and encoded in software"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        return self._settings.hwaccel and self._device.type == _DEVICE_TYPE
