"""The commands."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import click

from jscsp._cli import findings, options
from jscsp._cli.detect import Detection, Scales
from jscsp._cli.messages import say
from jscsp._cli.sample import SPOTS, sample_image
from jscsp._cli.smooth import smooth_files
from jscsp._cli.source import Reading
from jscsp._cli.table import Table
from jscsp._cli.targets import Targets
from jscsp._cli.usable import Usable, read_valid
from jscsp._curves.detect import detect_edges, detect_ridges
from jscsp._engines import engine
from jscsp.io._write import SUFFIXES, write_image

# The default largest σ, in samples.
_BLOB_SIGMA, _CURVE_SIGMA = 16, 8
_FIT_FLAGS = ("per_axis", "neighbours", "background", "gain", "saturation")
_PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MASK_SUFFIXES = (".tif", ".tiff", ".png", ".npy")
_PICTURE_SUFFIXES = {*SUFFIXES, *_PLOT_SUFFIXES, ".bmp", ".gif", ".webp"}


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
@options.detector(_BLOB_SIGMA, automatic=True)
@options.polarity("bright", "dark", "both")
@click.option(
    "--feature",
    type=click.Choice(["laplacian", "det_hessian"]),
    default="laplacian",
    help="The measure of a blob.",
)
@click.option(
    "--overlap",
    type=options.Numbers(zero=True, high=1),
    default=0.5,
    help="Drop the weaker of two blobs that overlap by more than this share.",
)
@options.blob_search
@click.option(
    "--max-count", type=click.IntRange(1), metavar="N", help="Keep only the strongest blobs."
)
@options.blob_fit
@options.common
def blobs(valid: Path | None, skip_nan: bool, fit: bool, **flags: Any) -> int:
    """List blobs as CSV, strongest first."""
    if flags["exclude_border"] and flags["border"]:
        raise click.UsageError("pass --exclude-border or --border, not both")
    asked = {name: value for name in _FIT_FLAGS if (value := flags.pop(name))}
    columns = findings.BLOB_COLUMNS + (findings.FIT_COLUMNS if fit or asked else ())
    columns += findings.PER_AXIS_COLUMNS if "per_axis" in asked else ()
    usable = Usable(read_valid(valid), skip_nan, asked.get("saturation"))
    fitting = {name: asked[name] for name in asked.keys() - {"saturation"}}
    find = partial(findings.find_blobs, usable=usable, fitting=fitting if fit or asked else None)
    inputs = [valid] if valid else []
    return _detect(
        "blobs", "blobs", find, columns, _BLOB_SIGMA, also_read=inputs, skips_nan=skip_nan, **flags
    )


@jscsp.command()
@options.detector(_CURVE_SIGMA)
@options.mask
@options.common
def edges(**flags: Any) -> int:
    """List the points of edges as CSV."""
    find = partial(findings.find_curves, detect_edges)
    return _detect("edges", "edge points", find, findings.CURVE_COLUMNS, _CURVE_SIGMA, **flags)


@jscsp.command()
@options.detector(_CURVE_SIGMA)
@options.mask
@options.polarity("bright", "dark", "both")
@options.common
def ridges(**flags: Any) -> int:
    """List the points of ridges, or the centre lines of tubes, as CSV."""
    find = partial(findings.find_curves, detect_ridges)
    return _detect("ridges", "ridge points", find, findings.CURVE_COLUMNS, _CURVE_SIGMA, **flags)


@jscsp.command()
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    default=".",
    help="A .tif, .npy, .png or .jpg file, or a folder for NAME.smooth.tif.",
)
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
    reading = _take_reading(flags)
    return smooth_files(outputs, reading, **flags)


@jscsp.command()
@click.argument("path", default="cells.tif")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def sample(path: str, overwrite: bool) -> int:
    """Write a made-up microscope image to try the commands on."""
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise click.UsageError(f"the sample is a TIFF, so its name must end in .tif; got {path}")
    if Path(path).exists() and not overwrite:
        raise click.UsageError(f"{path} exists; pass --overwrite to replace it")
    write_image(path, sample_image())
    say(f"wrote {path}, with {SPOTS} spots; try: jscsp blobs {path} --plot overlay.png")
    return 0


def _detect(
    name: str,
    noun: str,
    find: Callable[..., findings.Findings],
    columns: Sequence[str],
    default_high: float,
    *,
    files: Sequence[Path],
    output: str | None,
    plot: str | None,
    mask: str | None = None,
    overwrite: bool,
    quiet: bool,
    min_sigma: float | None,
    max_sigma: float | None,
    levels: int | None,
    sigma: float | None = None,
    also_read: Sequence[Path] = (),
    skips_nan: bool = False,
    **flags: Any,
) -> int:
    """Run a detector; the flags that are left over are its own keyword arguments."""
    if min_sigma and max_sigma and min_sigma >= max_sigma:
        raise click.UsageError(f"--min-sigma {min_sigma:g} must be below --max-sigma {max_sigma:g}")
    if sigma and (min_sigma or max_sigma or levels):
        raise click.UsageError("--sigma replaces --min-sigma, --max-sigma and --levels")
    targets = Targets(files, overwrite, also_read)
    table = Table(targets.table(output, _PICTURE_SUFFIXES), ("frame", "channel", *columns))
    reading = _take_reading(flags)
    detection = Detection(
        noun,
        partial(find, **flags),
        reading,
        Scales(min_sigma, max_sigma, levels, default_high, sigma),
        plots=targets.pictures("--plot", plot, f".{name}.png", _PLOT_SUFFIXES),
        masks=targets.pictures("--mask", mask, f".{name}.tif", _MASK_SUFFIXES),
        dark=flags.get("polarity") == "dark",
        quiet=quiet,
        skips_nan=skips_nan,
    )
    return detection.run(files, table)


def _take_reading(flags: dict[str, Any]) -> Reading:
    return Reading(*(flags.pop(name) for name in ("axes", "series", "channel", "spacing")))
