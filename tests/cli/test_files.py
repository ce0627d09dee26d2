import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import jscsp
from jscsp._cli import source


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def test_bad_files_get_one_line_each_and_do_not_stop_the_rest(run, spots):
    Path("cut.png").write_bytes(Path("spots.png").read_bytes()[:200])
    Path("text\n.png").write_text("hello")
    Path("folder").mkdir()
    result = run("blobs", "-q", "cut.png", "absent.png", "spots.png", "text\n.png", "folder")
    assert result.status == 1
    assert [row["file"] for row in result.rows] == ["spots.png"] * 2
    assert [line.split(" (")[0] for line in result.lines] == [
        "jscsp: cut.png: damaged or truncated",
        "jscsp: absent.png: No such file or directory",
        "jscsp: text\\n.png: not a readable TIFF, PNG, 8-bit JPEG, BMP, GIF, WebP, CZI, ND2, FITS "
        "or .npy file",
        "jscsp: folder: the folder holds no image files",
    ]


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        ({}, "", "shape (5, 8, 9) are; name them with --axes ZYX or TYX or CYX"),
        ({}, "--axes QQQ", "--axes ZYX or TYX or CYX"),
        ({}, "--axes ZY", "axes must be one of the letters"),
        ({}, "--axes ZYX --spacing 1,2", "one per spatial axis (3); got 2"),
        ({}, "--series 1", "series must be from 0 to 0"),
        (
            {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}},
            "",
            "--spacing Z,0.5,0.5",
        ),
    ],
)
def test_doubt_names_the_flag(run, options, flags, message):
    tifffile.imwrite("a.tif", np.zeros((5, 8, 9), np.uint8), **options)
    result = run(f"blobs a.tif {flags}")
    assert (result.status, result.out, len(result.lines)) == (1, "", 1)
    assert message in result.lines[0]


def test_work_that_exceeds_the_memory_is_refused(run, spots, monkeypatch):
    assert source.installed_memory() > 1e8
    monkeypatch.setattr(source, "installed_memory", lambda: 10_000)
    assert "GB of memory" in run("blobs spots.png").lines[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("smooth spots.png -o spots.png --overwrite", "is an input"),
        ("smooth spots.png -o soft.png --overwrite", "is an input"),
        ("smooth soft.png -o out/../hard.png --overwrite", "is an input"),
        ("smooth spots.png spots.smooth.tif --overwrite", "is an input"),
        ("blobs spots.png -o soft.png", "is an input"),
        ("blobs --plot other.png spots.png", "exists; pass --overwrite"),
        ("blobs -o other.png spots.png", "takes a CSV table"),
        ("edges spots.png --plot a.png --mask ./A.png", "written twice"),
        ("blobs spots.png other.png --plot a.png", "takes a folder"),
        ("blobs spots.png --plot a.doc", "must end in one of"),
        ("blobs spots.png --plot other.png/", "is not a folder"),
        ("blobs spots.png -o out", "is a folder"),
        ("smooth . -o new.tif", "is inside an input"),
        ("smooth . -o other.png --overwrite", "is inside an input"),
        ("blobs spots.png -o absent/a.csv", "there is no folder absent"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(run, spots, command, message):
    Path("soft.png").symlink_to("spots.png")
    os.link("spots.png", "hard.png")
    shutil.copy("spots.png", "other.png")
    Path("out").mkdir()
    before = contents()
    result = run(command)
    assert (result.status, result.out, len(result.lines)) == (2, "", 1)
    assert message in result.lines[0]
    assert contents() == before


def test_inputs_with_one_stem_get_separate_outputs(run, spots):
    names = ["day1/a.png", "day2/a.png", "day2/a.tif", "day2/b.png"]
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        shutil.copy("spots.png", name)
    assert run("smooth", *names, "-o", "out").status == 0
    assert sorted(file.as_posix() for file in Path("out").rglob("*.tif")) == [
        "out/b.smooth.tif",
        "out/day1/a.smooth.tif",
        "out/day2/a.png.smooth.tif",
        "out/day2/a.tif.smooth.tif",
    ]
    assert run("smooth", *names, "-o", "out", "--overwrite").status == 0


@pytest.mark.parametrize("flag", ["blobs -o", "ridges -o t.csv --path-table"])
@pytest.mark.parametrize("name", ["a.fits", "a.czi", "a.nd2", "a.lsm", "a.csv", "notes"])
def test_a_table_replaces_only_a_table(run, spots, flag, name):
    Path(name).write_bytes(b"SIMPLE  =   T")
    result = run(f"{flag} {name} spots.png")
    assert (result.status, Path(name).read_bytes()) == (2, b"SIMPLE  =   T")
    assert "is not a table" in result.lines[0]


def test_a_table_replaces_an_empty_file_its_own_kind_or_with_overwrite_any(run, spots):
    table = run("blobs spots.png").out
    for content, flags in (("", ""), (table + table, ""), ("raw", "--overwrite")):
        Path("a.fits").write_text(content)
        assert run(f"blobs spots.png -o a.fits {flags}").status == 0
        assert Path("a.fits").read_text() == table


def test_a_movie_of_absurd_length_is_refused(run):
    zarr.open_array("movie.zarr", mode="w", shape=(10**9, 8, 8), chunks=(1, 8, 8), dtype="u1")
    result = run("blobs movie.zarr --axes TYX")
    assert result.status == 1
    assert "over the limit of 10,000,000" in result.lines[0]


def test_table_replaces_the_old_one_only_if_something_succeeded(run, spots):
    Path("a.csv").write_text(old := run("edges spots.png").out)
    assert run("blobs absent.png -o a.csv").status == 1
    assert Path("a.csv").read_text() == old
    assert run("blobs spots.png -o a.csv").out == ""
    assert Path("a.csv").read_text() == run("blobs spots.png").out


@pytest.mark.parametrize(
    "name", ["=1+1.png", "-2.png", "+a.png", "@a.png", "\t=a.png", "1e5", "007", "MARCH1", "TRUE"]
)
def test_names_stay_text_in_a_spreadsheet(run, spots, name):
    shutil.copy("spots.png", name)
    assert run("blobs", "--", name).rows[0]["file"] == f"./{name}"


@pytest.mark.parametrize("name", ['a,"b";=c.png', "細胞.png", "001.png"])
def test_other_names_are_kept(run, spots, name):
    shutil.copy("spots.png", name)
    assert run("blobs", name).rows[0]["file"] == name


def test_unit_cannot_carry_a_formula(run, spots):
    tifffile.imwrite("a.tif", spots, imagej=True, metadata={"unit": "@SUM(1,2)"})
    assert run("blobs a.tif").out.splitlines()[1].endswith(",")


def test_a_folder_is_one_image(run, spots):
    Path("movie").mkdir()
    for number in (1, 2, 10):
        tifffile.imwrite(f"movie/t{number}.tif", spots * (number == 10))
    assert "--axes ZYX or TYX or CYX" in run("blobs movie").lines[0]
    result = run("blobs movie --axes TYX -q")
    assert result.numbers("frame").tolist() == [[2], [2]]
    assert result.lines == ["movie: slices seem to be missing between t2.tif and t10.tif"]


def test_every_image_of_a_file_is_searched_and_numbered(run, spots):
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        writer.write(0 * spots)
        writer.write(spots)
    result = run("blobs spots.png a.tif")
    assert result.out.splitlines()[0].endswith(",unit,series")
    assert [row["series"] for row in result.rows] == ["", "", "1", "1"]
    assert result.lines[1].startswith("a.tif, series 0: blobs: 0")
    assert run("blobs a.tif --series 1").out == run("blobs spots.png").out.replace(
        "spots.png", "a.tif"
    )
    assert "--series" in run("blobs a.tif --plot a.png").lines[0]


def test_a_missing_extra_fails_only_that_file(run, spots, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "jscsp.io._formats.nd2", raising=False)
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    result = run("blobs a.nd2 spots.png -q")
    assert (result.status, len(result.rows)) == (1, 2)
    assert "'formats' extra" in result.lines[0]


def test_the_sample_has_the_spots_that_it_promises(run):
    assert "with 25 spots" in run("sample").lines[0]
    result = run("blobs cells.tif")
    assert [row["unit"] for row in result.rows] == ["um"] * 25
    assert "exists; pass --overwrite" in run("sample cells.tif").lines[0]
    assert "must end in .tif" in run("sample cells.png").lines[0]


def test_a_fourth_channel_is_not_dropped_in_silence(run, spots):
    tifffile.imwrite("four.tif", np.stack([0 * spots] * 3 + [spots], axis=-1))
    assert run("blobs four.tif").lines[-1].endswith("if it is not, pass --axes YXC")
    assert [row["channel"] for row in run("blobs four.tif --axes YXC").rows] == ["3", "3"]


@pytest.fixture
def project(run, spots):
    """A Zarr group with the arrays `raw` and `other`."""
    zarr.open_group("proj.zarr", mode="w")
    for name in ("raw", "other"):
        zarr.open_array(f"proj.zarr/{name}", mode="w", shape=spots.shape, dtype="u1")[:] = spots


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("features proj.zarr/raw -o proj.zarr", "holds an input"),
        ("features proj.zarr/raw -o proj.zarr/", "holds an input"),
        ("features proj.zarr/raw -o link.zarr", "holds an input"),
        ("features shortcut -o proj.zarr", "holds an input"),
        ("features proj.zarr/away.png -o proj.zarr", "holds an input"),
        ("features view.zarr -o proj.zarr", "holds an input"),
        ("features proj.zarr --series 0 -o proj.zarr/", "is an input"),
        ("features proj.zarr --series 0 -o proj.zarr/raw/f.zarr", "is inside an input"),
        ("blobs proj.zarr/raw -o proj.zarr/raw/t.csv", "is inside an input"),
        ("blobs proj.zarr/raw -o proj.zarr/{mark}", "is a part of an input"),
        ("blobs spots.png --valid proj.zarr/raw --plot proj.zarr/raw/a.png", "is inside an input"),
        ("smooth slices --axes ZYX -o spots.png", "is a part of an input"),
        ("smooth spots.png -o proj.zarr", "is a Zarr store"),
        ("smooth spots.png -o proj.zarr/other/", "is a Zarr store"),
        ("blobs spots.png -o proj.zarr/", "is a folder"),
        ("blobs spots.png -o new.zarr", "is a folder"),
        ("blobs spots.png --plot new.zarr/", "is a Zarr store"),
    ],
)
def test_an_output_neither_holds_nor_is_nor_lies_in_what_is_read(run, project, command, message):
    Path("link.zarr").symlink_to("proj.zarr")
    Path("shortcut").symlink_to("proj.zarr/raw")
    Path("proj.zarr/away.png").symlink_to("../spots.png")
    zarr.open_group("view.zarr", mode="w")
    Path("view.zarr/0").symlink_to("../proj.zarr/raw")
    Path("slices").mkdir()
    Path("slices/z1.png").symlink_to("../spots.png")
    mark = next(file.name for file in Path("proj.zarr").glob("*z*") if file.is_file())
    before = contents()
    result = run(f"{command.format(mark=mark)} --overwrite")
    assert (result.status, len(result.lines)) == (2, 1)
    assert message in result.lines[0]
    assert contents() == before


def test_another_file_of_the_input_set_is_not_replaced(run, spots):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="48" SizeY="40" SizeZ="2" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"z{z}.ome.tif", spots, description=xml, metadata=None)
    before = contents()
    assert "is a part of an input" in run("smooth z0.ome.tif -o z1.ome.tif --overwrite").lines[0]
    assert contents() == before


def test_outputs_beside_what_is_read_are_allowed(run, project):
    Path("slices").mkdir()
    shutil.copy("spots.png", "slices")
    for _ in range(2):
        assert run("blobs slices -o slices/blobs.csv --overwrite").status == 0
        flags = "--feature smoothed --overwrite"
        assert run(f"features proj.zarr/raw -o proj.zarr/f.zarr/ {flags}").status == 0
    assert jscsp.io.read_image("proj.zarr/f.zarr").data.shape == (3, 40, 48)
    assert not list(Path().rglob("*.tif"))
