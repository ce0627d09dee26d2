"""TIFF as ImageJ2, Bio-Formats, OME writers and Zeiss write it."""

import json
import struct

import numpy as np
import pytest
import tifffile

from jscsp.io import read_image
from jscsp.io._open import series_in


def write_described(path, data, lines, per_cm=50_000, **options):
    """Page by page, with the resolution in centimetres."""
    options = {"photometric": "minisblack", "resolution": (per_cm, per_cm), **options}
    with tifffile.TiffWriter(path) as writer:
        for page in data:
            text = lines.replace(" ", "\n")
            writer.write(page, description=text, metadata=None, resolutionunit=3, **options)


@pytest.mark.parametrize(
    ("lines", "spacing", "unit"),
    [
        ("scales=0.2,0.2,0.5 unit=micron", (0.5, 0.2, 0.2), "um"),
        ("axes=X,Y,Z lengths=48,32,5 scales=2,3,0.5 units=nm,nm,um unit=nm", (500, 3, 2), "nm"),
        ("axes=X,Y,Z scales=0.2,0.2,1 units=um,um,null unit=um", (np.nan, 0.2, 0.2), "um"),
        ("axes=X,Y,Z scales=0,2,0,2,0,5 unit=micron", (np.nan,) * 3, None),
        ("axes=X,Y,Z scales=0.2,0.2,0.5 units=null,null,null unit=um", (0.5, 0.2, 0.2), "um"),
        ("scales=0.2,0.2,0.5 unit=pixel", None, None),
        ("axes=X,Y,Z scales=1.0,1.0,1.0 units=null,null,null unit=null", None, None),
    ],
)
def test_imagej2_voxel_size(path, stack, lines, spacing, unit):
    write_described(path, stack, f"SCIFIO=0.45.0 images=5 slices=5 {lines}")
    image = read_image(path)
    assert (image.axes, image.unit) == ("ZYX", unit)
    np.testing.assert_equal(image.spacing, spacing)


def test_imagej2_planes_follow_its_own_order_of_axes(path, rng):
    data = rng.integers(0, 256, (2, 3, 8, 9), np.uint8)
    lines = "SCIFIO=0.45.0 axes=X,Y,Z,Channel lengths=9,8,3,2 images=6 channels=2 slices=3"
    write_described(path, data.reshape(6, 8, 9), lines)
    assert read_image(path).axes == "CZYX"
    np.testing.assert_array_equal(read_image(path).data, data)


@pytest.mark.parametrize(
    ("lines", "spacing"),
    [
        ("ImageJ=", (np.nan, 2e-5, 2e-5)),
        ("ImageJ=1.11a", (np.nan, 2e-5, 2e-5)),
        ("ImageJ=1.11a unit=micron spacing=0.5", (0.5, 0.2, 0.2)),
    ],
)
def test_centimetre_tags_give_no_absurd_voxel(path, stack, lines, spacing):
    write_described(path, stack, f"{lines} images=5 slices=5")
    np.testing.assert_allclose(read_image(path).spacing, spacing)


@pytest.mark.parametrize(
    ("slices", "channels", "dtype", "axes"),
    [(1, 4, "u1", "YXC"), (1, 4, "u2", "YXC"), (1, 3, "u1", "YXS"), (4, 4, "u2", "ZYXC")],
)
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_bioformats_counts_samples_as_images(path, rng, slices, channels, dtype, axes, compression):
    data = rng.integers(0, 256, (slices, 8, 9, channels)).astype(dtype)
    lines = (
        f"ImageJ= hyperstack=true images={slices * channels} channels={channels} slices={slices}"
    )
    write_described(path, data, lines, photometric="rgb", compression=compression)
    assert read_image(path).axes == axes
    np.testing.assert_array_equal(read_image(path).data, data.squeeze())


def test_imagej_stack_with_fewer_pages_than_it_declares_is_refused(path, stack):
    write_described(path, stack, "ImageJ=1.54f images=6 slices=6")
    with pytest.raises(ValueError, match="5 of its 6 pages"):
        read_image(path)


def ome_xml(names, own):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z, name in enumerate(names)
    )
    return ome(
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="48" SizeY="32" '
        f'SizeZ="{len(names)}" SizeC="1" SizeT="1" PhysicalSizeX="0.2" PhysicalSizeY="0.2" '
        f'PhysicalSizeZ="0.5">{planes}</Pixels></Image>',
        own,
    )


def ome(content, own):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{own}">{content}</OME>'


@pytest.fixture(params=["in each", "copied", "in the first", "companion"])
def ome_set(request, tmp_path, stack):
    """Five files of one plane, with the metadata wherever the standard or its users put them."""
    names = [f"z{z}.ome.tif" for z in range(5)]
    main = "set.companion.ome" if request.param == "companion" else names[0]
    (tmp_path / "set.companion.ome").write_text(ome_xml(names, "set"))
    for z, name in enumerate(names):
        if request.param in ("in each", "copied") or name == main:
            xml = ome_xml(names, 0 if request.param == "copied" else z)
        else:
            xml = ome(f'<BinaryOnly MetadataFile="{main}" UUID="urn:uuid:0"/>', z)
        tifffile.imwrite(
            tmp_path / name, stack[z], description=xml, metadata=None, compression="lzw"
        )
    return tmp_path


@pytest.mark.parametrize("name", ["z0.ome.tif", "z3.ome.tif", "."])
def test_any_file_of_an_ome_set_gives_the_set(ome_set, read, stack, name):
    image = read(ome_set / name)
    assert (image.axes, image.spacing) == ("ZYX", (0.5, 0.2, 0.2))
    np.testing.assert_array_equal(image.data, stack)


@pytest.mark.parametrize("lost", ["z4*", "[sz][e0124]*"])
def test_an_incomplete_ome_set_names_what_it_lacks(ome_set, lost):
    for file in ome_set.glob(lost):
        file.unlink()
    with pytest.raises(ValueError, match=r"multi-file OME set.*(z[014]\.ome\.tif|companion)"):
        read_image(ome_set / "z3.ome.tif")


def test_a_folder_with_a_file_for_each_position_is_no_stack(tmp_path, stack):
    images = ome_xml(["p0.ome.tif"], 0).partition("<Image")[2].removesuffix("</OME>")
    images = f"<Image{images}<Image{images.replace('p0', 'p1').replace(':0', ':1')}"
    for n in range(2):
        options = {"description": ome(images, n), "metadata": None}
        tifffile.imwrite(tmp_path / f"p{n}.ome.tif", stack[n], **options)
    for place in (tmp_path, tmp_path / "p0.ome.tif", tmp_path / "p1.ome.tif"):
        np.testing.assert_array_equal(read_image(place, series=1).data, stack[1])


def write_lsm(path, data, **options):
    """Positions, slices and channels, each page followed by its thumbnail."""
    positions, slices, channels, height, width = data.shape
    header = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    counts = {"X": width, "Y": height, "Z": slices, "Channels": channels, "Time": 1, "P": positions}
    for name, value in counts.items():
        header[f"Dimension{name}"] = value
    header["MagicNumber"], header["StructureSize"] = 0x0400494C, header.nbytes
    header["VoxelSizeX"], header["VoxelSizeY"], header["VoxelSizeZ"] = 2e-7, 3e-7, 1.5e-6
    tag = (34412, "B", header.nbytes, header.tobytes(), True)
    if channels > 1:
        options = {"photometric": "rgb", "planarconfig": "separate", **options}
    with tifffile.TiffWriter(path) as writer:
        for page in data.reshape(-1, channels, height, width):
            writer.write(page.squeeze(), metadata=None, extratags=[tag], **options)
            thumbnail = np.zeros((3, 4, 5), np.uint8)
            colours = {"photometric": "rgb", "planarconfig": "separate"}
            writer.write(thumbnail, metadata=None, subfiletype=1, **colours)
    with tifffile.TiffFile(path, is_lsm=False) as tiff, path.open("r+b") as stream:
        for page in tiff.pages[::2] if channels == 1 else ():
            # Zeiss lists one channel as a separate plane, which tifffile will not write.
            stream.seek(page.tags["ResolutionUnit"].offset)
            stream.write(struct.pack("<HHII", 284, 3, 1, 2))


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_lsm_has_its_stored_values_whatever_table_displays_them(path, rng, dtype):
    data = rng.integers(0, 256, (1, 5, 1, 8, 9)).astype(dtype)
    write_lsm(path, data, colormap=rng.integers(0, 2**16, (3, 256**data.itemsize), np.uint16))
    image = read_image(path)
    assert (image.axes, image.spacing, image.unit) == ("ZYX", (1.5, 0.3, 0.2), "um")
    np.testing.assert_array_equal(image.data, data.squeeze(), strict=True)


@pytest.mark.parametrize("channels", [3, 4])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_series_chooses_a_stage_position(path, read, rng, channels, compression):
    data = rng.integers(0, 256, (2, 5, channels, 8, 9), np.uint8)
    write_lsm(path, data, compression=compression)
    assert (read_image(path).axes, series_in(path, None)) == ("QZCYX", [0, 1])
    assert read(path, series=1).axes == "ZCYX"
    np.testing.assert_array_equal(read(path, series=1).data, data[1])
    with pytest.raises(ValueError, match="from 0 to 1, got 2"):
        read_image(path, series=2)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_pages_that_the_description_leaves_out_get_a_warning(path, stack, kind, compression):
    options = {"compression": compression, "metadata": None, "append": "force"}
    tifffile.imwrite(path, stack, compression=compression, metadata={"axes": "ZYX"}, **{kind: True})
    tifffile.imwrite(path, stack[0], **options)
    with pytest.warns(UserWarning, match="6 pages, of which only the 5"):
        np.testing.assert_array_equal(read_image(path).data, stack)


def test_a_thumbnail_after_an_imagej_picture_is_no_plane(path, stack):
    tifffile.imwrite(path, stack[0], imagej=True)
    tifffile.imwrite(path, stack[0, :4, :4], subfiletype=1, metadata=None, append="force")
    np.testing.assert_array_equal(read_image(path).data, stack[0])


def write_micromanager(path, data, absent=()):
    """Time points, positions and slices of uint16, with the index that Micro-Manager keeps."""
    times, positions, slices, height, width = data.shape
    plan = {"Frames": times, "Positions": positions, "Slices": slices, "Channels": 1}
    summary = json.dumps({"MicroManagerVersion": "2.0", "TimeFirst": True, **plan}).encode()
    places = [place for n, place in enumerate(np.ndindex(data.shape[:3])) if n not in absent]
    index_at, size = 40 + len(summary), data[0, 0, 0].nbytes
    first, step = index_at + 8 + 20 * len(places), 162 + size + 6
    index, pages = struct.pack("<II", 3453623, len(places)), b""
    for n, (t, position, z) in enumerate(places):
        at = first + n * step
        index += struct.pack("<5I", 0, z, t, position, at)
        tags = {254: 0, 256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: at + 162, 274: 1}
        tags |= {277: 1, 278: height, 279: size, 296: 1}
        pages += struct.pack("<H", 13)
        pages += b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        pages += struct.pack("<HHII", 51123, 2, 6, at + 162 + size)
        pages += struct.pack("<I", at + step if n + 1 < len(places) else 0)
        pages += data[t, position, z].tobytes() + b"{   }\0"
    offsets = first, 54773648, index_at, 483765892, 0, 99384722, 0, 2355492, len(summary)
    path.write_bytes(b"II*\0" + struct.pack("<9I", *offsets) + summary + index + pages)


def test_micromanager_positions_and_a_stopped_recording(path, read, rng):
    data = rng.integers(0, 999, (3, 2, 4, 6, 7), np.uint16)
    write_micromanager(path, data, absent={22, 23})
    assert read(path, series=0).axes == "TZYX"
    np.testing.assert_array_equal(read(path, series=0).data, data[:, 0])
    with pytest.warns(UserWarning, match="only the 2 complete time points of 3"):
        np.testing.assert_array_equal(read_image(path, series=1).data, data[:2, 1])
    write_micromanager(path, data, absent={9})
    with pytest.raises(ValueError, match="11 of its 12 pages"):
        read_image(path, series=0)
