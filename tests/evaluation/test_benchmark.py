import pytest

from trgmc_gpu.evaluation.__main__ import main as benchmark


@pytest.mark.slow
def test_the_benchmark_runs(tmp_path, capsys):
    flags = (
        "--frames 10 --repeats 1 --scenes pan --methods fast,chained --parts accuracy,stages,plots --device cpu".split()
    )
    benchmark([*flags, "-o", str(tmp_path)])
    rows = {
        line.split(" | ")[0][2:]: line.split(" | ")[1] for line in capsys.readouterr().out.splitlines() if " | " in line
    }
    assert float(rows["fast"]) < 0.3 and "find_loops" in rows and len(list(tmp_path.glob("*.png"))) == 2


def test_the_stabiliser_is_timed(tmp_path, capsys):
    flags = "--frames 10 --repeats 1 --scenes pan --parts stabiliser".split()
    benchmark([*flags, "-o", str(tmp_path)])
    assert "| trgmc | " in capsys.readouterr().out
