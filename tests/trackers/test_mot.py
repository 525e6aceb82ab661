import pytest

from trgmc_gpu import TrgmcError
from trgmc_gpu.trackers.mot import read_tracks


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
