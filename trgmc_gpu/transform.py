"""The DataLoader transform."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .alignment import Alignment
from .config import Config, ConfigLike, as_config
from .errors import InputError, InputTypeError, TrgmcWarning, check_choice
from .estimation.clips import ClipBatch
from .geometry import identities
from .media.memory import FramesInMemory, as_frames, as_tensor, check_layout
from .media.pixels import size_of
from .render.compensation.fit_check import are_misfits
from .render.compensation.frames import FILLS, OWNERS, tv_kind, warp_annotations, warp_clips, wrap_like
from .render.compensation.plan import REFERENCES, VIEWS, WarpPlan, plan_warps
from .runtime.devices import in_halves
from .runtime.threads import exact_arithmetic

# Torch can convert these types, but not index or compare them.
_STAND_INS = {torch.uint16: torch.int32, torch.uint32: torch.int64, torch.uint64: torch.float64}
_MISFIT = (
    "an alignment does not fit its clip, which seems to have been flipped or cropped since it was aligned; "
    "put Compensate first, before such transforms"
)


class Details(NamedTuple):
    """For a batch, each field has a leading axis for the clips."""

    clip: Any  # warped, with the type and the shape that it came in
    warps: Tensor  # [T, 3, 3] float64 on the CPU, from each frame's pixels to the output's
    aligned: Tensor  # [T] bool on the CPU; a clip with none passed through unchanged


class Compensate(torch.nn.Module):
    """A clip goes in, and the same clip with a still background comes out.

    Args:
        reference: The frame whose view all others take: `"first"`, `"middle"` or `"last"`.
        fill: What shows where a frame does not reach: the `"background"`, `"zeros"`, its repeated `"border"`; or
            `"crop"` to zoom in until nothing is missing.
        layout: The order of a clip's axes. One more axis in front is a batch.
        config: As for `align`.
        view: `"whole"` zooms out until every frame fits, which keeps the actor in the picture on a long pan.
        annotations: Whose the boxes, masks and keypoints are: those of the `"reference"` frame, or of all `"frames"`
            in turn. With `"auto"` they are the frames' if their number is a multiple of the clip's length.
    """

    annotations = "auto"  # for a pickle from before this option

    def __init__(
        self,
        reference: str = "middle",
        fill: str = "background",
        layout: str = "TCHW",
        config: ConfigLike = None,
        *,
        view: str = "reference",
        annotations: str = "auto",
    ) -> None:
        super().__init__()
        check_choice("reference", reference, REFERENCES)
        check_choice("fill", fill, FILLS)
        check_choice("view", view, VIEWS)
        check_choice("annotations", annotations, OWNERS)
        if (view, fill) == ("whole", "crop"):
            raise InputError("view='whole' shows every frame and fill='crop' only what all share; choose one")
        self.reference, self.fill, self.view, self.annotations = reference, fill, view, annotations
        self.layout, self.config = check_layout(layout), as_config(config)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in ("reference", "fill", "layout", "view"))

    @exact_arithmetic()
    def forward(self, *inputs: Any, alignment: Alignment | Sequence[Alignment] | None = None) -> Any:
        """Warp the clip. As in torchvision, boxes, masks and keypoints follow it, and all else passes through.

        An `Alignment` among the inputs, or a list of them for a batch, is used as `alignment` is.
        """
        leaves, structure = tree_flatten(inputs if len(inputs) != 1 else inputs[0])
        videos = [number for number, leaf in enumerate(leaves) if tv_kind(leaf) == "Video"]
        plain = [
            n for n, leaf in enumerate(leaves) if tv_kind(leaf) is None and getattr(leaf, "ndim", 0) >= len(self.layout)
        ]
        if not videos and not plain:
            shapes = [tuple(leaf.shape) if hasattr(leaf, "shape") else type(leaf).__name__ for leaf in leaves[:8]]
            raise InputError(f"no clip with the axes {self.layout} among the inputs: {shapes}")
        first = (videos or plain)[0]
        clips = self._as_batch(leaves[first])
        carried = [leaf for leaf in leaves if isinstance(leaf, Alignment)]
        plan = self._plan(clips, _checked(clips, alignment) or _usable(clips, carried))
        if plan.aligned.any():
            batched = leaves[first].ndim > len(self.layout)
            leaves = warp_annotations(leaves, plan, size_of(clips), self.annotations, batched)
        for number in {first, *videos}:
            leaves[number] = self._warped(leaves[number], plan)
        return tree_unflatten(leaves, structure)

    @exact_arithmetic()
    def details(self, clip: Any, alignment: Alignment | Sequence[Alignment] | None = None) -> Details:
        """The warped clip, with the warps that were applied and which frames were aligned."""
        clips = self._as_batch(clip)
        plan = self._plan(clips, _checked(clips, alignment))
        warped, warps = self._warped(clip, plan), plan.plain_warps(size_of(clips))
        if clip.ndim > len(self.layout):
            return Details(warped, warps, plan.aligned)
        return Details(warped, warps[0], plan.aligned[0])

    def _as_batch(self, clip: Any) -> Tensor:  # [B, T, C, H, W]; a view, if `clip` is `_workable` already
        tensor, layout = _workable(clip), self.layout
        if tensor.ndim - len(layout) not in (0, 1):
            raise InputError(f"a clip of shape {tuple(tensor.shape)} has neither the axes {layout} nor B{layout}")
        tensor = tensor if tensor.ndim > len(layout) else tensor[None]
        if len(tensor):
            as_frames(tensor[0], layout)  # refuses a wrong layout
        if "C" not in layout:
            tensor, layout = tensor[..., None], layout + "C"
        return tensor.permute(0, *(1 + layout.index(axis) for axis in "TCHW"))

    def _plan(self, clips: Tensor, given: Sequence[Alignment] | None) -> WarpPlan:
        count, length = clips.shape[:2]
        if not count * length:
            nothing = torch.zeros(count, length, dtype=torch.bool)
            references, ranks = torch.zeros(count, dtype=torch.int64), np.zeros(0, np.int64)
            return WarpPlan(identities(count, length), nothing, references, [], ranks)
        alignments = _align_clips(clips, self.config) if given is None else given
        return plan_warps(alignments, size_of(clips), self.reference, self.view, self.fill == "crop")

    def _warped(self, clip: Any, plan: WarpPlan) -> Any:
        frames = _workable(clip)
        source, result = self._as_batch(frames), torch.empty_like(frames)
        if source.shape[:2] != plan.aligned.shape:
            raise InputError(f"videos that are warped together must have one length, not {tuple(clip.shape)}")
        warped, wanted = warp_clips(source, plan, self.fill), self._as_batch(result)
        axes = zip(source.shape, warped.stride(), wanted.stride(), strict=True)
        if all(side == 1 or own == other for side, own, other in axes):
            result = warped.as_strided(result.shape, result.stride())  # it already lies as the clip does
        else:
            wanted.copy_(warped)
        dtype = as_tensor(clip[:0]).dtype
        if dtype in _STAND_INS:
            result.clamp_(max=torch.iinfo(dtype).max)  # float32 rounds the largest values up
        if isinstance(clip, np.ndarray):
            return np.asarray(result.numpy(), clip.dtype, order="C")
        return wrap_like(result.to(dtype), clip)


def _checked(clips: Tensor, given: Alignment | Sequence[Alignment] | None) -> Sequence[Alignment] | None:
    """Alignments that were passed as an argument are followed even if they do not fit the pixels."""
    if given is None:
        return None
    given = [given] if isinstance(given, Alignment) else given
    if not isinstance(given, Sequence) or not all(isinstance(each, Alignment) for each in given):
        raise InputTypeError("alignment must be an Alignment, or a list of them for a batch")
    if fault := _wrong_lengths(clips, given):
        raise InputError(fault)
    if are_misfits(clips, given).any():
        warnings.warn(_MISFIT, TrgmcWarning, stacklevel=1)
    return given


def _usable(clips: Tensor, carried: list[Alignment]) -> list[Alignment] | None:
    """Those that came in the sample, unless they do not fit it."""
    if not carried:
        return None
    if fault := _wrong_lengths(clips, carried) or (_MISFIT if are_misfits(clips, carried).any() else None):
        warnings.warn(f"{fault}. Until then the clip is aligned again, which is slower", TrgmcWarning, stacklevel=1)
        return None
    return carried


def _wrong_lengths(clips: Tensor, alignments: Sequence[Alignment]) -> str | None:
    wanted, lengths = [clips.shape[1]] * len(clips), list(map(len, alignments))
    fault = f"clips of {wanted} frames came with alignments of {lengths}; use alignment[indices]"
    return None if lengths == wanted else fault


def _workable(clip: Any) -> Tensor:
    """The clip as a plain tensor, of a type that torch has all operations for."""
    if not isinstance(clip, Tensor | np.ndarray):
        raise InputTypeError(f"a clip must be a tensor or an array, not {type(clip).__name__}")
    tensor = as_tensor(clip)
    return tensor.to(_STAND_INS.get(tensor.dtype, tensor.dtype))


def _align_clips(clips: Tensor, config: Config) -> list[Alignment]:  # [B, T, C, H, W]
    """A clip with nothing to align comes back with no frame measured. Faults are raised."""

    def align(part: slice) -> list[Alignment]:
        sources = [FramesInMemory(clip) for clip in clips[part]]
        with ClipBatch(sources, config, clips.device, [None] * len(sources), with_field=False) as batch:
            return batch.align()

    return [alignment for part in in_halves(align, len(clips)) for alignment in part]
