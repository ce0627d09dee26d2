"""No library writes ND2, so these tests write the least that the nd2 package reads."""

import struct

import nd2
import numpy as np
import pytest

from jscsp.io import read_image

MAP_END = b"ND2 CHUNK MAP SIGNATURE 0000001!"


def variant(name, value):
    """A value in Nikon's binary tree."""
    kind, layout = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d"), dict: (11, "")}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if layout:
        return head + struct.pack(layout, value)
    body = b"".join(variant(*item) for item in value.items())
    length = len(head) + 12 + len(body)
    return head + struct.pack("<IQ", len(value), length) + body + bytes(8 * len(value))


def chunk(name, content, room=4072):
    return struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.ljust(room, b"\0") + content


def write_nd2(path, data, *, planes=2, calibrated=True, recorded=None, lost=None):
    """From time points, positions, slices, rows, columns and components."""
    times, positions, slices, height, width, components = data.shape
    frames = data.reshape(-1, height, width, components)[:recorded]
    loops = {}
    for kind, parameters in [
        (4, {"uiCount": slices, "dZStep": 1.5}),
        (2, {"Points": {f"p{n}": {"dPosX": float(n)} for n in range(positions)}}),
        (1, {"uiCount": times, "dStart": 0.0, "dPeriod": 1.0, "dDuration": 9.0}),
    ]:
        loops = {"eType": kind, "uLoopPars": parameters, "ppNextLevelEx": {"i0": loops}}
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * components}
    attributes |= {"uiComp": components, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes |= {"uiSequenceCount": len(frames)}
    spectrum = {"uiCount": 1, "pPoint": {"Point0": {"eType": 4, "dWavelength": 488.0}}}
    dye = {"m_ExcitationSpectrum": spectrum, "m_EmissionSpectrum": spectrum}
    channel = {"uiCompCount": components // planes, "pFluorescentProbe": dye}
    channels = {f"a{n}": channel for n in range(planes)}
    picture = {"bCalibrated": calibrated, "dCalibration": 0.2}
    picture |= {"sPicturePlanes": {"uiCount": planes, "sPlaneNew": channels}}
    chunks = {
        b"ImageAttributesLV!": variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": variant("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": variant("SLxPictureMetadata", picture),
        **{b"ImageDataSeq|%d!" % n: bytes(8) + f.tobytes() for n, f in enumerate(frames)},
    }
    chunks.pop(lost, None)
    content, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, body in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(body))
        content += chunk(name, body)
    index += MAP_END + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))


@pytest.fixture
def data(rng):
    return rng.integers(0, 4096, (3, 2, 4, 6, 7, 2), np.uint16)


def test_positions_with_their_axes_and_voxel_size(path, read, data):
    data[0, 1, 0] = 0  # dark, not missing
    write_nd2(path, data)
    with pytest.raises(ValueError, match=r"holds 2 images.*--series"):
        read_image(path)
    image = read(path, series=1)
    assert (image.axes, image.spacing, image.unit) == ("TZCYX", (1.5, 0.2, 0.2), "um")
    np.testing.assert_array_equal(image.data, np.moveaxis(data[:, 1], -1, 2), strict=True)
    np.testing.assert_array_equal(image.data, nd2.imread(path)[:, 1])


def test_colours_come_as_rgb_and_no_pixel_size_is_invented(path, read, rng):
    bgr = rng.integers(0, 4096, (1, 1, 1, 6, 7, 3), np.uint16)
    write_nd2(path, bgr, planes=1, calibrated=False)
    image = read(path)
    assert (image.axes, image.spacing) == ("YXS", None)
    np.testing.assert_array_equal(image.data, bgr[0, 0, 0, ..., ::-1])


@pytest.mark.parametrize(("position", "times"), [(0, 2), (1, 1)])
def test_a_stopped_recording_gives_its_complete_time_points(path, data, position, times):
    write_nd2(path, data, recorded=14)
    with pytest.warns(UserWarning, match=f"only the {times} complete time points of 3"):
        image = read_image(path, axes="TZCYXS", series=position)
    np.testing.assert_array_equal(image.data, np.moveaxis(data[:times, position], -1, 2))


@pytest.mark.parametrize("fault", [{"recorded": 3}, {"lost": b"ImageDataSeq|9!"}, {}])
def test_missing_frames_are_not_zeros(path, data, fault):
    write_nd2(path, data, **fault)
    path.write_bytes(path.read_bytes()[: None if fault else -100])
    with pytest.raises(ValueError, match="damaged or truncated"):
        read_image(path, series=0)
