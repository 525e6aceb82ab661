"""WebDataset shards, in and out. This process streams each one, and the workers get its videos as bytes.

Beside `OUT/NAME.tar` lies its stamp, `OUT/.NAME.tar.json`, which names the input and holds each video's record.
"""

import io
import json
import os
import re
import tarfile
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, Any, NamedTuple

from ..errors import InputError, MissingFileError, TrgmcError
from ..media.names import VIDEO_SUFFIXES, has_suffix, is_shard
from . import stores
from .job import OUTPUTS, Job, Record, Settings, new_record
from .pool import Pool

_CHUNK_BYTES = 128 << 20  # of members that are held at once; the workers wait for the last video of each chunk
_SAMPLE = re.compile(r"((?:.*/)?[^./]+)\.([^/]*)", re.DOTALL)  # a member's key and its field, as WebDataset splits them
_FIELD = OUTPUTS["alignment"].file
_MAX_LABEL_BYTES = 1000  # a longer `.cls` member is no class's name


class _ShardError(InputError):
    """A fault of one shard, which does not stop the others."""


class _Member(NamedTuple):
    header: tarfile.TarInfo
    data: bytes
    key: str
    field: str
    sample: int  # counts the runs of one key, since a key may come again


class _CheckedHeader(tarfile.TarInfo):
    """tarfile takes a damaged or missing header for the end of the archive, which would lose samples in silence."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        follows_end = vars(archive).pop("has_ended", False)
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            kind = type(error).__name__
            vars(archive)["has_ended"] = kind == "EOFHeaderError"  # another archive may follow, as `cat` joins them
            if kind == "EOFHeaderError" or (follows_end and kind == "EmptyHeaderError"):
                raise
            raise tarfile.ReadError(str(error)) from None


def run_jobs(pool: Pool, jobs: list[Job], settings: Settings) -> Iterator[Record]:
    """Yield a record for each clip, and for each video of a shard once that shard is whole."""
    yield from pool.run([job for job in jobs if not is_shard(job.input)])
    for job in (job for job in jobs if is_shard(job.input)):
        try:
            yield from _rewrite(pool, job, settings)
        except _ShardError as error:
            yield new_record(job, "failed", str(error))


def finished_records(job: Job, settings: Settings) -> list[Record] | None:
    """Return the records of a shard that an earlier run has finished."""
    stamp = _read_stamp(_stamp_path(job.output))
    is_current = not settings.overwrite and stamp.get("records") and stamp.get("settings") == settings.digest
    if not is_current or stores.size_of(job.output) != stamp.get("size") or not _is_same_input(job, stamp):
        return None
    return [record | _place_of(job, record["member"]) for record in stamp["records"]]


def write_manifest(out: str, records: list[Record]) -> None:
    """Write the manifest of an object store. Nothing can be appended there, so it is gathered from all stamps."""
    stamps = map(_read_stamp, stores.matching(f"{out}/**/.*.json"))
    latest = {record["input"]: record for stamp in stamps for record in stamp.get("records") or ()}
    latest |= {record["input"]: record for record in records}
    with stores.writing_whole(f"{out}/manifest.jsonl") as file:
        file.writelines(json.dumps(record).encode() + b"\n" for record in latest.values())


def _rewrite(pool: Pool, job: Job, settings: Settings) -> list[Record]:
    stamp = _claim(job, settings)
    records: list[Record] = []
    samples: list[int] = []  # of each record
    labels: dict[int, str] = {}
    mode: Any = "w|gz" if job.output.endswith("gz") else "w|"
    with (
        stores.writing_whole(job.output) as file,
        tarfile.open(None, mode, file) as out,
        closing(_chunks(job)) as chunks,
    ):
        for chunk in chunks:
            videos = {str(number): each for number, each in enumerate(chunk) if _is_video(each)}
            jobs = [Job(key, "", f"{job.shown}#{each.header.name}", data=each.data) for key, each in videos.items()]
            results = {record["input"]: record for record in pool.run(jobs)}
            for number, member in enumerate(chunk):
                out.addfile(member.header, io.BytesIO(member.data))
                if member.field == "cls" and len(member.data) < _MAX_LABEL_BYTES:
                    labels[member.sample] = member.data.decode("utf-8-sig", "replace").strip()
                if record := results.get(str(number)):
                    is_first = member.sample not in samples[-1:]
                    if alignment := record.pop("alignment", None):
                        _add(out, f"{member.key if is_first else member.header.name}.{_FIELD}", alignment, member)
                    records.append(record | _place_of(job, member.header.name))
                    samples.append(member.sample)
            chunk.clear()
        if not records:
            raise _ShardError(f"{job.shown}: holds no video")
    records = [record | {"label": labels.get(sample)} for record, sample in zip(records, samples, strict=True)]
    _write_stamp(job, stamp | {"size": stores.size_of(job.output), "records": records})
    return records


def _add(out: tarfile.TarFile, name: str, data: bytes, beside: _Member) -> None:
    header = tarfile.TarInfo(name)
    header.size, header.mtime = len(data), beside.header.mtime
    out.addfile(header, io.BytesIO(data))


def _chunks(job: Job) -> Generator[list[_Member]]:
    chunk, held = [], 0
    try:
        with stores.reading(job.input) as file:
            for member in _members(file, job.shown):
                chunk.append(member)
                held += len(member.data) + tarfile.BLOCKSIZE
                if held > _CHUNK_BYTES:
                    yield chunk
                    chunk, held = [], 0
    except TrgmcError as error:
        raise _ShardError(str(error)) from None
    yield chunk


def _members(file: IO[bytes], name: str) -> Iterator[_Member]:
    """Yield them in order, but for the alignments of an earlier run."""
    last_key, sample = "", 0
    try:
        with tarfile.open(None, "r|*", file, tarinfo=_CheckedHeader, ignore_zeros=True) as archive:
            for header in archive:
                stream = archive.extractfile(header) if header.isfile() else None
                named = _SAMPLE.fullmatch(header.name)
                key, field = named.groups() if named and stream else ("", "")
                if key and key != last_key:
                    last_key, sample = key, sample + 1
                if not f".{field}".endswith(f".{_FIELD}"):
                    yield _Member(header, stream.read() if stream else b"", key, field, sample)
    except (tarfile.TarError, EOFError) as error:
        raise InputError(f"{name}: not a tar file, or damaged or cut short ({error})") from None


def _is_video(member: _Member) -> bool:
    return has_suffix(f"_.{member.field}", VIDEO_SUFFIXES)


def _place_of(job: Job, member: str) -> Record:
    return {"input": f"{job.input}#{member}", "output": job.output, "shard": job.input, "member": member}


def _claim(job: Job, settings: Settings) -> Record:
    """Stamp the output as this shard's, and as unfinished. What another input has written is left alone."""
    try:
        if stores.size_of(job.input) is None:
            raise MissingFileError(f"{job.shown}: no such file")
        content = stores.content(job.input)
    except TrgmcError as error:
        raise _ShardError(str(error)) from None
    if job.input == job.output or os.path.realpath(job.input) == os.path.realpath(job.output):
        raise _ShardError(f"{job.shown}: would replace itself; choose another output folder")
    old = _read_stamp(_stamp_path(job.output))
    is_ours = settings.overwrite or old.get("input") == job.input or _is_same_input(job, old)
    if not is_ours and stores.size_of(job.output) is not None:
        cause = f"{job.output} was not written from it; choose another output folder, or overwrite"
        raise _ShardError(f"{job.shown}: {cause}")
    stamp = {"input": job.input, "content": content, "settings": settings.digest}
    _write_stamp(job, stamp)
    return stamp


def _is_same_input(job: Job, stamp: Record) -> bool:
    return "content" in stamp and stores.holds(job.input, stamp["content"])


def _stamp_path(output: str) -> str:
    name = os.path.basename(output)
    return f"{output.removesuffix(name)}.{name}.json"


def _read_stamp(path: str) -> Record:
    """Return an empty one if it is missing or damaged."""
    try:
        with stores.reading(path) as file:
            text = file.read()
        stamp = json.loads(text)
        return stamp if all({"member", "status"} <= record.keys() for record in stamp.get("records", ())) else {}
    except (MissingFileError, ValueError, AttributeError, TypeError):
        return {}


def _write_stamp(job: Job, stamp: Record) -> None:
    with stores.writing_whole(_stamp_path(job.output)) as file:
        file.write(json.dumps(stamp).encode())
