"""The command's flags. Nothing here imports torch, so `--help` answers at once."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from .. import __version__
from ..batch.finding import STANDARD_INPUT
from ..batch.job import WRITABLE, OutputOptions
from ..batch.preprocessing import TIMEOUT
from ..config import PRESETS
from ..errors import TrgmcError
from ..media.options import CODECS, DEFAULT_CRF
from ..runtime.machine import describe_kernels

_EXAMPLES = """examples:
  trgmc video.mp4                            alignment, background and panorama in trgmc_out/video/
  trgmc --write stabilized,report video.mp4  more pictures, from the saved alignment
  trgmc --write alignment,stabilized --start 1:30 --end 1:45 --crop 0.9 --codec hevc video.mp4
  trgmc -o aligned UCF-101/                  a whole dataset; run it again to resume
  trgmc -- -name-with-a-dash.mp4"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="trgmc",
        description="Align the frames of a video from a moving camera, so that the background stands still.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    inputs = (
        "a video, a TIFF stack, a folder of images, a folder to search, a file of paths, a WebDataset shard or its "
        "URL, or - for standard input"
    )
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help=inputs)
    parser.set_defaults(**asdict(OutputOptions()), out="trgmc_out", device="auto", workers="auto", timeout=TIMEOUT)
    add = partial(_add, parser)
    add("-o --out OUT", "the output folder; each clip gets a subfolder (default: %(default)s)")
    add(
        "--write A,B,...",
        f"any of: {', '.join(WRITABLE)} (default: alignment; for a single clip, background and panorama too)",
    )
    add("--device D", "auto, cpu, cuda or cuda:N (default: %(default)s)")
    add("--hwaccel", "decode and encode with NVDEC and NVENC, or warn and use software")
    add("--config NAME_OR_FILE", f"the settings: {', '.join(PRESETS)}, or a TOML file")
    add("--ignore MASK.png", "a mask, or a video of mattes, whose marked pixels are not used for aligning")
    add("--boxes MOT.txt", "MOTChallenge boxes to leave out when aligning; also writes tracks.txt and .png")
    add(
        "--landmarks POINTS.csv",
        "control points as rows of frame, x, y, X, Y; writes top_view.png and, with --boxes, trajectories.csv",
    )
    add(
        "--reference PICTURE", "place the clip on this picture; with a world file or GeoTIFF tags, it acts as landmarks"
    )
    add("--anchor feet|centre", "the point of a box that trajectories.csv follows (default: %(default)s)")
    add("--channel N", "the channel of a TIFF stack to align by, from 0 (default: 0)", type=int)
    add("--online", "align each frame from past frames only")
    add("--overwrite", "align and draw again, even if the outputs are up to date")
    add("--demo", "render a synthetic clip, align it, and print the error")
    add("-q --quiet", "print only warnings and errors")
    add("--version", "show the version and which kernels are in use, and exit", action=_Version, nargs=0)

    add = partial(_add, parser.add_argument_group("time"))
    add("--start TIME", "use the frames from this time on, in seconds or as MM:SS")
    add("--end TIME", "use the frames before this time")
    add("--fps N", "the frame rate of images and stacks (default: 30)", type=float)

    add = partial(_add, parser.add_argument_group("the stabilized video"))
    add(
        "--smoothing SECONDS",
        "smooth the camera's path over this long before and after each frame (default: %(default)g)",
        type=float,
    )
    add("--crop SHARE", "the fraction of the width and height to keep, 0.1 to 1 (default: automatic)", type=float)
    add("--border crop|fill", "zoom in to hide the borders, or paint them from the background (default: %(default)s)")
    add("--locked", "hold one view, as on a tripod")

    add = partial(_add, parser.add_argument_group("backgrounds, mosaics and panoramas"))
    add("--projection P", "auto (default), flat, cylinder or sphere")
    add("--max-size PIXELS", "the longest side (default: 4096; for the panorama, 1920)", type=int)

    add = partial(_add, parser.add_argument_group("what moves: masks, detections, strobe and clean"))
    add("--sensitivity N", "above 1 marks more as moving, and below 1 less (default: %(default)g)", type=float)
    add("--shadows", "count the shadows of moving things as part of them")
    add("--min-size PIXELS", "the width of the smallest object to find; lower is slower", type=float)
    add("--every SECONDS", "the time between the strobe's figures (default: automatic)", type=float)
    add(
        "--remove MASKS_OR_BOXES",
        "remove only this in the clean video: a mask, a folder or video of masks, or MOTChallenge boxes",
    )

    add = partial(_add, parser.add_argument_group("written video"))
    add(
        f"--codec {'|'.join(CODECS)}",
        "hevc keeps 10 bits and HDR; ffv1 is lossless, and keeps 16-bit values (default: %(default)s)",
    )
    usual = ", ".join(f"{crf} for {codec}" for codec, crf in DEFAULT_CRF.items())
    add("--crf N", f"the quality, from 0 (best) to 51 (default: {usual})", type=float)

    add = partial(_add, parser.add_argument_group("many clips"))
    add(
        "--workers N",
        "the number of processes, spread over the GPUs (default: auto, as many as the cores and memory allow)",
        type=_workers,
    )
    add("--shard I/N", "split the clips into N parts and do part I, counting from 0")
    add("--ray ADDRESS", "run on a Ray cluster: auto, local or HOST:PORT")
    add("--root FOLDER", "the folder that a list's paths are relative to (default: near the list)")
    add("--timeout SECONDS", "fail a clip that makes no progress for this long (default: %(default)g)", type=float)
    return parser


def _add(group: argparse._ActionsContainer, usage: str, description: str, **options: Any) -> None:
    """Add a flag as its `usage` shows it: with the name of its value, or as a switch."""
    flags, values = ([word for word in usage.split() if word.startswith("-") == is_flag] for is_flag in (True, False))
    kind: dict[str, Any] = {"metavar": values[0]} if values else {"action": "store_true"}
    group.add_argument(*flags, help=description, **kind | options)


def _workers(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto or a whole number, not {text!r}") from None


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        try:
            print(f"trgmc_gpu {__version__} ({describe_kernels()})")
        except TrgmcError as error:
            parser.error(str(error))
        parser.exit()


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    argv = list(argv)
    split = argv.index("--") if "--" in argv else len(argv)
    flags = [_shield_file_name(word) for word in argv[:split]]
    arguments = parser.parse_intermixed_args(flags)
    arguments.inputs += argv[split + 1 :]
    if bool(arguments.inputs) == arguments.demo:
        parser.error("give an INPUT or --demo" + (", not both" if arguments.demo else ""))
    return arguments


def _shield_file_name(word: str) -> str:
    """Kinetics has names that begin with a dash; a file that exists is an input, not a flag."""
    is_file = word.startswith("-") and word != STANDARD_INPUT and os.path.isfile(word)
    return os.path.join(os.curdir, word) if is_file else word
