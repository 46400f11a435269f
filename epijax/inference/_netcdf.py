"""NetCDF-4 files, through h5py or, on a Python for which it has no wheel, through netCDF4."""

import sys
import threading
from pathlib import Path
from typing import Any

import xarray as xr

_ENGINE: Any = "h5netcdf" if sys.version_info < (3, 15) else "netcdf4"
# The fits of a batch are saved from threads, which the NetCDF library does not survive.
_one_at_a_time = threading.Lock()


def write(tree: xr.DataTree, path: Path) -> None:
    with _one_at_a_time:
        tree.to_netcdf(path, engine=_ENGINE)


def read(path: Path) -> xr.DataTree:
    with _one_at_a_time, xr.open_datatree(path, engine=_ENGINE) as opened:
        return opened.load()


def read_attribute(path: Path, name: str) -> Any:
    """One attribute of the root, or None. This is much quicker than `read`."""
    if _ENGINE == "h5netcdf":
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return file.attrs.get(name)
    import netCDF4

    with _one_at_a_time, netCDF4.Dataset(path) as dataset:
        return vars(dataset).get(name)
