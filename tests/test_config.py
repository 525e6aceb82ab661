import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trgmc_gpu import Config, TrgmcError
from trgmc_gpu.config import PRESETS

fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def test_presets():
    assert Config.load("default") == Config() and len({Config.load(name) for name in PRESETS}) == 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_settings_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes('# réglages\r\nmodel = "affine"\r\npoints = 99\r\n'.encode(encoding))
    assert Config.load(tmp_path / "s.toml") == Config(model="affine", points=99)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("keyframe_stp = 3", "'keyframe_stp'; did you mean 'keyframe_step'"),
        ('model = "afine"', "did you mean 'affine'"),
        ("work_size = 9", "work_size = 9 .* nearest valid value is 160"),
        ("points = true", "whole number"),
        ("points =", "not valid TOML"),
        ("points = 99\n```", "not valid TOML.*line 2"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(TrgmcError, match=f"s.toml: .*{message}"):
        Config.load(tmp_path / "s.toml")


@fuzz
@given(
    st.binary(max_size=40)
    | st.from_regex(r"(points|model|x) ?= ?[\[\]{}\"a-z0-9.,-]{0,9}", fullmatch=True).map(str.encode)
)
def test_any_settings_file_loads_or_is_refused(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzz.toml"
    path.write_bytes(data)
    try:
        assert 64 <= Config.load(path).points <= 4000
    except TrgmcError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    "data",
    [
        '# réglages\nmodel = "affine" # é\npoints = 128'.encode("cp1252"),
        b'model = "Affine"\npoints = "128"',
    ],
)
def test_settings_as_people_save_them(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data)
    assert Config.load(tmp_path / "a.toml") == Config(model="affine", points=128)
