"""The flags of the detectors, and those that all the commands share."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import click

from jscsp._arguments.limits import MAX_LEVELS
from jscsp._cli.detect import BLOB_MAX_SIGMA, CURVE_MAX_SIGMA, MIN_LEVELS
from jscsp._kernels.methods import METHODS
from jscsp._runtime import MODES


class Numbers(click.ParamType):
    """A positive number up to `high`; also 0, `several` with commas, or "auto", where allowed."""

    def __init__(
        self,
        *,
        zero: bool = False,
        several: bool = False,
        auto: bool = False,
        high: float = math.inf,
    ) -> None:
        self.zero, self.several, self.auto, self.high = zero, several, auto, high
        self.name = "number|auto" if auto else "number"

    def convert(
        self, value: str | float, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        if self.auto and value == "auto":
            return value
        try:
            numbers = tuple(map(float, str(value).split(","))) if self.several else (float(value),)
        except ValueError:
            numbers = (math.nan,)
        if not all(math.isfinite(n) and 0 <= n <= self.high and (n or self.zero) for n in numbers):
            allowed = "0 or more" if self.zero else "above 0"
            allowed = allowed if self.high == math.inf else f"from 0 to {self.high:g}"
            self.fail(f"must be a finite number, {allowed}; got {value!r}", param, ctx)
        return numbers if self.several else numbers[0]


def _together(*decorators: Callable) -> Callable:
    """One decorator for several flags, which the help lists in this order."""

    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


polarity = click.option(
    "--polarity",
    type=click.Choice(["bright", "dark", "both"]),
    default="bright",
    help="Brighter or darker than the surroundings.",
)

# The output of a filter; each command adds its own help.
image_output = functools.partial(click.option, "-o", "--output", metavar="PATH", default=".")

common = _together(
    # The files are not checked here, because one that cannot be read must not stop the others.
    click.argument(
        "files", nargs=-1, required=True, type=click.Path(readable=False, path_type=Path)
    ),
    click.option(
        "--axes",
        metavar="LETTERS",
        help="What the axes are, such as ZYX: Z, Y, X space, T time, C channels, S RGB.",
    ),
    click.option(
        "--spacing",
        type=Numbers(several=True),
        metavar="[Z,][Y,]X",
        help="The voxel size, in place of the file's; 1 works in pixels.",
    ),
    click.option(
        "--channel", type=click.IntRange(0), metavar="N", help="Use only this channel or colour."
    ),
    click.option(
        "--series",
        type=click.IntRange(0),
        metavar="N",
        help="Which scene, position or image to read.",
    ),
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        default="discrete",
        metavar="NAME",
        help=f"The discretisation: {', '.join(METHODS)}.",
    ),
    click.option(
        "--mode",
        type=click.Choice(list(MODES)),
        default="reflect",
        help="How the image continues past its border.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace any file that exists, but an input."),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
)


def _detector(default_high: int) -> Callable:
    """The flags of every detector."""
    return _together(
        click.option("-o", "--output", metavar="CSV", help="Write the table here, not to stdout."),
        click.option(
            "--plot",
            metavar="PATH",
            help="Draw the result over the image: a .png, .jpg, .pdf or .svg file, or a folder.",
        ),
        click.option(
            "--min-sigma",
            type=Numbers(),
            help="The smallest scale, in the unit of the voxel size.  [default: 1 pixel]",
        ),
        click.option(
            "--max-sigma",
            type=Numbers(),
            help=f"The largest scale.  [default: {default_high} pixels]",
        ),
        click.option(
            "--levels",
            type=click.IntRange(MIN_LEVELS, MAX_LEVELS),
            metavar="N",
            help="How many scales to search.  [default: 4 an octave]",
        ),
        click.option(
            "--threshold",
            type=Numbers(zero=True, auto=True),
            help="The least size of the normalised response, or auto to choose it from each image.",
        ),
        click.option(
            "--threshold-rel",
            type=Numbers(zero=True, high=1),
            help="The same, as a share of the strongest.  [default: 0.1 without another]",
        ),
        click.option(
            "--min-snr",
            type=Numbers(zero=True),
            help="The least response, in deviations of the noise at its own scale and place.",
        ),
        click.option(
            "--calibrate",
            is_flag=True,
            help="Report the width before the pixels and the filters blurred it.",
        ),
    )


_leave_out = _together(
    click.option(
        "--valid",
        type=click.Path(path_type=Path),
        help="A mask: an image or volume that is 0 at the samples to leave out.",
    ),
    click.option("--skip-nan", is_flag=True, help="Leave out samples that are NaN or infinite."),
)

aspect = click.option(
    "--aspect",
    type=Numbers(several=True),
    metavar="[Z,][Y,]X",
    help="A blob or tube is this many times sigma wide along each axis.",
)

blobs = _together(
    _detector(BLOB_MAX_SIGMA),
    polarity,
    click.option(
        "--feature",
        type=click.Choice(["laplacian", "det_hessian"]),
        default="laplacian",
        help="The measure of a blob.",
    ),
    click.option(
        "--overlap",
        type=Numbers(zero=True, high=1),
        default=0.5,
        help="Drop the weaker of two blobs that overlap by more than this share.",
    ),
    click.option("--sigma", type=Numbers(), help="Search this one width, in place of a range."),
    aspect,
    click.option(
        "--pooled", is_flag=True, help="Choose one automatic threshold for all frames and files."
    ),
    click.option(
        "--labels",
        type=click.Path(path_type=Path),
        help="An image of regions; adds the label under each blob.",
    ),
    click.option("--exclude-border", is_flag=True, help="Drop blobs that cross the border."),
    click.option(
        "--border",
        type=Numbers(zero=True, several=True),
        metavar="[Z,][Y,]X",
        help="Drop blobs whose centre is nearer to the border than this.",
    ),
    _leave_out,
    click.option(
        "--max-count", type=click.IntRange(1), metavar="N", help="Keep only the strongest blobs."
    ),
    click.option("--fit", is_flag=True, help="Fit a Gaussian to each blob, with standard errors."),
    click.option(
        "--deblend",
        is_flag=True,
        help="Resolve crowded spots of about --sigma, and add their flux.",
    ),
    click.option(
        "--fixed-sigma", is_flag=True, help="Hold each width at its start; implies --fit."
    ),
    click.option(
        "--details", is_flag=True, help="Add flux, misfit and why a fit failed; implies --fit."
    ),
    click.option("--per-axis", is_flag=True, help="Fit a width along each axis; implies --fit."),
    click.option("--tilted", is_flag=True, help="Fit an ellipse at any angle; implies --details."),
    click.option("--neighbours", is_flag=True, help="Model the other blobs' light; implies --fit."),
    click.option(
        "--background",
        type=click.Choice(["flat", "plane"]),
        help="The shape of the background; implies --fit.  [default: flat]",
    ),
    click.option(
        "--gain", type=Numbers(), help="Counts per photon, for Poisson noise; implies --fit."
    ),
    click.option(
        "--saturation",
        type=Numbers(),
        help="Leave samples of this value or more out of the fit; implies --fit.",
    ),
)

curves = _together(
    _detector(CURVE_MAX_SIGMA),
    click.option(
        "--mask",
        metavar="PATH",
        help="Write an image that is 255 on the curves: a .tif, .png or .npy file, or a folder.",
    ),
    click.option("--fit", is_flag=True, help="Fit the width at each point, with standard errors."),
    click.option(
        "--length", type=Numbers(), help="How much of the curve one fit reads; implies --fit."
    ),
    click.option("--neighbours", is_flag=True, help="Model parallel curves too; implies --fit."),
    click.option(
        "--paths", is_flag=True, help="Link the points into paths, and give each its path's number."
    ),
    click.option(
        "--min-saliency",
        type=Numbers(zero=True, auto=True),
        help="The least saliency of a path; implies --paths.  [default: auto]",
    ),
    click.option(
        "--path-table",
        metavar="CSV",
        help="Write a row for each path: its length, width and saliency; implies --paths.",
    ),
    click.option(
        "--geojson",
        metavar="PATH",
        help="Write the paths for QuPath or a GIS: a .geojson file, or a folder; implies --paths.",
    ),
    click.option(
        "--swc",
        metavar="PATH",
        help="Write the paths as trees with radii: a .swc file, or a folder; implies --paths.",
    ),
    _leave_out,
)
