"""What the command makes of FITS files."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from jscsp._cli.overlay import _stretched

BLOBS = "blobs --spacing 1 --max-sigma 4 -q"
EQUATORIAL = ("RA---TAN", "DEC--TAN")


def header(kinds=EQUATORIAL, place=(150, 2), first=1, **cards):
    """The first spot, at row 12.3 and column 14, lies at `place`."""
    for n, kind, value, pixel in zip((first, first + 1), kinds, place, (15, 13.3), strict=True):
        cards |= {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CRPIX{n}": pixel, f"CDELT{n}": 1e-3}
    return fits.Header(cards)


def first_place(outcome):
    assert (outcome.status, outcome.lines) == (0, [])
    return outcome.numbers("ra", "dec")[0]


@pytest.mark.parametrize(
    ("kinds", "place", "cards", "expected"),
    [
        (EQUATORIAL, (150, 2), {}, (150, 2)),
        (EQUATORIAL[::-1], (2, 150), {}, (150, 2)),
        # The solstice, the galactic pole, the supergalactic pole, and 3C 273 as given for B1950.
        (("ELON-TAN", "ELAT-TAN"), (90, 0), {}, (90, 23.4393)),
        (("ELON-TAN", "ELAT-TAN"), (90, 0), {"RADESYS": "FK5", "EQUINOX": 2000}, (90, 23.4393)),
        (("GLON-TAN", "GLAT-TAN"), (0, 90), {"RADESYS": "ICRS"}, (192.8595, 27.1283)),
        (("SLON-TAN", "SLAT-TAN"), (0, 90), {}, (283.7542, 15.7089)),
        (EQUATORIAL, (186.6385, 2.3287), {"EQUINOX": 1950}, (187.2779, 2.0524)),
    ],
)
def test_frames(run, spots, kinds, place, cards, expected):
    fits.writeto("a.fits", spots, header(kinds, place, **cards))
    np.testing.assert_allclose(first_place(run(f"{BLOBS} a.fits")), expected, atol=2e-4)


@pytest.mark.parametrize("other", [header(place=(10, 10)), None])
def test_the_header_is_that_of_the_image_that_was_read(run, spots, other):
    units = [fits.ImageHDU(spots, other, "WHT"), fits.ImageHDU(spots, header(), "SCI")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits.gz")
    np.testing.assert_allclose(first_place(run(f"{BLOBS} a.fits.gz")), (150, 2), atol=1e-4)


def test_the_sky_follows_its_axes(run, spots):
    fits.writeto("a.fits", spots, header())
    fits.writeto("cube.fits", np.stack([spots] * 2, -1), header(first=2, CTYPE1="FREQ"))
    for flags in ("a.fits --axes XY", "a.fits --axes ZX", "cube.fits"):
        np.testing.assert_allclose(first_place(run(f"{BLOBS} {flags}")), (150, 2), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("sun.fits", "HPLN and HPLT"),
        ("broken.fits", "projection"),
        ("apart.fits", "header of 'PRIMARY', not of 'SCI'"),
        ("slices", "each slice"),
    ],
)
def test_a_warning_says_why_there_are_none(run, spots, name, reason):
    fits.writeto("sun.fits", spots, header(("HPLN-TAN", "HPLT-TAN")))
    fits.writeto("broken.fits", spots, header(("RA---XYZ", "DEC--XYZ")))
    units = [fits.PrimaryHDU(header=header()), fits.ImageHDU(spots, name="SCI")]
    fits.HDUList(units).writeto("apart.fits")
    Path("slices").mkdir()
    fits.writeto("slices/1.fits", spots, header())
    outcome = run(f"{BLOBS} {name}")
    assert (outcome.status, len(outcome.rows), len(outcome.lines)) == (0, 2, 1)
    assert "ra" not in outcome.rows[0]
    assert "no sky coordinates" in outcome.lines[0]
    assert reason in outcome.lines[0]


def test_a_calibration_curve_is_passed_over(run, spots):
    curve = fits.ImageHDU(np.exp(-((np.arange(48) - 20) ** 2) / 8), name="CALIB")
    fits.HDUList([fits.PrimaryHDU(spots), curve]).writeto("a.fits")
    outcome = run(f"{BLOBS} a.fits")
    assert outcome.numbers("x").round().tolist() == [[14], [33]]
    assert outcome.lines == [
        "a.fits: the 1-D extension CALIB (48,) was passed over; --series 1 reads it"
    ]
    assert run(f"{BLOBS} a.fits --series 1").numbers("x").round().tolist() == [[20]]


@pytest.mark.parametrize("command", ["blobs", "edges"])
def test_positions_come_in_pixels_too(run, spots, command):
    fits.writeto("a.fits", spots, header())
    outcome, in_pixels = run(f"{command} a.fits"), run(f"{command} spots.png")
    assert outcome.rows[0]["unit"] == "arcsec"
    assert list(outcome.rows[0])[-4:] == ["z_pixel", "y_pixel", "x_pixel", "sigma_pixel"]
    actual = outcome.numbers("y_pixel", "x_pixel", "sigma_pixel")
    np.testing.assert_allclose(actual, in_pixels.numbers("y", "x", "sigma"), atol=1e-3)


def test_an_overlay_shows_faint_stars_beside_bright_ones(rng):
    y, x = np.indices((128, 128))
    bright, faint = (np.exp(-((y - at) ** 2 + (x - at) ** 2) / 8) for at in (30, 90))
    grey = _stretched(rng.normal(1000 + 5e4 * bright + 100 * faint, 10))
    assert (grey[90, 90] - np.median(grey)) / np.ptp(grey) > 0.15
