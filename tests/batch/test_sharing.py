"""Runs that share a manifest, and inputs that are descriptors."""

import errno
import fcntl
import json
import os
import shutil
import threading
import warnings

import pytest

from trgmc_gpu import TrgmcWarning, preprocess
from trgmc_gpu.batch import manifest


def refuse(code):
    def call(*arguments):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.parametrize("others_can_lock", [False, True])
def test_a_manifest_without_locks_loses_no_line(tmp_path, monkeypatch, others_can_lock):
    shard, other = manifest.Manifest(str(tmp_path)), manifest.Manifest(str(tmp_path))
    flock, write_text = fcntl.flock, manifest.write_text
    monkeypatch.setattr(fcntl, "flock", refuse(errno.ENOLCK))
    with pytest.warns(TrgmcWarning, match="manifest.lock: cannot be locked: No locks available") as caught:
        shard.append([{"input": "a"}])
        shard.append([{"input": "a"}])
    assert len(caught) == 1
    appending = threading.Thread(target=shard.append, args=([{"input": "b"}],))

    def append_meanwhile(path, text):
        monkeypatch.setattr(fcntl, "flock", refuse(errno.ENOLCK))
        appending.start()
        appending.join(0.3)
        write_text(path, text)

    monkeypatch.setattr(manifest, "write_text", append_meanwhile)
    if others_can_lock:
        monkeypatch.setattr(fcntl, "flock", flock)
    with warnings.catch_warnings(action="ignore"):
        other.compact()
    appending.join()
    assert shard.path.read_text().splitlines() == ['{"input": "a"}', '{"input": "b"}']
    assert not os.listdir(tmp_path / ".manifest.turns")


def test_the_turn_of_a_killed_run_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr("trgmc_gpu.batch.manifest._ABANDONED_SECONDS", 0.1)
    (tmp_path / ".manifest.turns/held").mkdir(parents=True)
    (tmp_path / ".manifest.turns/held/dead").touch()
    with pytest.warns(TrgmcWarning, match="a run that was killed"):
        manifest.Manifest(str(tmp_path)).append([{"input": "a"}])
    assert list(manifest.Manifest(str(tmp_path)).read()) == ["a"]


@pytest.mark.parametrize("linked", [False, True])
def test_a_descriptor_is_read_in_the_calling_process(clip_file, tmp_path, linked):
    with open(shutil.copy(clip_file, tmp_path), "rb") as file:
        source = f"/dev/fd/{file.fileno()}"
        if linked:
            os.symlink(source, tmp_path / "link.mp4")
        (record,) = preprocess(tmp_path / "link.mp4" if linked else source, tmp_path / "out", device="cpu")
    assert (record["status"], record["frames"]) == ("done", 24)
    assert json.loads((tmp_path / "out/manifest.jsonl").read_text()) == record
