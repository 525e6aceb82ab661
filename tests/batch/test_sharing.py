"""Runs that share a manifest, and inputs that are descriptors."""

import json
import os
import shutil
import subprocess
import sys
import threading

import pytest

from trgmc_gpu import preprocess
from trgmc_gpu.batch import folders as manifest


def test_a_line_is_not_lost_while_another_run_rewrites_the_manifest(tmp_path, monkeypatch):
    shard, other, write_text = manifest.Manifest(str(tmp_path)), manifest.Manifest(str(tmp_path)), manifest.write_text
    shard.append([{"input": "a"}] * 2)
    appending = threading.Thread(target=shard.append, args=([{"input": "b"}],))

    def append_meanwhile(path, text):
        appending.start()
        appending.join(0.3)
        write_text(path, text)

    monkeypatch.setattr(manifest, "write_text", append_meanwhile)
    other.compact()
    appending.join()
    assert shard.path.read_text().splitlines() == ['{"input": "a"}', '{"input": "b"}']
    assert os.listdir(tmp_path) == ["manifest.jsonl"]


def test_a_run_that_was_killed_while_writing_the_manifest_holds_nobody_up(tmp_path):
    script = f"import os, {manifest.__name__} as m\nwith m.Manifest({str(tmp_path)!r})._locked(): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert os.listdir(tmp_path)
    (record,) = preprocess("missing.mp4", tmp_path)
    assert json.loads((tmp_path / "manifest.jsonl").read_text()) == record


@pytest.mark.parametrize("linked", [False, True])
def test_a_descriptor_is_read_in_the_calling_process(clip_file, tmp_path, linked):
    with open(shutil.copy(clip_file, tmp_path), "rb") as file:
        source = f"/dev/fd/{file.fileno()}"
        if linked:
            os.symlink(source, tmp_path / "link.mp4")
        (record,) = preprocess(tmp_path / "link.mp4" if linked else source, tmp_path / "out", device="cpu")
    assert (record["status"], record["frames"]) == ("done", 24)
    assert json.loads((tmp_path / "out/manifest.jsonl").read_text()) == record
