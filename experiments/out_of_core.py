"""Blobs in a Zarr volume several times larger than the memory used, then on a local cluster."""

import shutil
import time
from pathlib import Path

import dask
import numpy as np
import zarr
from distributed import Client, LocalCluster
from scipy.spatial import KDTree

import jscsp
from experiments import pictures
from experiments.memory import resident_peak
from experiments.report import Row, write_table

SHAPE = (1024, 1280, 1408)
SIGMAS = np.geomspace(1.5, 3, 4)
_CHUNK = 128
_PITCH = 64


def run(output: Path) -> None:
    store = output / "volume.zarr"
    volume, centres = _write_volume(store)
    try:
        with dask.config.set(scheduler="synchronous"):
            rows = [_search("one process", volume, centres)]
        rows[0] |= {
            "peak GB": resident_peak() / 1e9,
            "volume / peak": volume.nbytes / resident_peak(),
        }
        loopback = {"host": "127.0.0.1", "dashboard_address": None}
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
            ) as cluster,
            Client(cluster),
        ):
            rows.append(_search("2 workers on loopback", volume, centres))
    finally:
        shutil.rmtree(store)
    write_table(output / "out_of_core.csv", rows, show=True)


def _write_volume(store: Path) -> tuple[zarr.Array, np.ndarray]:
    """Spots on a lattice whose every other plane is a seam between chunks."""
    rng = np.random.default_rng(0)
    centres = pictures.scattered(np.floor_divide(SHAPE, _PITCH) - 1, _PITCH, rng) + _PITCH / 2
    widths = rng.uniform(1.7, 2.7, len(centres))
    shape = (_CHUNK,) * 3
    volume = zarr.open_array(str(store), mode="w", shape=SHAPE, chunks=shape, dtype="f4")
    for block in np.ndindex(volume.cdata_shape):
        local = centres - np.multiply(block, _CHUNK)
        near = np.all((local > -_PITCH / 4) & (local < _CHUNK + _PITCH / 4), axis=1)
        volume.blocks[block] = pictures.spots(shape, local[near], widths[near], (1, 1, 1))
    return volume, centres


def _search(where: str, volume: zarr.Array, centres: np.ndarray) -> Row:
    start = time.perf_counter()
    blobs = jscsp.chunked.detect_blobs(volume, SIGMAS, threshold=0.1)
    seconds = time.perf_counter() - start
    distance, nearest = KDTree(centres).query(blobs.position)
    return {
        "where": where,
        "volume GB": volume.nbytes / 1e9,
        "spots": len(centres),
        "found": int(blobs.count),
        "distinct": len(set(nearest)),
        "farthest": float(distance.max()),
        "seconds": seconds,
    }
