"""Shards in a real S3 server, which runs where there is only loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import encode, filmed, read_tar, write_tar
from trgmc_gpu import Alignment

SERVER = Path(__file__).parents[2] / ".venv-s3/bin/minio"
PORT, USER, PASSWORD = 9123, "tester", "only-for-this-test"


@pytest.fixture
def store(tmp_path, monkeypatch):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.fail("an S3 client may probe cloud metadata addresses: run this through `make test-integrations`")
    import s3fs

    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {"ACCESS_KEY_ID": USER, "SECRET_ACCESS_KEY": PASSWORD, "ENDPOINT_URL": f"http://127.0.0.1:{PORT}"}
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    own = {"ROOT_USER": USER, "ROOT_PASSWORD": PASSWORD, "UPDATE": "off", "BROWSER": "off"}
    environment = os.environ | {f"MINIO_{name}": value for name, value in own.items()} | {"HOME": str(tmp_path)}
    command = [SERVER, "server", "--quiet", "--address", f"127.0.0.1:{PORT}", tmp_path / "disk"]
    with subprocess.Popen(command, env=environment) as server:
        try:
            store, deadline = s3fs.S3FileSystem(use_listings_cache=False), time.monotonic() + 60
            while not has_bucket(store):
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            yield store
        finally:
            server.kill()


def has_bucket(store):
    from botocore.exceptions import BotoCoreError

    try:
        store.mkdir("data")
    except (OSError, BotoCoreError):
        return False
    return True


def trgmc(*arguments, **environment):
    command = [sys.executable, "-m", "trgmc_gpu", "--workers", "1", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_shards_are_read_from_and_written_to_s3(store, tmp_path):
    video = encode(tmp_path / "a.mp4", filmed()[1][:6]).read_bytes()
    for number in range(2):
        store.put(str(write_tar(tmp_path / "a.tar", {f"{number}.mp4": video})), f"data/in/{number:02d}.tar")
    store.pipe("data/in/02.tar", (tmp_path / "a.tar").read_bytes()[:2000])

    first = trgmc("-o", "s3://data/out", "s3://data/in/{00..03}.tar")
    assert "2 clips aligned, 0 already done, 2 failed" in first.stdout, first.stderr
    assert "02.tar: not a tar file, or damaged" in first.stderr and "03.tar: no such file" in first.stderr
    written = [os.path.basename(name) for name in store.find("data/out") if not name.endswith(".json")]
    assert written == ["00.tar", "01.tar", "manifest.jsonl"]
    members = read_tar(store.cat("data/out/01.tar"))
    assert members["1.mp4"] == video and len(Alignment.load(members["1.alignment.npz"])) == 6

    store.put(str(tmp_path / "a.tar"), "data/in/02.tar")
    assert "1 clip aligned, 2 already done, 0 failed" in trgmc("-o", "s3://data/out/", "s3://data/in/").stdout
    assert "0 clips aligned, 1 already done" in trgmc("-o", "s3://data/out", "s3://data/in/*1.tar").stdout
    records = list(map(json.loads, store.cat("data/out/manifest.jsonl").splitlines()))
    assert [(record["member"], record["status"]) for record in records] == [(f"{n}.mp4", "done") for n in "011"]

    assert trgmc("-o", tmp_path / "local", "s3://data/in/01.tar").returncode == 0
    assert (tmp_path / "local/01.tar").read_bytes() == store.cat("data/out/01.tar")
    refused = trgmc("-o", tmp_path / "local", "s3://data/in/00.tar", AWS_SECRET_ACCESS_KEY="wrong")
    assert refused.returncode == 1 and "s3://data/in/00.tar: " in refused.stderr and "Traceback" not in refused.stderr
