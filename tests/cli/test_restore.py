"""``bandfuse denoise`` and ``bandfuse inpaint``"""

import json

import numpy as np
import pytest
import rasterio
from commands import run
from files import north_up, save_gdal
from synthetic import make_truth, psnr

import bandfuse

TRUTH = make_truth(3, (64, 256))
PLACE = north_up(10)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, image, nodata=None, transform=PLACE):
    save_gdal(
        name, image, transform, nodata=nodata, edit=lambda f: f.set_band_description(1, "blue")
    )


def read(name):
    with rasterio.open(name) as file:
        assert (file.transform, file.descriptions[0]) == (PLACE, "blue")
        return file.read()


def test_denoising_in_tiles_gives_what_the_function_gives():
    noisy = (TRUTH + np.random.default_rng(0).normal(500, 60, TRUTH.shape)).astype(np.uint16)
    write("noisy.tif", noisy)
    told = json.loads(run("denoise noisy.tif -o out.tif --noise 60 --tile-size 64 --json").stdout)
    assert (told["tiles"], told["noise"]) == (4, [60] * 3)
    assert bandfuse.denoise("noisy.tif", "whole.tif", noise=60).image is None
    assert np.abs(read("out.tif").astype(int) - read("whole.tif")).max() <= 1
    assert psnr(read("out.tif") - 500.0, TRUTH) > psnr(noisy - 500.0, TRUTH) + 2


def test_inpainting_fills_nodata_and_the_mask():
    image, mask = TRUTH.astype(np.int16), np.zeros((1, 64, 256), np.uint8)
    image[:, 10:14], mask[:, 40:44] = -9999, 255
    write("image.tif", image, nodata=-9999)
    write("mask.tif", mask, nodata=0)
    write("pan.tif", TRUTH.mean(0, keepdims=True))
    result = run("inpaint image.tif --mask mask.tif --guide pan.tif -o out.tif")
    assert "2,048 pixels" in result.stderr
    changed = (read("out.tif") != image).any((0, 2))
    assert list(np.flatnonzero(changed)) == [10, 11, 12, 13, 40, 41, 42, 43]
    assert psnr(read("out.tif"), TRUTH) > 38


def test_a_gap_wider_than_a_tile_and_its_halo_shows_no_seam():
    ramp = TRUTH[:1] + np.linspace(0, 5000, 256, dtype=np.float32)
    ramp[:, :, 20:236] = np.nan
    write("ramp.tif", ramp)
    run("inpaint ramp.tif -o tiled.tif --tile-size 32")
    run("inpaint ramp.tif -o whole.tif")
    assert np.abs(read("tiled.tif") - read("whole.tif")).max() < 25
    assert ramp[:, :, :20].max() < read("tiled.tif")[0, 32, 128] < ramp[:, :, 236:].min()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise a.tif --guide moved.tif -o out.tif", "is not on the grid of a.tif"),
        ("inpaint a.tif --mask none.tif -o out.tif", "none.tif: no such file"),
        ("inpaint a.tif --mask b.tif -o b.tif --overwrite", "input"),
        ("denoise a.tif -o b.tif", "--overwrite"),
    ],
)
def test_a_refusal_is_one_line_and_harms_nothing(tmp_path, line, message):
    write("a.tif", TRUTH)
    write("b.tif", TRUTH)
    write("moved.tif", TRUTH, transform=north_up(10, left=500_030))
    (error,) = run(line, status=1).stderr.splitlines()
    assert message in error
    assert len(list(tmp_path.iterdir())) == 3
    np.testing.assert_array_equal(read("b.tif"), TRUTH)
