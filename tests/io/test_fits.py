import bz2
import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from jscsp.io import read_image
from jscsp.io._open import series_in

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


@pytest.fixture
def field(rng):
    return rng.integers(0, 30000, (40, 50), np.int16)


def write(path, *units):
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path, overwrite=True)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "f4", "f8"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_values_survive_in_an_extension(path, read, field, dtype, kind):
    data = (field - 15000).astype(dtype)
    lossless = {"compression_type": "GZIP_1", "quantize_level": 0} if dtype[0] == "f" else {}
    write(path, kind(data, **(lossless if kind is fits.CompImageHDU else {})))
    image = read(path)
    assert (image.axes, image.spacing) == ("YX", None)
    np.testing.assert_array_equal(image.data, data, strict=True)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("scaled", [False, True])
def test_integers_are_scaled_and_blanks_are_nan(path, read, field, kind, scaled):
    field[3, 4] = -99
    unit = kind(field.copy())
    write(path, unit)
    with fits.open(path, "update", disable_image_compression=True) as units:
        units[1].header.update({"BLANK": -99, **({"BSCALE": 0.5, "BZERO": 7} if scaled else {})})
    expected = np.where(field == -99, np.nan, field * 0.5 + 7 if scaled else field)
    np.testing.assert_array_equal(read(path).data, expected)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_packed_and_with_cards_that_break_the_standard(path, field, pack):
    fits.writeto(path, field, fits.Header({"AAAAAAAA": 1, "BBBBBBBB": 1}))
    content = path.read_bytes().replace(b"AAAAAAAA=", b"log 12:0>")
    content = content.replace(b"BBBBBBBB=   ", b"CTYPE1  = \xb0x")
    path.write_bytes(pack(content[: 2880 + field.nbytes]))  # without the padding, too
    np.testing.assert_array_equal(read_image(path).data, field)


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -1e-4, "CDELT2": 2e-4},
        {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": 30},
        {"CDELT1": 0.5, "CDELT2": 0.5, "CUNIT1": "arcmin", "CUNIT2": "arcmin"},
        {"CD1_1": -3e-5, "CD1_2": 8e-5, "CD2_1": 4e-5, "CD2_2": 6e-5},
        {"CD1_2": 8e-5, "CD2_1": 4e-5},
        {"CDELT1": 1e-4, "CDELT2": 1e-4, "PC1_1": 0.6, "PC1_2": -1.6, "PC2_1": 0.8, "PC2_2": 1.2},
    ],
)
def test_pixel_size_on_the_sky_is_astropys(path, field, cards):
    header = fits.Header(SKY | cards)
    fits.writeto(path, field, header)
    assert read_image(path).unit == "arcsec"
    expected = 3600 * proj_plane_pixel_scales(WCS(header, fix=False))[::-1]
    np.testing.assert_allclose(read_image(path).spacing, expected)


@pytest.mark.parametrize(
    ("cards", "spacing"),
    [
        ({"CDELT1": 1.0, "CDELT2": 1.0, "CTYPE1": ""}, None),
        (SKY, None),
        ({"CTYPE1": "WAVE", "CDELT1": 2, "CUNIT1": "Angstrom", "CDELT2": 0.3}, None),
        ({"CDELT1": 2, "CDELT2": 3, "CUNIT1": "um", "CUNIT2": "um"}, (3, 2)),
        (SKY | {"CDELT1": "1,5e-4", "CDELT2": "1,5e-4"}, (np.nan, np.nan)),
    ],
)
def test_other_pixel_sizes(path, field, cards, spacing):
    fits.writeto(path, field, fits.Header(cards))
    np.testing.assert_equal(read_image(path).spacing, spacing)


@pytest.mark.parametrize(("third", "axes"), [("FREQ-LSR", "CYX"), ("UTC", "TYX"), ("", "QYX")])
def test_axes_of_a_cube(path, read, stack, third, axes):
    fits.writeto(path, stack[None], fits.Header(SKY | {"CTYPE3": third, "CTYPE4": "STOKES"}))
    assert read(path).axes == axes


def test_series_chooses_an_extension(path, field):
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])])
    science, errors = fits.ImageHDU(field, name="SCI"), fits.ImageHDU(field // 9, name="ERR")
    write(path, table, science, errors)
    np.testing.assert_array_equal(read_image(path).data, field)
    np.testing.assert_array_equal(read_image(path, series=1).data, field // 9)
    write(path, science, errors, science.copy())
    with pytest.raises(ValueError, match=r"3 images \(0: SCI \(40, 50\), 1: ERR"):
        read_image(path)
    assert series_in(path, None) == [0, 2]
    write(path, table)
    with pytest.raises(ValueError, match="holds no image"):
        read_image(path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("length", [100, 3000, 7000, 11524, 12000, 15000, "gz"])
def test_a_cut_file_is_refused(path, field, kind, length):
    write(path, kind(field), kind(field))
    content = path.read_bytes()
    path.write_bytes(gzip.compress(content)[:-9] if length == "gz" else content[:length])
    with pytest.raises(ValueError, match="damaged or truncated"):
        read_image(path, series=0)


@pytest.mark.parametrize("keys", [("PC001002", "PC002002"), ("PC01_02", "PC02_02")])
def test_old_spellings_of_the_matrix(path, field, keys):
    cards = {"CDELT1": 1e-3, "CDELT2": 1e-3, **dict(zip(keys, (0.3, 0.4), strict=True))}
    fits.writeto(path, field, fits.Header(SKY | cards))
    assert read_image(path).spacing == (1.8, 3.6)
