from PIL import Image

from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.sources import open_clip


def test_seqinfo_in_a_code_page_and_with_quotes(tmp_path):
    (tmp_path / "forêt").mkdir()
    for number in range(2):
        Image.new("L", (8, 8)).save(tmp_path / "forêt" / f"{number}.png")
    (tmp_path / "seqinfo.ini").write_bytes('[Sequence]\nname=é\nimDir="forêt"\nframeRate="25"'.encode("cp1252"))
    assert next(open_clip(tmp_path).read(None, PixelFormat.GREY, (8, 8))).times.tolist() == [0, 0.04]
