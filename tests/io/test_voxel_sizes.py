"""Voxel sizes in the less usual places that formats allow."""

import json
import struct

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy import wcs
from astropy.io import fits

from jscsp.io import Image, read_image, write_image

PLANE = np.arange(48, dtype=np.uint16).reshape(6, 8)


def metaseries(state):
    properties = {"state": ("bool", state), "x": ("float", 0.65), "y": ("float", 0.5)}
    lines = (
        f'<prop id="spatial-calibration-{name}" type="{kind}" value="{value}"/>'
        for name, (kind, value) in (properties | {"units": ("string", "um")}).items()
    )
    text = f"<MetaData><PlaneInfo>{''.join(lines)}</PlaneInfo></MetaData>"
    return {"description": text, "software": "MetaSeries"}


def tag(code, content):
    return {"extratags": [(code, "B", len(content), content, True)]}


def fluoview():
    header = np.zeros((), tifffile.TIFF.MM_HEADER)
    header["Dimensions"]["Size"] = 1
    header["Dimensions"][:2] = [("X", 8, 0, 0.65, "um"), ("Y", 6, 0, 0.5, "um")]
    tags = tag(34361, header.tobytes())["extratags"]
    return {"extratags": [*tags, (34362, "d", 8, (0.0,) * 8, True)]}


VENDORS = {
    "MetaSeries": (metaseries("on"), (0.5, 0.65), "um"),
    "MetaSeries, not calibrated": (metaseries("off"), None, None),
    "FluoView": (fluoview(), (0.5, 0.65), "um"),
    "FEI": (tag(34682, b"[Scan]\nPixelWidth=6.5e-9\nPixelHeight=5e-9\n"), (0.005, 0.0065), "um"),
    "Zeiss": (tag(34118, b"AP_IMAGE_PIXEL_SIZE\nImage Pixel Size = 2.5 nm\n"), (2.5, 2.5), "nm"),
    "Aperio": (
        {"description": "Aperio Image Library\n8x6|MPP = 0.499", "tile": (16, 16)},
        (0.499, 0.499),
        "um",
    ),
    "Akoya": (
        {"software": "PerkinElmer-QPI", "resolution": (2e4, 2e4), "resolutionunit": 3},
        (0.5, 0.5),
        "um",
    ),
}


@pytest.mark.parametrize("name", VENDORS)
def test_vendors_tiffs(tmp_path, name):
    options, spacing, unit = VENDORS[name]
    tifffile.imwrite(tmp_path / "a.tif", PLANE, metadata=None, **options)
    image = read_image(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == (spacing, unit)


def test_metamorph_stk(tmp_path):
    def write(place):
        # Each entry of the first tag is a number and a value, or the place of one in the file.
        entries = (3, 1, 4, place, 5, place + 8, 6, place + 16)
        tags = [(33628, "I", 8, entries, True), (33629, "2I", 3, (0, 1) * 3, True)]
        tifffile.imwrite(tmp_path / "a.stk", PLANE, metadata=None, extratags=tags)
        return (tmp_path / "a.stk").read_bytes()

    content = write(len(write(0))) + struct.pack("<5I3s", 65, 100, 1, 2, 3, b"um\0")
    content = content.replace(struct.pack("<HHI", 33629, 5, 3), struct.pack("<HHI", 33629, 5, 1))
    content = content.replace(struct.pack("<HHI", 33628, 4, 8), struct.pack("<HHI", 33628, 4, 4))
    (tmp_path / "a.stk").write_bytes(content)
    image = read_image(tmp_path / "a.stk")
    assert (image.spacing, image.unit) == ((0.5, 0.65), "um")


def read_fits(path, data, **cards):
    unit = fits.PrimaryHDU(data)
    unit.header.update(cards)
    unit.writeto(path, overwrite=True)
    return read_image(path)


def test_degrees_are_the_default_on_celestial_axes_alone(tmp_path):
    steps = {"CDELT1": 2.63, "CDELT2": 2.63}
    sun = read_fits(tmp_path / "a.fits", PLANE, CTYPE1="Solar-X", CTYPE2="Solar-Y", **steps)
    assert (sun.spacing, sun.unit) == ((2.63, 2.63), None)
    sky = read_fits(tmp_path / "a.fits", PLANE, CTYPE1="HPLN-TAN", CTYPE2="HPLT-TAN", **steps)
    assert (sky.spacing, sky.unit) == ((9468, 9468), "arcsec")


def test_a_rotation_between_axes_of_different_units(tmp_path):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CUNIT1": "deg", "CUNIT2": "arcsec"}
    cards |= {"CD1_1": 0.8 / 3600, "CD1_2": -1.2 / 3600, "CD2_1": 0.6, "CD2_2": 1.6}
    expected = 3600 * wcs.utils.proj_plane_pixel_scales(wcs.WCS(fits.Header(cards)))
    assert read_fits(tmp_path / "a.fits", PLANE, **cards).spacing == pytest.approx(expected[::-1])


@pytest.mark.parametrize(("dtype", "blank"), [("i1", 0), ("u2", -(2**15)), ("u4", -(2**31))])
def test_blanks_among_shifted_integers(tmp_path, dtype, blank):
    values = (PLANE.astype(int) + np.iinfo(dtype).min).astype(dtype)
    np.testing.assert_array_equal(read_fits(tmp_path / "a.fits", values).data, values, strict=True)
    image = read_fits(tmp_path / "a.fits", values, BLANK=blank)
    np.testing.assert_array_equal(image.data, np.where(PLANE == 0, np.nan, values))


def write_array(path, values):
    options = {"zarr_format": 2} if zarr.__version__ >= "3" else {}
    array = zarr.open_array(str(path), mode="w", shape=values.shape, dtype=values.dtype, **options)
    array[...] = values


def write_pyramid(group, path="0", names="zyx", step=None, value=0):
    write_array(group / path, np.full((4, 6, 8), value, np.uint8))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in names]
    steps = [{"type": "scale", **(step or {"scale": [2, 0.5, 0.25]})}]
    level = {"path": path, "coordinateTransformations": steps}
    (group / ".zgroup").write_text('{"zarr_format": 2}')
    (group / ".zattrs").write_text(
        json.dumps({"multiscales": [{"axes": axes, "datasets": [level]}]})
    )


@pytest.mark.parametrize(
    "options",
    [
        {"names": ("depth", "row", "col")},
        {"names": ("plane", "y", "x")},
        {"path": "a/b/0"},
        {"step": {"path": "scale"}},
    ],
    ids=str,
)
def test_ome_zarr(tmp_path, options):
    write_pyramid(tmp_path / "a.zarr", **options)
    write_array(tmp_path / "a.zarr/scale", np.array([2, 0.5, 0.25]))
    image = read_image(tmp_path / "a.zarr")
    assert (image.axes, image.spacing, image.unit) == ("ZYX", (2, 0.5, 0.25), "um")


def test_series_follow_the_order_that_the_store_lists(tmp_path):
    for value, name in enumerate("ab"):
        write_pyramid(tmp_path / "a.zarr" / name, value=value)
    (tmp_path / "a.zarr/OME").mkdir()
    (tmp_path / "a.zarr/.zgroup").write_text('{"zarr_format": 2}')
    (tmp_path / "a.zarr/OME/.zattrs").write_text('{"series": ["b", "a"]}')
    assert [read_image(tmp_path / "a.zarr", series=k).data.max() for k in (0, 1)] == [1, 0]


@pytest.mark.parametrize(
    ("unit", "read", "is_ome"),
    [
        ("micron", "um", True),
        ("angstrom", "Å", True),
        (None, None, True),
        ("arcsec", "arcsec", False),
    ],
)
def test_written_ome_xml_is_valid_or_absent(tmp_path, unit, read, is_ome):
    write_image(tmp_path / "a.tif", Image(PLANE.astype(float), "YX", (0.5, 0.25), unit))
    image = read_image(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == ((0.5, 0.25), read)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_ome == is_ome
        if is_ome:
            assert ome_types.from_xml(tiff.ome_metadata).images[0].pixels.physical_size_x == 0.25
