import pytest
from PIL import Image

from trgmc_gpu import Config, TrgmcError
from trgmc_gpu.trackers.mot import read_tracks
from trgmc_gpu.video.sources import open_clip


@pytest.mark.parametrize(
    "data",
    [
        '# réglages\nmodel = "affine" # é\npoints = 128'.encode("cp1252"),
        b'```toml\nmodel = "affine"\npoints = 128\n```\n',
        'model =\u00a0\u201cAffine\u201d\npoints = "128"'.encode(),
    ],
)
def test_settings_as_people_save_them(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data)
    assert Config.load(tmp_path / "a.toml") == Config(model="affine", points=128)


@pytest.mark.parametrize(
    "text",
    [
        "```\n1,1,1101,11.5,5,5,-1\n```",
        "numéro;id\n1;1;1.101;11,5;5;5;(1)\nTotal;1;1.101;11,5;5;5;(1)",
        '1,1,"1,101.0",11.5,5,5,1-',
        "1\t1\t1 101\t11,500\t5,0\t5\t-1",
    ],
)
def test_boxes_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "gt.txt").write_bytes(text.encode("cp1252"))
    tracks = read_tracks(tmp_path / "gt.txt")
    assert tracks.boxes.tolist() == [[1100, 10.5, 1105, 15.5]] and tracks.rest.tolist() == [[-1]]


def test_a_comma_that_could_part_thousands_is_refused(tmp_path):
    (tmp_path / "gt.txt").write_text("1;1;1,101;11;5;5")
    with pytest.raises(TrgmcError, match="line 1: .*'1,101'"):
        read_tracks(tmp_path / "gt.txt")


def test_seqinfo_in_a_code_page_and_with_quotes(tmp_path):
    (tmp_path / "forêt").mkdir()
    for number in range(2):
        Image.new("L", (8, 8)).save(tmp_path / "forêt" / f"{number}.png")
    (tmp_path / "seqinfo.ini").write_bytes('[Sequence]\nname=é\nimDir="forêt"\nframeRate="25"'.encode("cp1252"))
    assert next(open_clip(tmp_path).grey((8, 8))).times.tolist() == [0, 0.04]
