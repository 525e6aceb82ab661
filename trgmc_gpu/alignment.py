"""The result of aligning a clip."""

import io
import operator
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import IO, Any, NamedTuple, SupportsIndex

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from . import geometry
from .errors import FrameIndexError, InputError, InputTypeError
from .geometry.camera import PINHOLE, Camera, Poses, Rows
from .geometry.ground import Ground, by_frame, calibrate, checked_landmarks
from .geometry.lens import Lens
from .geometry.motion_field import BackgroundMotion
from .geometry.optics import Optics
from .geometry.shots import Moves, Shot, describe_shots
from .media import alignment_file
from .runtime.files import PathLike
from .runtime.indexing import run_starts

PER_FRAME = {
    "homographies": torch.float64,
    "segments": torch.int64,
    "frames": torch.int64,
    "measured": torch.bool,
    "errors": torch.float64,
    "times": torch.float64,
    "shots": torch.int64,
    "steps": torch.float64,
}
_DERIVED: Any = None  # the default of a field that follows from the others


@dataclass(frozen=True, eq=False)
class Evidence:
    """What pictures need of the keyframes. Frames are numbered as in the source, so a slice keeps all of it."""

    keyframes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # [K] ascending
    point_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # [K]
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.float16))  # [N, 3] x, y, sigma, in order
    link_frames: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # [S, 2]
    link_points: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2), np.float32))  # [S, 2, 2] x, y in each
    notes: dict[str, Any] = field(default_factory=dict)  # the settings, and the detector that was used
    # What is fixed to the frame. Both are None where that has not been looked for.
    fixed_frames: np.ndarray | None = None  # [F] ascending: from each on, its mask holds; before the first, none does
    fixed_layer: np.ndarray | None = None  # [F, h, w] bool, over the whole frame


class _Origin(NamedTuple):
    """The tensors that an alignment was built from. `dataclasses.replace` hands it on, which shows what changed."""

    homographies: Tensor
    segments: Tensor
    shots: Tensor
    steps: Tensor
    optics: Optics | None
    motion_field: Tensor | None


@dataclass(frozen=True, repr=False)
class FrameLens:
    """What `Alignment.lens` gives. Points are `(..., 2)` in the source's pixels, and come back as float64."""

    _lens: Lens

    def __repr__(self) -> str:
        return f"FrameLens(k1={self._lens.k1:.4f}, k2={self._lens.k2:.4f})"

    def undistort(self, points: Any) -> Tensor:
        """Where a perfect lens, with the same scale at the frame's centre, would have put these recorded points."""
        return self._lens.undistort(geometry.checked_points(points, 2))

    def distort(self, points: Any) -> Tensor:
        """The inverse of `undistort`."""
        return self._lens.distort(geometry.checked_points(points, 2))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Alignment:
    """A homography for each of T frames. All tensors are on the CPU; `docs/api.md` has the conventions.

    Methods take a frame by its *row* here, which in a slice differs from its number in `frames`.
    """

    homographies: Tensor  # [T, 3, 3] float64, frame pixel to the common coordinates of its segment
    segments: Tensor  # [T] int64
    frames: Tensor  # [T] int64, which frames of the source these are
    measured: Tensor  # [T] bool, False where the matrix is interpolated
    errors: Tensor  # [T] float64, typical link residual in pixels; NaN where not measured
    times: Tensor  # [T] float64 seconds
    size: tuple[int, int]  # width, height
    shots: Tensor = _DERIVED  # [T] int64; a new label starts only at a cut or a fade. By default, the segments.
    # [T, 3, 3] float64, from the pixels of the frame before to this frame's; the identity where a shot starts.
    steps: Tensor = _DERIVED  # By default, from the homographies.
    _evidence: Evidence = field(default_factory=Evidence)
    _optics: Optics | None = None  # None where every shot is a pinhole with a global shutter
    _origin: _Origin | None = None
    _has_own_steps: bool = True  # False where they only repeat what the poses say, as in a file of format 1
    _motion_field: Tensor | None = None  # [T, 2, m, n] float16; None where it was never measured
    _subject_field: Tensor | None = None  # the same, of what moves otherwise than the background
    # [T, 3, 3] float64, from ideal points to a reference picture's pixels; zeros where the frame is not placed on it.
    _on_picture: Tensor | None = None

    def __post_init__(self) -> None:
        optics, motion_field = self._unless_stale("optics"), self._unless_stale("motion_field")
        subject_field = None if motion_field is None else self._subject_field
        on_picture = self._on_picture if optics is self._optics else None  # without its lens, it would be wrong
        self._check_shapes(name for name in PER_FRAME if name not in ("shots", "steps"))
        if self._is_lacking("shots", follows=("segments",)):
            object.__setattr__(self, "shots", torch.as_tensor(self.segments).clone())
        if self._is_lacking("steps", follows=("homographies", "segments")):
            object.__setattr__(self, "steps", _steps_from_poses(self.homographies, self.segments))
            object.__setattr__(self, "_has_own_steps", False)
        self._check_shapes(("shots", "steps"))
        object.__setattr__(self, "steps", _still_at_cuts(self.steps, self.shots))
        object.__setattr__(self, "_optics", optics and self._checked_optics(optics))
        for name, values in zip(alignment_file.EXTRAS, (motion_field, subject_field, on_picture), strict=True):
            if values is not None and len(values) != len(self):
                raise InputError(f"the {name.replace('_', ' ')} has {len(values)} frames, not {len(self)}")
            object.__setattr__(self, f"_{name}", values)
        origin = _Origin(self.homographies, self.segments, self.shots, self.steps, self._optics, motion_field)
        object.__setattr__(self, "_origin", origin)

    def __getstate__(self) -> dict[str, Any]:
        """Without `_origin` and `Optics`, so that `torch.load` needs no more classes on its safe list than it did."""
        return vars(self) | {"_origin": None, "_optics": self._optics and vars(self._optics)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before steps, shots and lenses gets their defaults."""
        optics = state.get("_optics")
        vars(self).update(state, _optics=optics and Optics(**optics))
        self.__post_init__()

    def _unless_stale(self, name: str) -> Any:
        """The optics or the motion field, unless a `replace` carried it over to other motion than it describes."""
        value, origin = getattr(self, f"_{name}"), self._origin
        if origin is None or getattr(origin, name) is not value:
            return value
        motion = "homographies", "segments", "shots", "steps"
        return value if all(getattr(origin, key) is getattr(self, key) for key in motion) else None

    def _checked_optics(self, optics: Optics) -> Optics | None:
        if shapes := optics.wrong_shapes(len(self)):
            raise InputError(f"the arrays that describe the camera have shapes {shapes}, for {len(self)} frames")
        return replace(optics, steps=_still_at_cuts(optics.steps, self.shots)) if optics.is_needed else None

    def _is_lacking(self, name: str, *, follows: tuple[str, ...]) -> bool:
        """Whether a field was not given, or was only carried over by a `replace` of those that it `follows`."""
        if getattr(self, name) is _DERIVED:
            return True
        if self._origin is None:
            return False
        kept = {key for key in (name, *follows) if getattr(self._origin, key) is getattr(self, key)}
        return name in kept and not kept.issuperset(follows)

    def _check_shapes(self, names: Iterable[str]) -> None:
        for name in names:
            shape = tuple(getattr(self, name).shape)
            wanted = (*self.frames.shape[:1], *((3, 3) if name in ("homographies", "steps") else ()))
            if shape != wanted or not shape:
                raise InputError(f"{name} has shape {shape}, where frames calls for {wanted}")

    def __len__(self) -> int:
        return len(self.frames)

    def __repr__(self) -> str:
        shots, segments = len(self.shots.unique()), len(self.segments.unique())
        return (
            f"Alignment({len(self)} frames of {self.size[0]}x{self.size[1]}, "
            f"shots={shots}, segments={segments}, measured={int(self.measured.sum())})"
        )

    def __getitem__(self, indices: int | slice | Sequence[int] | Tensor | np.ndarray) -> "Alignment":
        """The alignment of some frames. One index gives an alignment of one frame."""
        rows = self._rows(indices)
        taken: dict[str, Any] = {name: getattr(self, name)[rows] for name in PER_FRAME}
        taken["steps"] = self._steps_through(rows, self.homographies, self.steps)
        if optics := self._optics:
            taken["_optics"] = replace(optics.at(rows), steps=self._steps_through(rows, optics.poses, optics.steps))
        selection = BackgroundMotion(taken["steps"], taken.get("_optics"), None, self.size)
        taken["_motion_field"] = self._motion.fields_through(rows.numpy(), self._shot_numbers, selection)
        if self._subject_field is not None:
            gaps = rows.diff(prepend=rows[:1]).view(-1, 1, 1, 1)  # one frame's motion stands for those skipped
            taken["_subject_field"] = (self._subject_field[rows].float() * gaps).half().nan_to_num()
        taken["_on_picture"] = None if self._on_picture is None else self._on_picture[rows]
        return replace(self, **taken)

    def between(self, i: SupportsIndex, j: SupportsIndex) -> Tensor:
        """`(3, 3)` float64, the plain homography from the pixels of row `i` to those of row `j`."""
        first, second = self._rows_of_one_segment(i, j)
        return geometry.normalise(geometry.invert(self.homographies[second]) @ self.homographies[first])

    def map_points(self, points: Any, i: SupportsIndex, j: SupportsIndex) -> Tensor:
        """Points `(..., 2)` of row `i` in the pixels of row `j`, through the lens and the shutter, as float64."""
        first, second = self._rows_of_one_segment(i, j)
        points = geometry.checked_points(points, 2)
        return self._poses([first]).transfer(points.reshape(-1, 2), self._poses([second])).reshape(points.shape)

    def carry_points(self, points: Any, i: SupportsIndex, j: SupportsIndex) -> Tensor:
        """Background points `(..., 2)` of row `i` in row `j` of the same shot, as float64.

        They go with the motion of each frame between, parallax included. Errors add up, so this is for near frames.
        """
        first, second = (self._row(index) % len(self) for index in (i, j))
        shots = self.shots[min(first, second) : max(first, second) + 1]
        if (shots != shots[0]).any():
            raise InputError(f"frames {first} and {second} lie in different shots, and nothing is carried over a cut")
        points = geometry.checked_points(points, 2)
        return self._motion.carry(np.array([first]), np.array([second]), points.reshape(1, -1, 2)).view(points.shape)

    def background_flow(self, frame: SupportsIndex, size: tuple[int, int] | None = None) -> Tensor:
        """`(2, H, W)` float32: how far the background at each pixel of the row before moves into this one, x first.

        With `size`, as `(width, height)`, it is for frames resized to that, and in their pixels. It is 0 in a shot's
        first frame.
        """
        row, (width, height) = self._row(frame) % len(self), self.size if size is None else _checked_size(size)
        if row == 0 or self.shots[row] != self.shots[row - 1]:
            return torch.zeros(2, height, width, dtype=torch.float32, device="cpu")
        scale = torch.tensor([self.size[0] / width, self.size[1] / height], dtype=torch.float64, device="cpu")
        pixels = (geometry.lattice((0.5, 0.5), (width - 0.5, height - 0.5), width, height) * scale - 0.5)[None]
        flow = (self._motion.forwards(np.array([row]), pixels) - pixels) / scale
        return flow[0].T.reshape(2, height, width).float().contiguous()

    def lens(self, frame: SupportsIndex) -> FrameLens | None:
        """The lens of this row's shot, or `None` where none was needed or seen."""
        lens = self._camera([self._row(frame)]).lens
        return FrameLens(lens) if isinstance(lens, Lens) else None

    def readout(self, frame: SupportsIndex) -> float:
        """The time from the sensor's first row to its last in this row's shot, in frame periods.

        It is negative if the sensor is read from the bottom up, and 0 where no rolling shutter was needed or seen.
        """
        row = self._row(frame)
        return self._optics.readout(row) if self._optics else 0.0

    def describe(self) -> list[Shot]:
        """What the camera did in each shot, and how much else moved."""
        return self._moves.shots

    def ground(self, landmarks: Any) -> Ground:
        """The ground plane of one segment, from four or more rows of `frame, x, y, X, Y`, in any of its frames.

        `x, y` is a point of the ground in that frame's pixels, and `X, Y` is its place in units of your choice.
        It warns of a landmark that disagrees with the rest.
        """
        ground = self._ground(checked_landmarks(landmarks))
        ground._warn([f"landmark {index}" for index in range(len(ground.residuals))])
        return ground

    @property
    def on_reference(self) -> Tensor:
        """`(T,)` bool: whether each frame is placed on the picture that `align` was given as `reference`."""
        return torch.zeros_like(self.measured) if self._on_picture is None else self._on_picture.flatten(1).any(1)

    def to_reference(self, points: Any, frame: Any) -> Tensor:
        """Points `(..., 2)` of a frame, or of one frame each, in the reference's pixels; NaN where it is not placed."""
        return self._through_picture(Ground.to_world, points, frame)

    def from_reference(self, points: Any, frame: Any) -> Tensor:
        """The inverse of `to_reference`. Both go through the lens and the shutter, and give float64."""
        return self._through_picture(Ground.from_world, points, frame)

    def to_common(self, points: Any, frames: Any) -> Tensor:
        """Points `(..., 2)` of a frame, or of one frame each, in the common coordinates of its segment, as float64."""
        return _mapped(self._at(frames), points, 2)

    def from_common(self, points: Any, frames: Any) -> Tensor:
        """The inverse of `to_common`: `(..., 2)` in the pixels of those frames."""
        return _mapped(geometry.invert(self._at(frames)), points, 2)

    def boxes_to_common(self, boxes: Any, frames: Any) -> Tensor:
        """For boxes `(..., 4)` as `x1, y1, x2, y2`: the upright box around each one's mapped corners, as float64."""
        return _mapped(self._at(frames), boxes, 4)

    def boxes_from_common(self, boxes: Any, frames: Any) -> Tensor:
        """The same the other way: `(..., 4)` in the pixels of those frames."""
        return _mapped(geometry.invert(self._at(frames)), boxes, 4)

    def save(self, path: PathLike | IO[bytes]) -> None:
        """Write a `.npz` file under exactly this name, or to a binary file object."""
        optics = dict(zip(alignment_file.OPTICS, vars(self._optics).values(), strict=True)) if self._optics else {}
        fields = {name: getattr(self, f"_{name}") for name in alignment_file.EXTRAS}
        alignment_file.save(vars(self) | vars(self._evidence) | optics | fields, path)

    @classmethod
    def load(cls, path: PathLike | IO[bytes] | bytes) -> "Alignment":
        """Read a file that `save` or the command wrote: by its path, from a binary file object, or as bytes."""
        values = alignment_file.load(path)
        width, height = values.pop("size").tolist()
        tensors: dict[str, Any] = {name: torch.from_numpy(values.pop(name)) for name in PER_FRAME if name in values}
        of_camera = [torch.from_numpy(values.pop(name)) for name in alignment_file.OPTICS if name in values]
        optics = Optics(*of_camera) if of_camera else None
        tensors |= {f"_{name}": torch.from_numpy(values.pop(name)) for name in alignment_file.EXTRAS if name in values}
        try:
            return Alignment(**tensors, size=(width, height), _evidence=Evidence(**values), _optics=optics)
        except InputError as error:
            raise InputError(f"{alignment_file.name_of(path)}: {error}") from None

    @property
    def _motion(self) -> BackgroundMotion:
        return BackgroundMotion(self.steps, self._optics, self._motion_field, self.size)

    @property
    def _moves(self) -> Moves:
        return describe_shots(self._motion, self._subject_field, self.shots.numpy(), self.times.numpy(), self.measured)

    @property
    def _shot_numbers(self) -> np.ndarray:  # [T] rising, even where a selection has come back to a shot
        return run_starts(self.shots.numpy()).cumsum()

    @property
    def _ideal_steps(self) -> Tensor:  # [T, 3, 3] what `steps` are to a pinhole, these are to `_camera`
        return self._optics.steps if self._optics else self.steps

    def _poses(self, rows: Rows) -> Poses:
        """Of rows of one segment, in the source's pixels."""
        return Poses((self._optics.poses if self._optics else self.homographies)[rows], self._camera(rows))

    def _camera(self, rows: Rows) -> Camera:
        """Of rows of one shot, in the source's pixels."""
        if self._optics is None:
            return PINHOLE
        numbers = np.arange(len(self))[rows] if isinstance(rows, slice) else np.asarray(rows)
        return self._optics.camera(numbers) if len(numbers) else PINHOLE

    def _ground(self, landmarks: np.ndarray) -> Ground:  # [N, 5], checked
        rows = self._rows(landmarks[:, 0].astype(np.int64))
        if not self.measured[rows].all():
            frame = int(self.frames[rows[~self.measured[rows]][0]])
            raise InputError(f"a landmark is in frame {frame}, which could not be aligned; mark it in another")
        first = int(rows[0])
        return calibrate(landmarks, partial(self._poses_beside, first), self.size)

    def _picture_ground(self, from_world: Tensor) -> Ground:  # [3, 3] to the picture's pixels
        """For the placed frames of any one shot."""
        matrices = self._on_picture
        if matrices is None:
            raise InputError("this alignment has no reference; give align a picture as reference=")

        def poses_at(frames: Any) -> Poses:
            return Poses(matrices[self._rows(frames)], self._camera(self._rows(frames)))

        return Ground(from_world[:0, 0], (), from_world, poses_at, 0.0)

    def _through_picture(self, mapping: Callable[[Ground, Any, Any], Tensor], points: Any, frame: Any) -> Tensor:
        ground, rows = self._picture_ground(geometry.identities()), self._rows(frame)
        points = geometry.checked_points(points, 2, np.shape(frame))
        by_row, is_placed = by_frame(points, frame), self.on_reference[rows]
        mapped = torch.full_like(by_row, torch.nan)
        for shot in self.shots[rows[is_placed]].unique():  # each has its own camera
            some = is_placed & (self.shots[rows] == shot)
            mapped[some] = mapping(ground, by_row[some], rows[some])
        return mapped.reshape(points.shape)

    def _poses_beside(self, row: int, frames: Any) -> Poses:
        """Of frames that must lie in that row's segment."""
        rows = self._rows(frames)
        for other in rows[self.segments[rows] != self.segments[row]][:1]:
            self._rows_of_one_segment(row, other)
        return self._poses(rows)

    def _rows_of_one_segment(self, i: SupportsIndex, j: SupportsIndex) -> tuple[int, int]:
        first, second = self._row(i), self._row(j)
        if self.segments[first] != self.segments[second]:
            raise InputError(f"frames {first} and {second} lie in different segments, which share no coordinates")
        return first, second

    def _steps_through(self, rows: Tensor, poses: Tensor, all_steps: Tensor) -> Tensor:  # [N], [T, 3, 3] -> [N, 3, 3]
        """From each of these rows to the next of them, forwards or backwards."""
        # A selection can leave a shot and come back to it. No steps lead across that, but the poses may.
        steps = _steps_from_poses(poses[rows], self.segments[rows])
        runs = torch.from_numpy(self._shot_numbers)[rows]
        unbroken = runs[1:] == runs[:-1]
        start, stop = rows[:-1][unbroken], rows[1:][unbroken]
        forwards = geometry.products_between(all_steps, torch.minimum(start, stop), torch.maximum(start, stop))
        steps[1:][unbroken] = torch.where((start > stop)[:, None, None], geometry.invert(forwards), forwards)
        return steps

    def _at(self, frames: Any) -> Tensor:  # [..., 3, 3]
        return self.homographies[self._rows(frames)].reshape(*np.shape(frames), 3, 3)

    def _rows(self, indices: Any) -> Tensor:  # [N] int64
        if isinstance(indices, Tensor):
            indices = indices.cpu().numpy()
        elif not isinstance(indices, slice):
            indices = np.asarray(indices) if np.size(indices) else np.zeros(0, int)
        try:
            return torch.from_numpy(np.arange(len(self))[indices].reshape(-1).copy())
        except (IndexError, TypeError, ValueError) as error:
            raise FrameIndexError(f"cannot take these from an alignment of {len(self)} frames: {error}") from None

    def _row(self, index: SupportsIndex) -> int:
        try:
            row = operator.index(index)
        except TypeError:
            raise InputTypeError(f"a frame is given by a whole number, not {index!r}") from None
        if not -len(self) <= row < len(self):
            raise FrameIndexError(f"no frame {row} in an alignment of {len(self)} frames")
        return row


class _ArrayPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return (torch.from_numpy, (value.numpy(force=True),)) if isinstance(value, Tensor) else NotImplemented


def _by_value(alignment: Alignment) -> tuple[Any, ...]:
    """Between processes, torch would give each small tensor shared memory and a file descriptor of its own."""
    buffer = io.BytesIO()
    _ArrayPickler(buffer).dump(alignment)
    return pickle.loads, (buffer.getvalue(),)


# A DataLoader's batch holds a list of them, as `Compensate` takes it.
default_collate_fn_map[Alignment] = lambda batch, **_: list(batch)
ForkingPickler.register(Alignment, _by_value)


def _starts(labels: Tensor) -> Tensor:  # [T] -> [T] bool
    return torch.from_numpy(run_starts(torch.as_tensor(labels, device="cpu").numpy()))


def _steps_from_poses(poses: Tensor, segments: Tensor) -> Tensor:  # [T, 3, 3] and [T] -> [T, 3, 3]
    """Exactly the identity where the pose stays the same, or a segment starts."""
    poses = torch.as_tensor(poses, dtype=torch.float64, device="cpu")
    before = poses.roll(1, 0)
    is_still = _starts(segments) | (poses == before).flatten(1).all(1)
    steps = geometry.normalise(geometry.invert(poses) @ before)
    return torch.where(is_still[:, None, None], geometry.identities(), steps)


def _still_at_cuts(steps: Tensor, shots: Tensor) -> Tensor:  # [T, 3, 3] and [T] -> [T, 3, 3]
    steps = torch.as_tensor(steps, dtype=torch.float64, device="cpu")
    return torch.where(_starts(shots)[:, None, None], geometry.identities(), steps)


def _checked_size(size: Any) -> tuple[int, int]:
    try:
        width, height = map(operator.index, size)
    except (TypeError, ValueError):
        raise InputTypeError(f"size must be a width and a height in whole pixels, not {size!r}") from None
    if min(width, height) < 1:
        raise InputError(f"size must be at least (1, 1), not {size!r}")
    return width, height


def _mapped(poses: Tensor, values: Any, width: int) -> Tensor:
    """Map points or boxes, by their `width`; the leading axes of `poses` pair with theirs."""
    leading = poses.shape[:-2]
    values = geometry.checked_points(values, width, leading)
    poses = poses.reshape(*leading, *[1] * (values.ndim - 1 - len(leading)), 3, 3)
    if width == 4:
        return geometry.map_boxes(partial(geometry.project_through, poses), values)
    return geometry.project_through(poses, values[..., None, :])[..., 0, :]
