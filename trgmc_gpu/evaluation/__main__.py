"""Accuracy, speed and memory on scenes that the project draws itself, beside a chained baseline and any peers."""

import argparse
import tempfile
from pathlib import Path

from ..errors import TrgmcError, check_choice

_USUAL = ("accuracy", "stages", "transform", "stabiliser", "command", "launches", "plots")
_ON_REQUEST = ("devices", "delay", "workers", "showcase")
_CHECKED = ("device", "kernels", "alignments", "outputs", "engines", "video", "dataset", "transform", "profile")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m trgmc_gpu.evaluation", description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument(
        "--check", action="store_true", help="compare the device with the CPU, time it, and write OUT/check.json"
    )
    parser.add_argument("--parts", help=f"of: {','.join(_USUAL + _ON_REQUEST)}; or with --check: {','.join(_CHECKED)}")
    parser.add_argument("--methods", help="comma-separated (default: every preset, and the peers that are installed)")
    parser.add_argument("--scenes", default="pan,shake,zoom", help="of: %(default)s,roll,whip,still")
    parser.add_argument("--frames", type=int, default=180, help="per scene (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing (default: %(default)s)")
    parser.add_argument("-o", "--out", type=Path, help="the folder for results (default: trgmc_out/benchmark or check)")
    arguments = parser.parse_args(argv)
    if arguments.frames < 10 or arguments.repeats < 1:
        parser.error("give at least 10 --frames and 1 --repeats")
    arguments.out = arguments.out or Path("trgmc_out", "check" if arguments.check else "benchmark")
    try:
        (_check if arguments.check else _run)(arguments)
    except TrgmcError as error:
        parser.error(str(error))


def _check(arguments: argparse.Namespace) -> None:
    from .check import check_device

    parts = list(dict.fromkeys(arguments.parts.split(",") if arguments.parts else _CHECKED))
    for part in parts:
        check_choice("part", part, _CHECKED)
    if not check_device(arguments.device, parts, arguments.frames, arguments.out):
        raise SystemExit(1)


def _run(arguments: argparse.Namespace) -> None:
    from ..runtime.devices import resolve_device
    from .benchmark import Benchmark
    from .check import check_device
    from .demo import DEMO
    from .methods import available_methods, hardware
    from .scenes import MOVES, SportsScene
    from .showcase import draw_showcase

    device = resolve_device(arguments.device)
    methods = available_methods(device)
    parts = arguments.parts.split(",") if arguments.parts else _USUAL
    moves = arguments.scenes.split(",")
    names = arguments.methods.split(",") if arguments.methods else list(methods)
    for kind, chosen, choices in (
        ("part", parts, _USUAL + _ON_REQUEST),
        ("scene", moves, MOVES),
        ("method", names, methods),
    ):
        for value in chosen:
            check_choice(kind, value, choices)
    print(hardware(device), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        scenes = [SportsScene(move, arguments.frames) for move in moves]
        compared = {n: methods[n] for n in names}
        benchmark = Benchmark(device, compared, scenes, arguments.repeats, Path(folder), arguments.out)
        for part in parts:
            if part == "showcase":
                print(*draw_showcase(benchmark.clip(DEMO), arguments.out), sep="\n")
            elif part == "devices":
                check_device(arguments.device, ["alignments"], arguments.frames, arguments.out)
            else:
                print(f"## {part}\n\n{getattr(benchmark, part).__doc__}\n", flush=True)
                getattr(benchmark, part)()


if __name__ == "__main__":
    main()
