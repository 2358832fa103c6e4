import json

import pytest
from commands import invoke
from files import north_up, ramp, save_gdal


def info(*arguments):
    return invoke("info", *arguments)


@pytest.fixture
def pair(tmp_path):
    def edit(dataset):
        dataset.descriptions = "[red]<b>", "two\nlines", "dead"

    cube = ramp(3, 10, 10, "float32")
    cube[2] = 4
    return (
        save_gdal(tmp_path / "ms.tif", cube, north_up(4), nodata=float("nan"), edit=edit),
        save_gdal(tmp_path / "pan.tif", ramp(1, 40, 80), north_up(1)),
    )


def test_it_says_what_fuse_would_do(pair):
    lines = info(*pair).stdout.splitlines()
    assert lines[-5:-1] == [
        "fine      1 band of 40 × 80 (pan)",
        r"coarse    3 bands of 10 × 10 ([red]<b>, two\nlines, dead); ratio 4; "
        "first centre at fine (1.5, 1.5)",
        "overlap   50.0% of the fine image",
        "output    3 bands of 40 × 40, float32, nodata nan, 19KB uncompressed",
    ]
    assert lines[-1].endswith("ms.tif: band 3 set aside (constant)")


def test_json_holds_the_same(pair):
    found = json.loads(info(*pair, "--json", "--with-fine").stdout)
    assert [group["role"] for group in found["groups"]] == ["fine", "coarse"]
    assert [band["set_aside"] for band in found["groups"][1]["bands"]] == [None, None, "constant"]
    assert found["images"][0]["bounds"] == [500_000, 4_999_960, 500_040, 5_000_000]
    assert (found["output"]["shape"], found["output"]["nodata"]) == ([4, 40, 40], "nan")


def test_one_image_is_just_described(pair):
    found = json.loads(info(pair[1], "--json").stdout)
    assert (found["images"][0]["shape"], found["output"], found["refusal"]) == (
        [1, 40, 80],
        None,
        None,
    )


def test_images_that_make_no_pair_are_described_with_the_reason(tmp_path, pair):
    result = info(pair[0], save_gdal(tmp_path / "bare.tif", ramp()))
    assert result.exit_code == 0
    assert "not georeferenced" in result.stdout
    assert result.stdout.splitlines()[-1].startswith("refusal")


def test_an_unreadable_file_is_one_line_and_a_failure(tmp_path):
    (tmp_path / "a.tif").write_bytes(b"II*\0\xff\xff\0\0")
    result = info(tmp_path / "a.tif")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "a.tif: cannot be read" in result.stderr
