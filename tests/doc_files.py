"""A small stand-in for each file that an example in the manual names."""

import h5py
import numpy as np
from files import map_info, north_up, save_envi, save_gdal
from scipy.io import savemat
from synthetic import make_pair, make_response, make_truth

LANDSAT = "LC08_L1TP_195025_20130707_20170503_01_T1"
SENTINEL2 = "S2A_MSIL2A_20170617T113321.SAFE/GRANULE/L2A/IMG_DATA"
CUBE = make_truth(24, (144, 144))
TRUTH = CUBE[::3]


def make_doc_files(folder):
    for make in (_plain, _landsat, _sentinel2, _hyperspectral, _benchmarks):
        make(folder)


def _reduced(image, ratio):
    return image if ratio == 1 else make_pair(image, ratio).coarse


def _save(path, image, ratio=1, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    save_gdal(path, _reduced(image, ratio).astype("uint16"), north_up(ratio), **profile)


def _plain(folder):
    noisy = TRUTH + np.random.default_rng(0).normal(0, 20, TRUTH.shape)
    gap = np.zeros(TRUTH.shape[1:])
    gap[20:30, 40:60] = 1
    _save(folder / "pan.tif", TRUTH.mean(0))
    _save(folder / "ms.tif", TRUTH, 4)
    _save(folder / "truth.tif", TRUTH)
    _save(folder / "fused.tif", noisy)
    _save(folder / "noisy.tif", noisy)
    _save(folder / "gaps.tif", TRUTH * (1 - gap), nodata=0)
    _save(folder / "clouds.tif", gap.T)


def _landsat(folder):
    for place in (folder, folder / LANDSAT):
        _save(place / f"{LANDSAT}_B8.TIF", TRUTH[:3].mean(0))
        for band, name in enumerate(("B2", "B3", "B4", "BQA")):
            _save(place / f"{LANDSAT}_{name}.TIF", TRUTH[[band]], 2)


def _sentinel2(folder):
    sizes = {"B01": 60, "B02": 10, "B03": 10, "B04": 10, "B05": 20, "B08": 10, "B8A": 20}
    for band, (name, size) in enumerate(sizes.items()):
        _save(folder / "patch" / f"S2A_{name}.tif", TRUTH[[band]], size // 10)
        for place in (folder / "s2", folder / SENTINEL2 / f"R{size}m"):
            path = place / f"T32_{name}_{size}m.jp2"
            _save(path, TRUTH[[band]], size // 10, driver="JP2OpenJPEG", QUALITY=100)


def _hyperspectral(folder):
    _save(folder / "hs.tif", CUBE, 12)
    np.savetxt(folder / "response.csv", make_response(len(CUBE), len(TRUTH)), delimiter=",")
    cube = _reduced(CUBE, 3)
    save_envi(folder / "enmap.bsq", cube, extra=map_info(3))
    with h5py.File(folder / "PRS_L2D.he5", "w") as file:
        file["HCO/VNIR_Cube"], file["PCO/Cube"] = cube.transpose(1, 0, 2), CUBE.mean(0)
    with h5py.File(folder / "EMIT_L2A_RFL.nc", "w") as file:
        file["reflectance"] = cube.transpose(1, 2, 0)
        labels = "downtrack", "crosstrack", "bands"
        for axis, label in zip(file["reflectance"].dims, labels, strict=True):
            axis.label = label


def _benchmarks(folder):
    pair = {"I_MS": _reduced(TRUTH, 4).transpose(1, 2, 0), "I_PAN": TRUTH.mean(0)}
    savemat(folder / "imgWV2.mat", pair)
    savemat(folder / "PaviaU.mat", {"paviaU": CUBE.transpose(1, 2, 0)})
    (folder / "balloons_ms").mkdir()
    for number, band in enumerate(TRUTH, 1):
        save_gdal(folder / "balloons_ms" / f"{number:02}.png", band.astype("uint16"), driver="PNG")
