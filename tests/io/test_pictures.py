import io
import struct
import zlib

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageFile
import PIL.ImageOps
import pytest

from jscsp.io import read_image


def png_bytes(width, height, depth, rows, colour_type=0, exif=None):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    body = chunk(b"IHDR", header) + (b"" if exif is None else chunk(b"eXIf", exif))
    body += chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + body


@pytest.fixture
def rgb(rng):
    return rng.integers(0, 256, (24, 40, 3), np.uint8)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_every_bit_and_drops_alpha(tmp_path, rng, dtype, samples):
    data = rng.integers(0, np.iinfo(dtype).max, (6, 9, samples), dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    image = read_image(tmp_path / "a.png")
    assert (image.axes, image.spacing) == ("YX" if samples < 3 else "YXS", None)
    expected = data[..., 0] if samples < 3 else data[..., :3]
    np.testing.assert_array_equal(image.data, expected, strict=True)


@pytest.mark.parametrize(("depth", "values"), [(1, [0, 1]), (2, [1, 3]), (4, [7, 2])])
def test_shallow_png_is_not_stretched(tmp_path, depth, values):
    (tmp_path / "a.png").write_bytes(png_bytes(2, 1, depth, b"\0\x72"))
    assert read_image(tmp_path / "a.png").data.tolist() == [values]


@pytest.mark.parametrize("suffix", ["png", "gif", "bmp", "tif"])
def test_palette_is_applied(tmp_path, rgb, suffix):
    picture = PIL.Image.fromarray(rgb).quantize(7)
    picture.save(tmp_path / f"a.{suffix}")
    image = read_image(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(image.data, np.asarray(picture.convert("RGB")), strict=True)


@pytest.mark.parametrize("suffix", ["png", "gif", "tif"])
def test_grey_palette_gives_grey(tmp_path, suffix):
    picture = PIL.Image.fromarray(np.array([[0, 1], [2, 1]], np.uint8))
    picture.putpalette([200] * 3 + [10] * 3 + [90] * 3)
    picture.save(tmp_path / f"a.{suffix}", transparency=1)
    assert read_image(tmp_path / f"a.{suffix}").data.tolist() == [[200, 10], [90, 10]]


@pytest.mark.parametrize("orientation", range(9))
@pytest.mark.parametrize(("suffix", "mode"), [("jpg", "RGB"), ("png", "P"), ("tif", "RGB")])
def test_orientation_matches_a_viewer(tmp_path, rgb, orientation, suffix, mode):
    exif = PIL.Image.Exif()
    exif[0x0112] = orientation
    path = tmp_path / f"a.{suffix}"
    PIL.Image.fromarray(rgb).convert(mode).save(path, exif=exif)
    with PIL.Image.open(path) as picture:
        shown = np.asarray(PIL.ImageOps.exif_transpose(picture).convert("RGB"))
    assert shown.shape[0] == (40 if orientation > 4 else 24)
    np.testing.assert_array_equal(read_image(path).data, shown)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_becomes_rgb(tmp_path, suffix):
    PIL.Image.new("CMYK", (8, 8), (255, 0, 102, 51)).save(tmp_path / f"a.{suffix}")
    image = read_image(tmp_path / f"a.{suffix}")
    assert image.axes == "YXS"
    np.testing.assert_allclose(image.data[4, 4], [0, 204, 122], atol=2)


@pytest.mark.parametrize("suffix", ["png", "gif", "webp"])
def test_animation_has_a_time_axis(tmp_path, suffix):
    first, *rest = (PIL.Image.new("RGB", (5, 4), (value, 0, 9)) for value in (10, 90, 200))
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=rest, lossless=True)
    image = read_image(tmp_path / f"a.{suffix}")
    assert image.axes == "TYXS"
    assert image.data[:, 0, 0, 0].tolist() == [10, 90, 200]


def test_second_picture_of_a_camera_jpeg_is_ignored(tmp_path, rgb):
    picture = PIL.Image.fromarray(rgb)
    picture.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[picture.reduce(2)])
    assert read_image(tmp_path / "a.jpg").data.shape == rgb.shape


@pytest.mark.parametrize("suffix", ["png", "jpg", "gif", "bmp", "webp"])
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.95])
def test_truncated_picture_is_refused_whatever_pillow_is_set_to(
    tmp_path, rgb, monkeypatch, suffix, kept
):
    monkeypatch.setattr(PIL.ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    path = tmp_path / f"a.{suffix}"
    PIL.Image.fromarray(rgb).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"truncated|not a readable"):
        read_image(path)
    assert PIL.ImageFile.LOAD_TRUNCATED_IMAGES
    assert PIL.Image.MAX_IMAGE_PIXELS is not None


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}])
def test_jpeg_that_ends_early_with_an_end_mark_is_refused(tmp_path, rgb, options):
    stream = io.BytesIO()
    PIL.Image.fromarray(rgb).save(stream, "JPEG", **options)
    path = tmp_path / "a.jpg"
    path.write_bytes(stream.getvalue()[:-2] + b"\xff\xff\xd9 and a trailer")
    assert read_image(path).data.shape == rgb.shape
    path.write_bytes(stream.getvalue()[:-40] + b"\xff\xd9")
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


def test_png_with_missing_rows_is_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(png_bytes(4, 4, 8, b"\0abcd" * 2))
    with pytest.raises(ValueError, match="truncated"):
        read_image(tmp_path / "a.png")


def test_bomb_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png_bytes(50_000, 50_000, 8, bytes(100)))
    with pytest.raises(ValueError, match="over the limit of 2,147,483,648 samples"):
        read_image(tmp_path / "a.png")


def test_pillows_own_limit_does_not_apply(tmp_path, rgb, monkeypatch):
    PIL.Image.fromarray(rgb).save(tmp_path / "a.jpg")
    monkeypatch.setattr(PIL.Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / "a.jpg").data.shape == rgb.shape


def test_unreadable_exif_is_ignored(tmp_path, rgb):
    PIL.Image.fromarray(rgb).save(tmp_path / "a.png", exif=b"Exif\0\0not EXIF at all")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png").data, rgb)


def test_content_decides_the_format(tmp_path, rgb):
    PIL.Image.fromarray(rgb).save(tmp_path / "a.tif", "PNG")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, rgb)


@pytest.mark.parametrize("exif", [b"", b"II", b"MM\0*", b"II*\0\x08\0\0\0", b"Exif\0\0"])
def test_png_with_an_empty_exif_block(tmp_path, exif):
    (tmp_path / "a.png").write_bytes(png_bytes(2, 1, 8, b"\0ab", exif=exif))
    assert read_image(tmp_path / "a.png").data.tolist() == [[97, 98]]


@pytest.mark.parametrize("suffix", ["gif", "png", "jpg", "bmp", "webp"])
@pytest.mark.parametrize("trailer", [b"\n", b";", b"\0\0 a note"])
def test_bytes_after_the_end_are_ignored(tmp_path, rgb, suffix, trailer):
    path = tmp_path / f"a.{suffix}"
    PIL.Image.fromarray(rgb).save(path)
    expected = read_image(path).data
    path.write_bytes(path.read_bytes() + trailer)
    np.testing.assert_array_equal(read_image(path).data, expected)


def test_gif_cut_between_its_frames_is_refused(tmp_path, rgb):
    path = tmp_path / "a.gif"
    frames = [PIL.Image.fromarray(rgb), PIL.Image.fromarray(~rgb)]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=50)
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(b"!\xf9\x04")])
    with pytest.raises(ValueError, match="end mark"):
        read_image(path)
