"""What a run keeps on disk: each clip's folder with its record, and the manifest of all clips.

A folder has a *stamp*, a JSON file that names the input, the settings and the finished outputs.
"""

import hashlib
import json
import os
import time
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..errors import TrgmcWarning
from ..media.names import NUMBERED_IMAGE
from ..runtime.files import partial_beside, remove, write_text, writing
from .content import is_unchanged
from .job import OUTPUTS, Job, Options, Record, Settings, upgraded

STAMP = ".trgmc.json"
Stamp = dict[str, Any]
_RIVAL_SECONDS = 0.05  # between looks for a rival's stamp, which NFS may show late

_PNG_END = b"IEND\xaeB`\x82"

_LEASE_SECONDS = 60.0  # that a run which was killed on another machine holds the others up; a live one renews its lease


@dataclass(frozen=True)
class Written:
    """What a stamp knows of one output."""

    options: Options = field(default_factory=dict)  # that it was drawn with
    remarks: list[str] = field(default_factory=list)  # what is poor about it
    notes: list[str] = field(default_factory=list)  # what else the summary says of it
    size: int = 0  # bytes, of all its files
    count: int = 0  # of its files


Drawn = dict[str, Written]  # by kind of output
_TABLES = [each.name for each in fields(Written)]  # a stamp has one for each, by kind; older stamps lack some


def read_stamp(folder: str) -> Stamp | None:
    try:
        with open(folder + os.sep + STAMP, "rb", buffering=0) as file:
            stamp = json.loads(file.read())
        is_sound = (
            isinstance(stamp["outputs"], list)
            and all(isinstance(name, str) for name in (stamp["input"], *stamp["outputs"]))
            and all(isinstance(stamp.get(table, {}), dict) for table in _TABLES)
        )
        return stamp if is_sound else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_stamp(job: Job, content: str, settings: Settings, outputs: Drawn, record: Record | None) -> None:
    """`content` is the input's, from before it was read."""
    write_text(os.path.join(job.output, STAMP), _stamp_text(job, content, settings, outputs, record))


def update_record(record: Record) -> None:
    """Of a finished clip, whose warnings are known only once it has been stamped."""
    if stamp := read_stamp(record["output"]):
        write_text(os.path.join(record["output"], STAMP), json.dumps(stamp | {"record": record}))


def choose_folder(job: Job, taken: set[str]) -> tuple[Job, Stamp | None]:
    """The job with a folder that is its own or vacant, and that folder's stamp. Nothing is written.

    `taken` holds the folders given out so far.
    """
    stamp = read_stamp(job.output)
    is_taken = job.output.casefold() in taken
    if not is_taken and (_owns(job, stamp) if stamp else _is_vacant(job)):
        taken.add(job.output.casefold())
        return job, stamp
    suffix = hashlib.sha256(os.fsencode(job.input)).hexdigest()[:8]
    moved, its_stamp = choose_folder(job._replace(output=f"{job.output}-{suffix}"), taken)
    if not is_taken and stamp is None and its_stamp is None and job.output != job.input:
        cause = f"{job.output} has no readable {STAMP} to say whose results it holds, so it is left as it is"
        warnings.warn(f"{job.shown}: {cause}, and the results go to {moved.output}", TrgmcWarning, stacklevel=1)
    return moved, its_stamp


def claim(job: Job, content: str, settings: Settings) -> tuple[Job, Stamp | None]:
    """`choose_folder`, and stamp a vacant one. Of several processes that want it, only one can."""
    while True:
        chosen, stamp = choose_folder(job, set())
        if stamp is not None:
            return chosen, stamp
        if _create(Path(chosen.output, STAMP), _stamp_text(chosen, content, settings, {}, None)):
            return chosen, None
        time.sleep(_RIVAL_SECONDS)


def current_outputs(job: Job, stamp: Stamp | None, settings: Settings, *, warn: bool = False) -> Drawn:
    """The outputs that need not be made again. One that this run does not ask for may have any options."""
    if stamp is None or settings.overwrite:
        return {}
    if stamp.get("settings") != settings.digest or not is_unchanged(job.input, stamp.get("content")):
        return {}
    current = {}
    for kind in filter(OUTPUTS.__contains__, stamp["outputs"]):
        written = _written(stamp, kind)
        path = job.file(kind, written.options)
        if not os.path.exists(path) or (kind in settings.write and written.options != settings.options_of(kind)):
            continue
        frames = (upgraded(stamp.get("record")) or {}).get("frames", 0)  # older stamps have no count of their own
        if _is_whole(job.files(kind, written.options), written.size, written.count or frames * os.path.isdir(path)):
            current[kind] = written
        elif warn and kind in settings.write:
            message = f"{os.path.basename(path)} was damaged, empty or cut short, and is made again"
            warnings.warn(f"{job.shown}: {message}", TrgmcWarning, stacklevel=1)
    return current


def _written(stamp: Stamp, kind: str) -> Written:
    return Written(**{name: stamp[name][kind] for name in _TABLES if kind in stamp.get(name, ())})


def _stamp_text(job: Job, content: str, settings: Settings, outputs: Drawn, record: Record | None) -> str:
    stamp = {"input": job.input, "content": content, "settings": settings.digest, "outputs": list(outputs)}
    tables = {
        name: {kind: value for kind, each in outputs.items() if (value := getattr(each, name))} for name in _TABLES
    }
    return json.dumps(stamp | {"record": record} | tables)


def _create(path: Path, text: str) -> bool:
    """Write a file unless it exists. A link is atomic on NFS too, and shows the file only when it is whole."""
    temporary = partial_beside(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_text(text, encoding="utf-8")
            try:
                os.link(temporary, path)
            except OSError:  # it exists, or the file system has no hard links
                path.touch(exist_ok=False)
                os.replace(temporary, path)
        except FileExistsError:
            return False
        finally:
            remove(temporary)
    return True


def _owns(job: Job, stamp: Stamp) -> bool:
    owner = stamp["input"]
    if owner == job.input:
        return True
    if os.path.exists(owner):
        return os.path.realpath(owner) == os.path.realpath(job.input)
    return is_unchanged(job.input, stamp.get("content"))  # the dataset has moved


def _is_vacant(job: Job) -> bool:
    """Without a stamp, a folder is ours only if nothing in it would be overwritten."""
    if not os.path.lexists(job.output):
        return True
    if os.path.lexists(os.path.join(job.output, STAMP)):  # a claim that is under way, or a stamp beyond reading
        return False
    holds_ours = any(map(os.path.lexists, job.possible_files()))
    return os.path.isdir(job.output) and job.output != job.input and not holds_ours


def size_and_count(paths: list[Path]) -> tuple[int, int]:
    files = _files(paths)
    return sum(path.stat().st_size for path in files), len(files)


def _is_whole(paths: list[Path], written_bytes: int, written_count: int) -> bool:
    """`written_bytes` is 0 for an output that was empty, or whose stamp is too old to say.

    An alignment or a picture that the user has edited may be smaller, so those are judged by their own structure.
    """
    if paths[0].suffix == ".npz":
        return _is_whole_archive(paths[0])
    size, count = size_and_count(paths)
    if count < written_count:
        return False
    if size >= written_bytes > 0:
        return True
    if count and all(path.suffix == ".png" for path in _files(paths)):
        return all(map(_is_whole_png, _files(paths)))
    return not written_bytes and (size > 0 or paths[0].suffix == ".txt")  # there may have been no boxes


def _files(paths: list[Path]) -> list[Path]:
    if paths[0].is_dir():  # the user's own files there do not count
        paths = [path for path in paths[0].iterdir() if NUMBERED_IMAGE.fullmatch(path.name)]
    return [path for path in paths if path.is_file()]


def _is_whole_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "homographies.npy"} <= set(archive.namelist()) and not archive.testzip()
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False


def _is_whole_png(path: Path) -> bool:
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - len(_PNG_END)))
        return file.read() == _PNG_END


class Manifest:
    def __init__(self, out: str) -> None:
        self.path = Path(out, "manifest.jsonl")

    def read(self, *, warn: bool = False) -> dict[str, Record]:
        """The latest record of each clip, by its input. A line that a kill tore is passed over."""
        latest, _, damaged = self._latest()
        if warn and damaged:
            cause = f"line {damaged[0]} is no record, so its clip may be missing; preprocess again to mend it"
            warnings.warn(f"{self.path}: {cause}", TrgmcWarning, stacklevel=1)
        return {clip: record for clip, (record, _) in latest.items()}

    def append(self, records: Iterable[Record]) -> None:
        text = "".join(json.dumps(record) + "\n" for record in records).encode()
        with self._locked(), open(self.path, "a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                text = text if file.read(1) == b"\n" else b"\n" + text
            file.write(text)

    def compact(self) -> None:
        """Leave one line per clip."""
        with self._locked():
            latest, lines, _ = self._latest()
            if lines != len(latest):
                write_text(self.path, "".join(line + "\n" for _, line in latest.values()))

    def _latest(self) -> tuple[dict[str, tuple[Record, str]], int, list[int]]:
        """Each clip's record and its text; how many lines there are; and the numbers of those that are damaged."""
        latest: dict[str, tuple[Record, str]] = {}
        lines, damaged = 0, []
        with suppress(FileNotFoundError), open(self.path, encoding="utf-8-sig", errors="replace") as file:
            for line in file:
                lines += 1
                try:
                    record = json.loads(line)
                    latest[record["input"]] = record, line.rstrip("\n")
                    latest.pop(record.get("shard"), None)  # which had failed as a whole
                except (ValueError, KeyError, TypeError):
                    damaged += [lines] if line.strip() else []
        return latest, lines, damaged

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Take turns through a marker file. `flock` does not reach other machines on every shared file system."""
        from filelock import SoftFileLease

        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with SoftFileLease(self.path.with_name(".manifest.lease"), lease_duration=_LEASE_SECONDS):
                yield
