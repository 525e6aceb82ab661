"""The command's flags. Nothing here imports torch, so `--help` answers at once."""

import argparse
import os
from collections.abc import Sequence

from .. import __version__
from ..batch.finding import STANDARD_INPUT
from ..batch.job import WRITABLE, OutputOptions
from ..batch.preprocessing import TIMEOUT
from ..config import PRESETS
from ..errors import TrgmcError
from ..media.codecs import CODECS, DEFAULT_CRF
from ..runtime.compiled import describe_kernels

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
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="a video, a TIFF stack, a folder of images, a folder to search, a file of paths, or - for standard input",
    )
    add("-o", "--out", default="trgmc_out", help="the output folder; each clip gets a subfolder (default: %(default)s)")
    add(
        "--write",
        metavar="A,B,...",
        help=f"any of: {', '.join(WRITABLE)} (default: alignment; for a single clip, background and panorama too)",
    )
    add("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N (default: %(default)s)")
    add("--hwaccel", action="store_true", help="decode and encode with NVDEC and NVENC, or warn and use software")
    add("--config", metavar="NAME_OR_FILE", help=f"the settings: {', '.join(PRESETS)}, or a TOML file")
    add("--ignore", metavar="MASK.png", help="a mask of the frames' size; its white pixels are not used for aligning")
    add(
        "--boxes",
        metavar="MOT.txt",
        help="MOTChallenge boxes to leave out when aligning; also writes tracks.txt and .png",
    )
    add(
        "--landmarks",
        metavar="POINTS.csv",
        help="control points as rows of frame, x, y, X, Y; writes top_view.png and, with --boxes, trajectories.csv",
    )
    add("--channel", type=int, metavar="N", help="the channel of a TIFF stack to align by, from 0 (default: 0)")
    add("--online", action="store_true", help="align each frame from past frames only")
    add("--overwrite", action="store_true", help="align and draw again, even if the outputs are up to date")
    add("--demo", action="store_true", help="render a synthetic clip, align it, and print the error")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--version", action=_Version, nargs=0, help="show the version and which kernels are in use, and exit")

    add = parser.add_argument_group("time").add_argument
    add("--start", metavar="TIME", help="use the frames from this time on, in seconds or as MM:SS")
    add("--end", metavar="TIME", help="use the frames before this time")
    add("--fps", type=float, metavar="N", help="the frame rate of images and stacks (default: 30)")

    add = parser.add_argument_group("the stabilized video").add_argument
    add(
        "--smoothing",
        type=float,
        default=OutputOptions.smoothing,
        metavar="SECONDS",
        help="smooth the camera's path over this long before and after each frame (default: %(default)g)",
    )
    add(
        "--crop",
        type=float,
        metavar="SHARE",
        help="the fraction of the width and height to keep, 0.1 to 1 (default: automatic)",
    )
    add(
        "--border",
        default=OutputOptions.border,
        metavar="crop|fill",
        help="zoom in to hide the borders, or paint them from the background (default: %(default)s)",
    )
    add("--locked", action="store_true", help="hold one view, as on a tripod")

    add = parser.add_argument_group("backgrounds, mosaics and panoramas").add_argument
    add("--projection", default=OutputOptions.projection, metavar="P", help="auto (default), flat, cylinder or sphere")
    add("--max-size", type=int, metavar="PIXELS", help="the longest side (default: 4096; for the panorama, 1920)")

    add = parser.add_argument_group("what moves: masks, detections, strobe and clean").add_argument
    add(
        "--sensitivity",
        type=float,
        default=OutputOptions.sensitivity,
        metavar="N",
        help="above 1 marks more as moving, and below 1 less (default: %(default)g)",
    )
    add("--shadows", action="store_true", help="count the shadows of moving things as part of them")
    add("--min-size", type=float, metavar="PIXELS", help="the width of the smallest object to find; lower is slower")
    add("--every", type=float, metavar="SECONDS", help="the time between the strobe's figures (default: automatic)")
    add(
        "--remove",
        metavar="MASKS_OR_BOXES",
        help="remove only this in the clean video: a mask, a folder of masks, or MOTChallenge boxes",
    )

    add = parser.add_argument_group("written video").add_argument
    add(
        "--codec",
        default=OutputOptions.codec,
        metavar="|".join(CODECS),
        help="hevc keeps 10 bits and HDR; ffv1 is lossless, and keeps 16-bit values (default: %(default)s)",
    )
    usual = ", ".join(f"{crf} for {codec}" for codec, crf in DEFAULT_CRF.items())
    add("--crf", type=float, metavar="N", help=f"the quality, from 0 (best) to 51 (default: {usual})")

    add = parser.add_argument_group("many clips").add_argument
    add(
        "--workers",
        type=_workers,
        default="auto",
        metavar="N",
        help="the number of processes, spread over the GPUs (default: auto, as many as the cores and memory allow)",
    )
    add("--shard", metavar="I/N", help="split the clips into N parts and do part I, counting from 0")
    add("--ray", metavar="ADDRESS", help="run on a Ray cluster: auto, local or HOST:PORT")
    add("--root", metavar="FOLDER", help="the folder that a list's paths are relative to (default: near the list)")
    add(
        "--timeout",
        type=float,
        default=TIMEOUT,
        metavar="SECONDS",
        help="fail a clip that makes no progress for this long (default: %(default)g)",
    )
    return parser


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
