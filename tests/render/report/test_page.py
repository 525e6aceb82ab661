import json
import os
import re
import shutil
import subprocess

import pytest

from trgmc_gpu.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync".split()
# The report allows no script of its own, so a frame as narrow as a phone holds it, and this page looks in.
PROBE = """<iframe style="width:360px;border:0" src="report.html" onload="const d = this.contentDocument;
document.body.textContent = JSON.stringify({title: d.querySelector('h1').textContent, text: d.body.innerText,
  overflow: d.documentElement.scrollWidth - d.documentElement.clientWidth, charts: d.querySelectorAll('svg').length,
  images: [...d.images].map(image => image.naturalWidth > 0)})"></iframe>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_report_reads_on_a_phone_and_shows_names_as_text(clip_file, tmp_path):
    name = "<img src=x onerror=alert(1)>$facts" + "_long" * 12
    shutil.copy(clip_file, tmp_path / f"{name}.mp4")
    assert main(["-q", "--write", "report", "-o", str(tmp_path), str(tmp_path / f"{name}.mp4")]) == 0
    page = shutil.copy(tmp_path / name / "report.html", tmp_path)
    with open(page, encoding="utf-8") as file:
        assert not re.search(r'(src|href)="(?!data:)|<script', file.read())
    (tmp_path / "probe.html").write_text(PROBE)
    flags = [
        *FLAGS,
        "--disable-component-update",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path}/profile",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search(r"{.*}", dom)[0].replace("&lt;", "<").replace("&gt;", ">"))
    assert seen["title"] == f"{name}.mp4" and "It worked." in seen["text"]
    assert (seen["overflow"], seen["charts"], seen["images"]) == (0, 4, [True] * 5)
