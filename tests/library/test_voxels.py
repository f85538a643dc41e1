"""Images as shapes: their walls, their sealed pores and their files."""

import io
import json

import gmsh
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import cutfem_vp as vp
from cutfem_vp.arrays import norm
from cutfem_vp.cases.analysis.checks import find_warnings
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.geometry.flats import everywhere
from tests.library.drawings import ball, write_image

CENTER = np.array([11.3, 12.9, 12.2])
DIRECTIONS = np.random.default_rng(0).normal(size=(2000, 3))
DIRECTIONS /= norm(DIRECTIONS)[:, None]


@pytest.fixture
def voxels(tmp_path):
    def make(image, voxel_size=1, **keys):
        file = write_image(tmp_path / "image.npy", image)
        return vp.Voxels(file=file, voxel_size=voxel_size, **keys)

    return make


def filling(shape, periodic=(), **body):
    lower, upper = shape.bounds()
    domain = vp.Domain(lower=lower, upper=upper, periodic=periodic)
    bodies = [vp.Body(shape=shape, **body)]
    return vp.Case(domain=domain, fluid=vp.Newtonian(viscosity=1), bodies=bodies)


@pytest.mark.parametrize("radius", [4, 7])
def test_the_wall_is_smooth_and_has_not_shrunk(radius, voxels):
    shape = voxels(ball(24, CENTER, radius), "2 mm")
    field = shape.distance_in(everywhere).scaled(500)
    distance, gradient = field.with_gradient(CENTER + radius * DIRECTIONS)
    assert abs(distance.mean()) < 0.04
    assert np.abs(distance).max() < 0.3  # the steps themselves are up to 0.87 off
    assert norm(gradient - DIRECTIONS).mean() < 0.08
    assert_allclose(field(CENTER + (radius + 3) * DIRECTIONS), 3, atol=0.3)
    assert shape.size == pytest.approx(0.004 * radius, rel=0.03)


def test_greys_place_the_wall_within_a_voxel(voxels):
    solid_share = np.clip(9.3 - np.arange(20), 0, 1)[:, None] * np.ones(8)
    shape = voxels((40 + 160 * solid_share).astype(np.uint8), threshold=120)
    assert_allclose(shape.distance([(9.3, 4), (12, 4), (7, 4)]), [0, 2.7, -2.3], atol=0.03)


def test_a_wall_or_a_gap_of_one_voxel_is_kept(voxels):
    sheet = np.zeros((15, 8, 8), dtype=bool)
    sheet[7] = True
    assert voxels(sheet).distance([(7.5, 4, 4)]) == pytest.approx(-0.5, abs=0.1)
    assert voxels(~sheet).distance([(7.5, 4, 4)]) == pytest.approx(0.5, abs=0.1)


def test_an_image_that_repeats_has_no_seam(voxels):
    center = np.array([2.2, 21.0, 12.0])
    (wall,) = filling(voxels(ball(24, center, 7)), periodic=("x", "y", "z")).walls
    assert len(wall.shifts) == 1
    assert_allclose(wall.distance(center + 7 * DIRECTIONS), 0, atol=0.3)


def test_sealed_pores_are_filled_and_counted(voxels):
    rock = np.ones((20, 20), dtype=bool)
    rock[:, 2:5] = False  # a channel
    rock[8:11, 5:8] = False  # its dead end
    rock[11:13, 8:10] = False  # a pore that meets that at a corner alone
    rock[[0, 1, -2, -1], 12:16] = False  # one pore across the seam
    places = [(5, 3.5), (9.5, 6.5), (12, 9), (0.5, 14)]
    shape = voxels(rock)
    assert shape.sealed_pores == 2
    assert list(shape.distance(places) > 0) == [True, True, False, False]
    assert "filled 2 sealed pore(s), 5% of its volume" in next(find_warnings(filling(shape)))
    with pytest.raises(vp.InputError, match="fill_pores: would remove the grains"):
        filling(shape, fluid_inside=True)
    assert voxels(rock, periodic=()).sealed_pores == 1
    assert np.all(voxels(rock, fill_pores=False).distance(places) > 0)


def test_every_kind_of_file_gives_one_shape_which_is_stored_whole(voxels, tmp_path):
    image = ball(24, CENTER, 7)[:, :22, :20]
    first, *others = (Image.fromarray(255 * page.astype(np.uint8)) for page in image.T)
    first.save(tmp_path / "scan.tif", save_all=True, append_images=others, compression="tiff_lzw")
    np.savez_compressed(tmp_path / "scan.npz", scan=image)
    cases = [filling(vp.Voxels(file=file, voxel_size=1)) for file in tmp_path.glob("scan.*")]
    expected = voxels(image)
    for file in list(tmp_path.iterdir()):
        file.unlink()
    assert len(cases) == 2
    for case in cases:
        text, arrays = pack(case)
        assert json.loads(text)["version"] == 4
        assert unpack(text, arrays).bodies[0].shape.fingerprint == expected.fingerprint


@pytest.mark.parametrize(
    ("center", "radius", "volume"), [((8.2, 7.9), 5, 25 * np.pi), ((8, 8, 0), 4, 256 * np.pi / 3)]
)
def test_gmsh_gets_the_smooth_wall(center, radius, volume, voxels):
    shape = voxels(ball(16, center, radius))
    gmsh.initialize(["gmsh", "-v", "0"], interruptible=False)
    try:
        solids = shape.solid(gmsh.model.occ, 100, 8)
        total = sum(gmsh.model.occ.getMass(*solid) for solid in solids) * 8 ** len(center)
    finally:
        gmsh.finalize()
    assert total == pytest.approx(volume, rel=0.03)


def saved(image):
    np.save(stream := io.BytesIO(), image)
    return stream.getvalue()


def tiff(mode):
    Image.new(mode, (40, 40)).save(stream := io.BytesIO(), "TIFF")
    return stream.getvalue()


REFUSALS = {
    "empty": (b"", "is no NumPy or TIFF image"),
    "short": (saved(np.eye(9))[:-9], "is cut short"),
    "huge": (saved(np.eye(9)).replace(b"(9, 9), }    ", b"(9000, 9000)}"), "over the limit"),
    "row": (saved(np.arange(9)), "give 2 or 3 axes"),
    "blank": (saved(np.zeros((4, 4))), "has no solid"),
    "grey": (saved(1 + np.eye(4)), "has no fluid: its values run from 1 to 2; give a threshold"),
    "nan": (saved(np.full((4, 4), np.nan)), "not real numbers"),
    "objects": (saved(np.full((4, 4), None)), "is damaged"),
    "short tiff": (tiff("L")[:-500], "is damaged"),
    "colour": (tiff("RGB"), "needs grey pages"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_unusable_images_get_one_line(name, tmp_path):
    content, message = REFUSALS[name]
    (path := tmp_path / "scan").write_bytes(content)
    with pytest.raises(vp.InputError, match=rf"^file: \S*scan [^\n]*{message}[^\n]*$"):
        vp.Voxels(file=path, voxel_size=1)
