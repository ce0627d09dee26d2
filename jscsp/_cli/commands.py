"""The commands, and how one ends: errors as one line, signals, and the exit status."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import click
import numpy as np

from jscsp._cli import options, writers
from jscsp._cli.detect import Detection
from jscsp._cli.filters import features_file, filter_files, smooth_file
from jscsp._cli.findings import find_blobs, find_curves, find_spots, is_chosen_by_snr
from jscsp._cli.messages import explain, say
from jscsp._cli.targets import Targets
from jscsp._runtime import engine
from jscsp._scale_space.stacks import ALL
from jscsp.io import Image
from jscsp.io._write import SUFFIXES, write_image

# `kill`, a closed terminal and batch schedulers end a process with these signals.
_ENDINGS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
_SIGNALLED = 128  # a shell reports this plus the number of the signal that ended a process
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # those statuses for SIGINT and SIGPIPE
# These flags of `blobs` are keyword arguments of `fit_blobs`.
_FIT_OPTIONS = ("per_axis", "neighbours", "background", "gain", "fixed_sigma", "details", "tilted")
# These flags of `blobs` steer only the detector, so `--deblend` refuses any other value.
_SEARCH_DEFAULTS = {
    **dict.fromkeys(("threshold", "threshold_rel", "min_snr", "border", "max_count")),
    "polarity": "bright",
    "feature": "laplacian",
    "overlap": 0.5,
    "exclude_border": False,
    "calibrate": False,
    "method": "discrete",
    "mode": "reflect",
}
_SAMPLE_ROWS, _SAMPLE_SIDE = 5, 256  # spots and pixels along each side of the sample image


def run(arguments: Sequence[str] | None) -> int:
    """Run a command, and return its exit status."""
    # Unwinding, unlike the default action, removes files that are half written. A signal that is
    # ignored, as under `nohup`, stays ignored.
    endings = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
    caught = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, lambda number, _: sys.exit(_SIGNALLED + number))
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if not words:  # the versions of click differ in where this help goes, and in its status
            with jscsp.make_context("jscsp", [], resilient_parsing=True) as context:
                print(context.get_help(), file=sys.stderr)
            return 2
        with jscsp.make_context("jscsp", words) as context:
            return jscsp.invoke(context)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        say(f"jscsp: {error.format_message()}")
        return error.exit_code
    except KeyboardInterrupt:
        say("jscsp: interrupted")
        return _INTERRUPTED
    except SystemExit as ending:
        if isinstance(ending.code, int) and ending.code - _SIGNALLED in caught:
            with contextlib.suppress(OSError):  # the terminal may be gone
                say(f"jscsp: stopped by {signal.Signals(ending.code - _SIGNALLED).name}")
        raise
    except BrokenPipeError:
        _abandon_stdout()
        return _PIPE_CLOSED
    except OSError as error:
        say(f"jscsp: {explain(error)}")
        if error.filename is None:
            _abandon_stdout()
        return 1
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _abandon_stdout() -> None:
    """Python flushes stdout at exit, which would fail again and print a traceback."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _show_version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo(f"jscsp, version {metadata.version('jscsp')}\n{engine()}")
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the engine in use, and exit.",
)
def jscsp() -> None:
    """Find blobs, edges and ridges, each at its own scale, in images and volumes.

    Reads TIFF, LSM, CZI, ND2, FITS, OME-Zarr, PNG, JPEG, BMP, GIF, WebP, .npy and folders of
    slices. Tables go to stdout and messages to stderr.
    Positions and scales are in the unit of the file's voxel size, or else in pixels.
    """


@jscsp.command()
@options.blobs
@options.common
def blobs(fit: bool, deblend: bool, **flags: Any) -> int:
    """List blobs as CSV, strongest first."""
    if flags["exclude_border"] and flags["border"]:
        raise click.UsageError("pass --exclude-border or --border, not both")
    if flags["pooled"] and flags["threshold"] not in (None, "auto"):
        raise click.UsageError("--pooled chooses the threshold; leave out --threshold")
    if flags["calibrate"] and flags["sigma"]:
        raise click.UsageError("--calibrate needs a range of scales; leave out --sigma")
    fitting = {name: value for name in _FIT_OPTIONS if (value := flags.pop(name))}
    if deblend:
        return _deblend(fit, fitting, flags)
    fit = bool(fit or fitting or flags["saturation"])
    columns = writers.BLOB_COLUMNS + (writers.FIT_COLUMNS if fit else ())
    columns += writers.PER_AXIS_COLUMNS if "per_axis" in fitting else ()
    last = ["snr"] if flags["pooled"] or is_chosen_by_snr(flags) else []
    last += writers.DETAIL_COLUMNS if fitting.keys() & {"details", "tilted"} else ()
    last += writers.TILT_COLUMNS if "tilted" in fitting else ()
    find = partial(find_blobs, fitting=fitting if fit else None)
    plain = not (flags["valid"] or flags["skip_nan"] or fit)
    return Detection("blobs", "blobs", find, flags, plain=plain).run(columns, last)


@jscsp.command()
@options.curves
@options.common
def edges(**flags: Any) -> int:
    """List the points of edges as CSV."""
    return _detect_curves("edge", **flags)


@jscsp.command()
@options.curves
@click.option("--no-soma", is_flag=True, help="With --swc, look for no cell bodies.")
@options.aspect
@options.polarity
@options.common
def ridges(**flags: Any) -> int:
    """List the points of ridges, or the centre lines of tubes, as CSV."""
    return _detect_curves("ridge", **flags)


@jscsp.command()
@options.image_output(help="A .tif, .npy, .png or .jpg file, or a folder for NAME.smooth.tif.")
@click.option(
    "-s",
    "--sigma",
    type=options.Numbers(zero=True, several=True),
    metavar="[Z,][Y,]X",
    help="The standard deviation, in the unit of the voxel size.  [default: 1 pixel]",
)
@options.common
def smooth(files: Sequence[Path], output: str, overwrite: bool, **flags: Any) -> int:
    """Write images smoothed with a Gaussian; each frame and channel on its own."""
    outputs = Targets(files, overwrite).pictures("--output", output, ".smooth.tif", SUFFIXES)
    return filter_files(smooth_file, outputs, flags)


@jscsp.command()
@options.image_output(help="A .tif or .zarr, or a folder for NAME.features.tif.")
@click.option(
    "--sigmas",
    type=options.Numbers(zero=True, several=True),
    metavar="A,B,...",
    help="The scales, in the unit of the voxel size.  [default: 1,2,4 pixels]",
)
@click.option(
    "--feature",
    type=click.Choice(ALL),
    multiple=True,
    default=ALL,
    show_default=False,
    help="Repeat it for several.  [default: all]",
)
@options.common
def features(files: Sequence[Path], output: str, overwrite: bool, **flags: Any) -> int:
    """Write features for a pixel classifier, as named channels."""
    targets = Targets(files, overwrite)
    outputs = targets.pictures("--output", output, ".features.tif", (".tif", ".tiff", ".zarr"))
    return filter_files(features_file, outputs, flags)


@jscsp.command()
@click.argument("path", default="cells.tif")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def sample(path: str, overwrite: bool) -> int:
    """Write a made-up microscope image to try the commands on."""
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise click.UsageError(f"the sample is a TIFF, so its name must end in .tif; got {path}")
    if Path(path).exists() and not overwrite:
        raise click.UsageError(f"{path} exists; pass --overwrite to replace it")
    write_image(path, _sample_image())
    say(f"wrote {path}, with {_SAMPLE_ROWS**2} spots; try: jscsp blobs {path} --plot overlay.png")
    return 0


def _deblend(fit: bool, fitting: dict[str, Any], flags: dict[str, Any]) -> int:
    """Run `blobs --deblend`, which refuses the flags that would have no effect."""
    if not flags["sigma"]:
        raise click.UsageError("--deblend needs --sigma, the spots' width to within about 20%")
    switches = {"fit": fit, "pooled": flags["pooled"]}
    unused = [name for name, is_given in switches.items() if is_given]
    unused += sorted(fitting.keys() - {"gain", "fixed_sigma"})
    unused += [name for name, default in _SEARCH_DEFAULTS.items() if flags.pop(name) != default]
    if unused:
        raise click.UsageError(f"--deblend takes no --{unused[0].replace('_', '-')}")
    find = partial(find_spots, gain=fitting.get("gain"), fit_sigma="fixed_sigma" not in fitting)
    return Detection("blobs", "blobs", find, flags).run(writers.BLOB_COLUMNS, writers.SPOT_COLUMNS)


def _detect_curves(kind: str, paths: bool, min_saliency: float | str | None, **flags: Any) -> int:
    """Run a detector of curves, or trace them if any flag asks for paths."""
    fitting = {name: flags.pop(name) for name in ("length", "neighbours")}
    fitted = writers.CURVE_FIT_COLUMNS if flags.pop("fit") or any(fitting.values()) else ()
    find = partial(find_curves, kind, fitting=fitting if fitted else None)
    asked = (min_saliency, flags["path_table"], flags["geojson"], flags["swc"])
    if not paths and all(flag is None for flag in asked):
        points = Detection(f"{kind}s", f"{kind} points", find, flags)
        return points.run(writers.CURVE_COLUMNS, fitted)
    if flags.pop("threshold") not in (None, "auto") or flags.pop("threshold_rel") is not None:
        raise click.UsageError(
            "paths are chosen by --min-saliency or --min-snr, not by a threshold"
        )
    flags.update(min_saliency="auto" if min_saliency is None else min_saliency, skip_nan=True)
    del flags["calibrate"]  # the widths of paths always are
    last = ("path", *writers.FIBRE_COLUMNS, *fitted)
    return Detection(f"{kind}s", f"{kind} paths", find, flags).run(writers.CURVE_COLUMNS, last)


def _sample_image() -> Image:
    """Spots of σ 0.15 to 0.6 um, each near the middle of a cell of a grid, with photon noise."""
    rng, count, side = np.random.default_rng(0), _SAMPLE_ROWS**2, _SAMPLE_SIDE
    cells = np.argwhere(np.ones((_SAMPLE_ROWS, _SAMPLE_ROWS))) + rng.uniform(0.3, 0.7, (count, 2))
    centres, sigmas = cells * side / _SAMPLE_ROWS, rng.uniform(1.5, 6, count)
    y, x = np.ogrid[:side, :side]
    light = np.full((side, side), 100.0)
    for (row, column), sigma in zip(centres, sigmas, strict=True):
        squared_distance = (y - row) ** 2 + (x - column) ** 2
        light += rng.uniform(200, 600) * np.exp(-squared_distance / (2 * sigma**2))
    return Image(rng.poisson(light).astype(np.uint16), "YX", (0.1, 0.1), "um")
