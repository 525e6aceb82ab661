"""WebDataset shards, and the bytes and file objects that they hold."""

import io
import json
import os
import signal
import subprocess
import sys
import tarfile
import time

import pytest
import torch

from tests.batch.test_dataset import pan
from tests.support import encode, read_tar, write_tar
from trgmc_gpu import Alignment, ClipDataset, TrgmcError, align, preprocess, render
from trgmc_gpu.cli import main


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("video") / "a.mp4", pan(0, 8))


def test_bytes_and_file_objects_serve_as_files_do(video, tmp_path):
    expected, packed = align(video), io.BytesIO()
    with open(video, "rb") as file:
        for source in (video.read_bytes(), io.BytesIO(video.read_bytes()), file, file):
            assert torch.equal(align(source).homographies, expected.homographies)
        assert len(list(render.stabilize(file, expected))) == 8
    expected.save(packed)
    expected.save(tmp_path / "a.npz")
    assert packed.getvalue() == (tmp_path / "a.npz").read_bytes()
    assert all(torch.equal(Alignment.load(each).steps, expected.steps) for each in (packed, packed.getvalue()))


@pytest.mark.parametrize("call", [align, Alignment.load])
@pytest.mark.parametrize(
    ("source", "message"),
    [(b"", "the bytes: "), (b"no\0video", "the bytes: not a"), (io.StringIO("a"), "the file object: .* binary")],
)
def test_wrong_data_is_named(call, source, message):
    with pytest.raises(TrgmcError, match=message):
        call(source)


def test_a_shard_gets_all_its_members_and_an_alignment_beside_each_video(video, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("trgmc_gpu.batch.shards._CHUNK_BYTES", 3 * video.stat().st_size)
    data, out = video.read_bytes(), tmp_path / "out"
    members = {"a.cls": b"3", "a.mp4": data, "bad.mp4": b"no", "bad.cls": b"1", "../../up.mp4": data}
    members |= {"v1.0/two.left.mp4": data, "v1.0/two.right.mp4": data, "README": b"text"}
    whole = write_tar(tmp_path / "in/0.tar", members).read_bytes()
    write_tar(tmp_path / "in/more/1.tgz", {"b.mp4": data, "b.alignment.npz": b"stale"})
    (tmp_path / "in/2.tar").write_bytes(whole[: whole.index(b"bad.cls")])
    command = ["--workers", "1", "-o", str(out), str(tmp_path / "in")]
    assert main(command) == 1
    said = capsys.readouterr()
    assert "0.tar#bad.mp4: not a video" in said.err and "2.tar: not a tar file, or damaged or cut short" in said.err

    written = read_tar((out / "0.tar").read_bytes())
    assert list(written) == [
        *("a.cls", "a.mp4", "a.alignment.npz", "bad.mp4", "bad.cls", "../../up.mp4", "../../up.alignment.npz"),
        *("v1.0/two.left.mp4", "v1.0/two.alignment.npz", "v1.0/two.right.mp4", "v1.0/two.right.mp4.alignment.npz"),
        "README",
    ]
    assert members.items() <= written.items()
    assert read_tar((out / "more/1.tgz").read_bytes()) == {"b.mp4": data, "b.alignment.npz": written["a.alignment.npz"]}
    torch.testing.assert_close(Alignment.load(written["a.alignment.npz"]).steps, align(video, device="cpu").steps)
    assert sorted(path.name for path in out.glob("[!.]*")) == ["0.tar", "manifest.jsonl", "more"]
    records = [json.loads(line) for line in (out / "manifest.jsonl").read_text().splitlines()]
    assert [(each["status"], each["label"]) for each in records[:2]] == [("done", "3"), ("failed", "1")]

    (tmp_path / "in/2.tar").unlink()
    (tmp_path / "in").rename(tmp_path / "moved")
    monkeypatch.setattr("trgmc_gpu.batch.preprocessing.Pool", None)
    assert main([*command[:-1], str(tmp_path / "moved")]) == 1
    assert "0 clips aligned, 5 already done, 1 failed" in capsys.readouterr().out
    with pytest.raises(TrgmcError, match="holds shards"):
        ClipDataset(out)


def test_no_other_file_is_replaced(video, tmp_path):
    first, second = (write_tar(tmp_path / name / "0.tar", {f"{name}.mp4": video.read_bytes()}) for name in "ab")
    before = second.read_bytes()
    causes = [preprocess(shard, tmp_path / "b")[0]["cause"] for shard in (first, second)]
    assert "was not written from it" in causes[0] and "would replace itself" in causes[1]
    assert second.read_bytes() == before
    with pytest.raises(TrgmcError, match="another shard has the same name"):
        preprocess([first, second], tmp_path / "out")
    with pytest.raises(TrgmcError, match="only the alignment"):
        preprocess(first, tmp_path / "out", write="masks")


@pytest.mark.slow
def test_a_run_that_is_killed_three_times_ends_with_the_same_shards(video, tmp_path):
    for number in range(6):
        write_tar(tmp_path / f"in/{number}.tar", {f"{number}_{n}.mp4": video.read_bytes() for n in range(12)})
    preprocess(tmp_path / "in/{0..5}.tar", tmp_path / "clean")
    out = tmp_path / "out"
    command = [sys.executable, "-m", "trgmc_gpu", "-q", "--workers", "1", "-o", out, tmp_path / "in"]
    for number in range(1, 4):
        with subprocess.Popen(command) as run:
            while run.poll() is None and not ((out / f".{number}.tar.json").exists() and any(out.glob(".partial-*"))):
                time.sleep(0.005)
            run.kill()
        assert run.returncode == -signal.SIGKILL
        assert all(path.read_bytes() == (tmp_path / "clean" / path.name).read_bytes() for path in out.glob("*.tar"))
    subprocess.run(command, check=True)
    assert sorted(os.listdir(out)) == sorted(os.listdir(tmp_path / "clean"))
    assert all(path.read_bytes() == (tmp_path / "clean" / path.name).read_bytes() for path in out.glob("*.tar"))
    assert len((out / "manifest.jsonl").read_text().splitlines()) == 72


@pytest.mark.slow
def test_shards_that_were_joined_keep_every_sample(video, tmp_path):
    parts = ({f"{key}.mp4": video.read_bytes(), f"{key}.cls": b"%d" % label} for label, key in enumerate("xyx"))
    (tmp_path / "all.tar").write_bytes(b"".join(write_tar(tmp_path / "part.tar", each).read_bytes() for each in parts))
    assert [record["label"] for record in preprocess(tmp_path / "all.tar", tmp_path / "out")] == ["0", "1", "2"]
    with tarfile.open(tmp_path / "out/all.tar", "r|") as archive:
        lengths = [len(Alignment.load(archive.extractfile(each))) for each in archive if each.name == "x.alignment.npz"]
    assert lengths == [8, 8]
