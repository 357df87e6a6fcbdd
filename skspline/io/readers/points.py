"""`read_points`: survey files as a data frame."""

from collections.abc import Sequence
from typing import Any

from skspline.io.files import PathLike
from skspline.io.readers.formats import ReadOptions, open_sources
from skspline.io.readers.survey import Survey
from skspline.support.warn import warn


def read_points(
    path: PathLike | Sequence[PathLike],
    columns: Sequence[str | int] | None = None,
    *,
    classes: int | Sequence[int] | str | None = None,
    layer: str | None = None,
    nodata: float | str | Sequence[float | str] | None = None,
    missing: str = "drop",
    lazy: bool = False,
    partition_size: int | str = "64MB",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    n_jobs: int | None = -1,
) -> Any:
    """Read points from LAS, LAZ, Parquet, text, workbooks, GIS layers, netCDF or rasters.

    The format, the compression and the layout of text are recognised from the content.

    Parameters
    ----------
    path : path, glob or list of them
        The files, read in the order of their names. A folder stands for its files of one kind.
    columns : sequence of str or int, optional
        The columns to read, by name in any case or by number from 0. The default is every column
        of numbers, and ``x``, ``y`` and ``z`` for LAS. Text without a header has the columns
        ``x``, ``y``, ``z``, ``column3``, ..., unless a surveyor's layout such as "PNEZD" is
        given here. Geometries and pixels give ``x`` and ``y``. Dates are read only if named.
    classes : int, sequence of int or "all", optional
        The LAS classes to keep; 2 is the ground. The default is all but noise (7 and 18).
    layer : str, optional
        The layer, sheet or netCDF variable to read, if the file has several that would do. For
        netCDF it also chooses a date or a level, as in "t2m:2020-01-02" or "t:depth=50".
    nodata : float, "keep" or a list of these, optional
        Numbers that stand for missing values. Customary ones such as -9999 and 1e31 count as
        missing anyway, with a warning, if they lie far from the other values; "keep" stops that.
    missing : {"drop", "keep", "raise"}, default="drop"
        What to do with rows that have a missing or infinite value in one of the columns read.
        "drop" warns with their count, and "keep" leaves NaN in them.
    lazy : bool, default=False
        Return a Dask DataFrame whose tasks read the files.
    partition_size : int or str, default="64MB"
        Bytes in a lazy partition. A compressed file other than LAZ is one partition, and so is
        UTF-16 text.
    encoding : str, optional
        The code page of text. Unicode is recognised, and numbers read the same in all others, so
        it matters only for column names.
    delimiter : str, optional
        The character between cells; ``" "`` is any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. If it is given, the other one may group thousands.
    n_jobs : int, default=-1
        Threads; -1 uses all cores.

    Returns
    -------
    pandas.DataFrame or dask.dataframe.DataFrame
        Float64 columns, and datetime64 for dates, which are in UTC if they had a time zone.
        ``attrs["crs"]`` is the file's coordinate reference system, as WKT, or None. In memory,
        ``attrs["n_missing"]`` counts the rows with missing values. ``attrs["columns"]`` has the
        units, long names and dates that the file states, which a model gives to its grids.

    Examples
    --------
    >>> ground = read_points("survey.laz", classes=2)  # doctest: +SKIP
    >>> model.fit(ground[["x", "y"]], ground["z"])  # doctest: +SKIP
    >>> model.to_xarray(0.5)  # doctest: +SKIP
    """
    if isinstance(columns, str | int):
        columns = [columns]
    options = ReadOptions(classes, layer, encoding, delimiter, decimal)
    sources = open_sources(path, () if columns is None else list(columns), options)
    if columns is None and (doubt := sources[0].doubt_of_order()):
        warn(doubt)
    survey = Survey.of(sources, columns, missing, nodata)
    return survey.lazy(partition_size) if lazy else survey.load(n_jobs)
