"""Saving and opening results."""

from pathlib import Path

import xarray as xr

from epimix.posterior.fit import Fit
from epimix.utils import compat
from epimix.utils.files import writing
from epimix.utils.types import FilePath, Result


def save(idata: Result, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all. An existing file is kept unless ``overwrite``."""
    with writing(path, overwrite) as partial:
        xr.DataTree.from_dict(compat.groups_of(idata)).to_netcdf(partial, engine="h5netcdf")


def load(path: FilePath) -> Result:
    """Open a saved result: a netCDF file, or the folder that ``epimix fit`` wrote."""
    file = Path(path)
    file = file / "posterior.nc" if file.is_dir() else file
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            result = compat.make_result(compat.groups_of(tree.load()))
    except OSError as error:
        raise OSError(f"{file} is not a whole netCDF file, as em.save and epimix fit write. {error}") from None
    if "epimix" in result.posterior.attrs:
        Fit.of(result)
    return result
