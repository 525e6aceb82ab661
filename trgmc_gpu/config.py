"""Settings, the presets and their TOML files."""

import os
import re
import tomllib
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from .errors import InputError, InputTypeError, check_choice
from .media.tables import read_text
from .runtime.files import PathLike

PRESETS = ("default", "fast", "paper", "paper_backward")
_CHOICES = {
    "method": ("patches", "paper"),
    "model": ("translation", "affine", "homography"),
    "scheme": ("backward_forward", "backward"),
    "lens": ("auto", "none"),
    "shutter": ("auto", "global"),
    "detector": ("auto", "sift", "surf"),
}
_RANGES = {"keyframe_step": (1, 100), "work_size": (160, 2048), "points": (64, 4000)}


@dataclass(frozen=True, kw_only=True)
class Config:
    """How to align. A value that is not allowed raises a `TrgmcError` that names the nearest valid one.

    Attributes:
        method: `"patches"` refines links (point correspondences) by patch alignment; `"paper"` is as printed.
        model: The motion of a frame: `"homography"`, `"affine"` or `"translation"`.
        scheme: `"backward_forward"` fits a keyframe to earlier and later ones; `"backward"` to earlier ones only.
        keyframe_step: Frames between keyframes, from 1 to 100. `"patches"` adds more keyframes where it must.
        work_size: Larger frames are scaled to about this long side, from 160 to 2048 pixels.
        points: Links per pair of keyframes, or for `"paper"` keypoints per frame; from 64 to 4000.
        detector: For `"paper"` only: `"surf"`, `"sift"`, or `"auto"` for SURF where OpenCV has it.
        lens: `"auto"` calibrates radial distortion where the video shows it, and `"none"` never does. Only
            `"patches"` with `"homography"` has a lens.
        shutter: `"auto"` calibrates a rolling shutter where the video shows one, and `"global"` never does. The same
            holds for it, and live alignment has none.
    """

    method: str = "patches"
    model: str = "homography"
    scheme: str = "backward_forward"
    keyframe_step: int = 16
    work_size: int = 640
    points: int = 256
    detector: str = "auto"
    lens: str = "auto"
    shutter: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise InputTypeError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
            nearest = min(max(int(value), low), high)
            if nearest != value:
                raise InputError(f"{name} = {value} is outside {low} to {high}; the nearest valid value is {nearest}")
            object.__setattr__(self, name, nearest)

    @classmethod
    def load(cls, name_or_path: PathLike) -> "Config":
        """The preset of that name, or the settings in a TOML file."""
        path = _settings_file(name_or_path)
        text = read_text(path)
        try:
            settings = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        try:
            for name in settings:
                check_choice("setting", name, (field.name for field in fields(cls)))
            return cls(**{name: _parse_value(name, value) for name, value in settings.items()})
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None


ConfigLike = Config | PathLike | None


def as_config(config: ConfigLike) -> Config:
    """A `Config` from any form that a `config` argument takes; `None` is the default preset."""
    if config is None:
        return Config()
    if isinstance(config, Config):
        return config
    if isinstance(config, str | os.PathLike):
        return Config.load(config)
    raise InputTypeError(f"config must be a Config, a preset's name or a TOML file, not {type(config).__name__}")


def _parse_value(name: str, value: Any) -> Any:
    """The choice or the number that a text plainly names; anything else as it is."""
    if not isinstance(value, str):
        return value
    word = value.strip().removesuffix(".").lower()
    if name in _RANGES and re.fullmatch("[0-9]{1,9}", word):
        return int(word)
    return word if word in _CHOICES.get(name, ()) else value


def _settings_file(name_or_path: PathLike) -> Path:
    path = Path(name_or_path)
    if name_or_path in PRESETS:
        package = Path(__file__).parent
        # A wheel carries the presets inside the package; a checkout has them beside it.
        folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
        return folder / f"{name_or_path}.toml"
    if isinstance(name_or_path, str) and name_or_path == path.stem and not os.path.exists(path):
        check_choice("preset", name_or_path, PRESETS)
    return path
