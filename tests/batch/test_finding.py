import os
from pathlib import Path

import pytest

from trgmc_gpu import Config, TrgmcError
from trgmc_gpu.batch.finding import Listed, find_clips, read_list
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.batch.preprocessing import Shard, make_plan

CLIPS = {"Jump/a 1.avi": "Jump/a 1", "Run/-é,2.mp4": "Run/-é,2"}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def names(source, **options):
    return [name for _, name, *_ in find_clips(str(source), "out", **options).clips]


def test_a_tree_of_videos_and_frame_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "a.MP4", "poster.jpg", "._a.MP4", "x/b.v1.avi", "x/notes.txt", "y/1.jpg", "y/2.jpg", "out/a/p.mp4")
    touch(tmp_path, "MOT-02/seqinfo.ini", "MOT-02/img1/1.jpg", "MOT-02/img1/2.jpg")
    (tmp_path / "x" / "loop").symlink_to(tmp_path)
    assert sorted(names(".")) == ["MOT-02", "a", "x/b.v1", "y"]
    assert find_clips("y", "out") == ([Listed("y", "y")], True) and not find_clips("x", "out").single


@pytest.mark.parametrize(
    "text",
    [
        "Jump/a 1.avi\nRun/-é,2.mp4\n",
        "Jump/a 1.avi 1\r\n\r\nRun/-é,2.mp4 2\r\n",
        '# my clips\nJump\\a 1.avi\n "Run\\-é,2.mp4" ',
        'My clips\n\nlabel,path\njump,Jump/a 1.avi\nrun,"Run/-é,2.mp4"\n,\n',
        "path;label\rJump/a 1.avi;1\rRun/-é,2.mp4;2",
        "{root}/Jump/a 1.avi\t1\n{root}/Run/-é,2.mp4\t2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_as_people_save_them(tmp_path, text, encoding):
    touch(tmp_path / "UCF-101", *CLIPS)
    touch(tmp_path, "ucfTrainTestlist/list.txt")
    (tmp_path / "ucfTrainTestlist/list.txt").write_bytes(text.format(root=tmp_path / "UCF-101").encode(encoding))
    found = find_clips(str(tmp_path / "ucfTrainTestlist/list.txt"), "out").clips
    assert [(Path(path), name) for path, name, *_ in found] == [(tmp_path / "UCF-101" / k, v) for k, v in CLIPS.items()]


def test_kinetics_annotations(tmp_path):
    touch(tmp_path, "train/-abc_000007_000017.mp4")
    (tmp_path / "train.csv").write_text("label,youtube_id,time_start,time_end,split\nskiing,-abc,7,17,train\n")
    assert names(tmp_path / "train.csv") == ["-abc_000007_000017"]


def test_no_entry_leads_out_of_the_output(tmp_path):
    (tmp_path / "list.txt").write_text("../../a.mp4\nb/../c.mp4\n")
    assert not any(name.startswith((os.sep, os.pardir)) for name in names(tmp_path / "list.txt"))


def test_a_list_in_an_old_code_page_is_refused_not_guessed(tmp_path):
    (tmp_path / "list.txt").write_bytes("a.mp4\ncafé.mp4".encode("cp1252"))
    with pytest.raises(TrgmcError, match="list.txt: line 2"):
        names(tmp_path / "list.txt")


@pytest.mark.parametrize(
    "text",
    [
        'path,caption\r\na.mp4,"a park\r\nfrom ""above"", as in\r\nc.mp4"\r\nb.avi,plain\r\n',
        'caption;path\n"one\n\n# two";a.mp4\n5" wide;b.avi\n',
        'a.mp4\t"one\ntwo"\nb.avi\t"three"',
        "```text\na.mp4\nb.avi\n```\n",
        "# Clips\n\n- a.mp4\n* `b.avi`\n",
        "1. [first](a.mp4)\n2. **b.avi**\n",
        "| path | n |\n|:--|--:|\n| `a.mp4` | 1 |\n| b.avi | 2 |\n",
        "path,n\na.mp4,1\npath,n\nb.avi,2\n",
        ",path,label\n0,a.mp4,golf\n1,b.avi,golf\n",
        "My clips\n\na.mp4\nb.avi\n",
        "Datei;Klasse\na.mp4;Golf\nb.avi;Golf\n",
        "golf a.mp4\nrun b.avi\n",
        "a.mp4 a dog, running\nb.avi a cat\n",
        "path;caption\na.mp4;vue aérienne\nb.avi;forêt\n",
    ],
)
def test_what_is_not_a_path_is_passed_over(tmp_path, text):
    touch(tmp_path, "a.mp4", "b.avi")
    (tmp_path / "list.csv").write_bytes(text.encode("cp1252"))
    assert [clip[:2] for clip in find_clips(str(tmp_path / "list.csv"), "out").clips] == [
        (str(tmp_path / "a.mp4"), "a"),
        (str(tmp_path / "b.avi"), "b"),
    ]


@pytest.mark.parametrize(("name", "code_page"), [("café", "cp1252"), ("парк", "cp1251"), ("表示", "cp932")])
def test_the_file_that_exists_decides_the_code_page(tmp_path, name, code_page):
    touch(tmp_path, f"{name}.mp4")
    (tmp_path / "list.csv").write_bytes(f"{name}.mp4,{name}\n".encode(code_page))
    assert names(tmp_path / "list.csv") == [name]


@pytest.mark.parametrize(("listed", "stored"), [("e\u0301", "é"), ("é", "e\u0301")])
def test_an_accent_may_be_stored_apart_from_its_letter(tmp_path, listed, stored):
    touch(tmp_path, f"{stored}.mp4")
    (tmp_path / "list.txt").write_bytes(f"{listed}.mp4".encode())
    assert os.path.exists(find_clips(str(tmp_path / "list.txt"), "out").clips[0][0])


def test_a_path_that_exists_in_two_code_pages_is_refused(tmp_path):
    touch(tmp_path, "é.mp4", "й.mp4")
    (tmp_path / "list.txt").write_bytes(b"\xe9.mp4")
    with pytest.raises(TrgmcError, match="list.txt: line 1"):
        names(tmp_path / "list.txt", root=str(tmp_path))


def test_shards_part_the_clips_and_never_share_a_folder(tmp_path):
    clips = [Listed(f"{n}.{suffix}", str(n)) for n in range(30) for suffix in ("mp4", "avi")]
    plans = [make_plan(clips, str(tmp_path), Settings(Config(), ("alignment",)), Shard(n, 3)).pending for n in range(3)]
    jobs = [job for plan in plans for job in plan]
    assert all(plans) and len(jobs) == len({job.output for job in jobs}) == len({job.input for job in jobs}) == 60


@pytest.mark.parametrize(
    ("text", "message"),
    [('a.mp4,"never closed\nb.avi,"closed"\n', "line 1: a quote"), ("a.mp4,1\nTotal,1\n", "line 2 is a row of totals")],
)
def test_a_line_that_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(TrgmcError, match=f"list.csv: {message}"):
        names(tmp_path / "list.csv")


@pytest.mark.parametrize("header", ["", "folder\n", "My clips\nClip name,label\n"])
@pytest.mark.parametrize("gone", ["gone", "golf/gone", "gone 2"])
@pytest.mark.parametrize("others", [("golf/a", "golf/b"), ("a.mp4", "b.mp4")])
def test_a_missing_folder_at_the_top_of_a_list_is_kept(tmp_path, header, gone, others):
    touch(tmp_path, "golf/a/1.jpg", "golf/b/1.jpg", "a.mp4", "b.mp4")
    label = ",1" if "," in header else ""
    (tmp_path / "list.txt").write_text(header + "".join(f"{entry}{label}\n" for entry in (gone, *others)))
    assert names(tmp_path / "list.txt") == [gone, *(entry.removesuffix(".mp4") for entry in others)]


def test_a_label_is_not_taken_for_the_folder_of_its_name(tmp_path):
    touch(tmp_path, "golf/a/1.jpg", "run/b/1.jpg")
    (tmp_path / "list.csv").write_text("golf,golf/a\nrun,run/b\n")
    assert names(tmp_path / "list.csv") == ["golf/a", "run/b"]


def test_lines_that_all_hold_a_comma_can_be_whole_paths(tmp_path):
    touch(tmp_path, "a, b.mp4", "c,d.mp4")
    (tmp_path / "list.txt").write_text("a, b.mp4\nc,d.mp4\n")
    assert names(tmp_path / "list.txt") == ["a, b", "c,d"]


def test_a_missing_video_of_the_class_total_is_no_row_of_totals(tmp_path):
    (tmp_path / "a.mp4").touch()
    (tmp_path / "list.csv").write_text("label,path\npartial,a.mp4\ntotal,gone.mp4\n")
    assert [entry.label for entry in read_list(str(tmp_path / "list.csv"))] == ["partial", "total"]
