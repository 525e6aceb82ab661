import pytest

from trgmc_gpu import TrgmcError
from trgmc_gpu.trackers.files import read_tracks


@pytest.mark.parametrize(
    "text",
    [
        "```\n1,1,1101,11.5,5,5,-1\n```",
        "numéro;id\n1;1;1.101;11,5;5;5;-1",
        '1,1,"1,101.0",11.5,5,5,-1',
        "frame,id,x1,y1,x2,y2,conf\n1,1,1101,11.5,1106,16.5,-1",
        "Track ID;Frame;Score;h;w;y;x\n1;1;-1;5;5;11,5;1101",
        "frame,id,cx,cy,w,h,conf,class\n1,1,1103.5,14,5,5,-1,car",
        ",frame,id,bb_left,bb_top,bb_width,bb_height,conf\n0,1,1,1101,11.5,5,5,-1",
        ",0,1,2,3,4,5,6\n0,1,1,1101,11.5,5,5,-1",
        "| frame | id | x | y | w | h | c |\n|---|---|\n| 1 | 1 | 1101 | 11.5 | 5 | 5 | -1 |",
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


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;1;10;11;5;5;(1)\n1;1;10;11;5;5;1", "line 1"),
        ("1,1,10,11,5,5\nTotal,1,10,11,5,5", "line 2"),
        ("frame,x1,y1,x2,y2,conf\n1,10,11,15,16,1", "has no column for id"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "gt.txt").write_text(text)
    with pytest.raises(TrgmcError, match=f"gt.txt: {message}"):
        read_tracks(tmp_path / "gt.txt")
