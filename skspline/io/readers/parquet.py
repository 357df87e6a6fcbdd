"""Reading Parquet and GeoParquet tables, through pyarrow."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet

from skspline.io.files import compression, open_binary
from skspline.io.readers.columnar import ColumnarSource, Tables
from skspline.io.readers.source import Source
from skspline.support.names import fold, horizontal
from skspline.support.optional import require

ROWS_PER_BATCH = 2**20
SAMPLED_GEOMETRIES = 1000
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_GEOMETRY_NAMES = ("geometry", "geom", "the_geom", "wkb_geometry", "wkb", "shape")
_DEFAULT_CRS = "OGC:CRS84"


class Geometry(NamedTuple):
    """A column of geometries, as the file declares it."""

    name: str
    crs: object  # None if it is unknown
    kinds: list[str]  # such as "Point Z"; none if they are not stated
    is_declared: bool = True


class ParquetSource(ColumnarSource[list[int]]):
    """A Parquet file, in runs of row groups. Folders such as ``year=2020`` above it are columns."""

    def __init__(self, path: Path, in_dataset: bool = False) -> None:
        self.path = path
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
            self.geometry, self.crs, n_axes = self._geometry(file)
        self.stored = [field.name for field in schema if field.name != self.geometry]
        self.partition = {k: v for k, v in _partition_of(path).items() if k not in schema.names}
        fields = [field for field in schema if field.name != self.geometry]
        fields += [pa.field(key, value.type) for key, value in self.partition.items()]
        self._set_columns(n_axes, fields)
        of_folders = range(len(self.names) - len(self.partition), len(self.names))
        self.incidental = [*self.incidental, *of_folders]
        self.numeric = [i for i in self.numeric if in_dataset or i not in of_folders]
        self.rows = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        self.n_rows = metadata.num_rows

    @contextmanager
    def _open(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        with open_binary(self.path) as stream:
            try:
                source = pa.BufferReader(stream.read()) if compression(self.path) else self.path
                with pyarrow.parquet.ParquetFile(source) as file:
                    yield file
            except (pa.ArrowInvalid, OSError) as error:
                raise ValueError(
                    f"{self.path.name} is a truncated or damaged Parquet file: {error}"
                ) from None

    def _geometry(self, file: pyarrow.parquet.ParquetFile) -> tuple[str | None, str | None, int]:
        """The column of points or lines, their CRS and their number of coordinates."""
        column = _geoparquet(file) or _typed_geometry(file) or _bare_geometry(file)
        kinds = column and (column.kinds or _first_kinds(file, column.name))
        # The attributes of polygons are a table like any other.
        if not column or kinds is None or any("Polygon" in kind for kind in kinds):
            return None, None, 0
        has_lines = any("Line" in kind for kind in kinds)
        if (has_lines or not column.is_declared) and horizontal(file.schema_arrow.names):
            return None, None, 0  # the table has coordinates of its own
        self.has_lines, wkt = has_lines, None
        if column.crs is not None:
            pyproj = require("pyproj", "geo", "Reading GeoParquet")
            try:
                crs = pyproj.CRS.from_user_input(column.crs)
                wkt, self.in_degrees = crs.to_wkt(), crs.is_geographic
            except pyproj.exceptions.CRSError:
                self.notes = [f"The CRS of {self.path.name} is not understood; give it yourself."]
        return column.name, wkt, 2 + any(kind.endswith(("Z", "ZM")) for kind in kinds)

    def parts(self, size: int) -> list[list[int]]:
        # The points along a line depend on the lines that are read with it.
        if compression(self.path) or self.has_lines:
            return [list(range(len(self.rows)))]
        parts: list[list[int]] = [[]]
        held = 0
        for group, rows in enumerate(self.rows):
            if held >= size:
                parts.append([])
                held = 0
            parts[-1].append(group)
            held += 8 * rows * len(self.numeric)
        return parts

    def _tables(self, part: list[int], fields: list[int], geometry: bool) -> Tables:
        names = [[*self.stored, *self.partition][i] for i in fields]
        stored = [name for name in names if name not in self.partition]
        count = 0
        with self._open() as file:
            if sum(self.rows) != self.n_rows:
                raise OSError(f"it announces {self.n_rows:,} rows, but holds {sum(self.rows):,}.")
            columns = stored + [self.geometry] * geometry
            batches = file.iter_batches(ROWS_PER_BATCH, part, columns, use_threads=False)
            for batch in batches if part else ():
                count += len(batch)
                arrays = [
                    batch[name] if name in stored else pa.repeat(self.partition[name], len(batch))
                    for name in names
                ]
                yield batch[self.geometry] if geometry else None, arrays
            if count != (announced := sum(self.rows[group] for group in part)):
                raise OSError(f"{count:,} rows were read where it announces {announced:,}.")


def _geoparquet(file: pyarrow.parquet.ParquetFile) -> Geometry | None:
    try:
        geo = json.loads((file.schema_arrow.metadata or {})[b"geo"])
        name = geo["primary_column"]
        column = geo["columns"][name]
        crs = column.get("crs", _DEFAULT_CRS)  # null means unknown
        kinds = column.get("geometry_types") or []
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return Geometry(name, crs, kinds) if name in file.schema_arrow.names else None


def _typed_geometry(file: pyarrow.parquet.ParquetFile) -> Geometry | None:
    """The first column of Parquet's own types GEOMETRY and GEOGRAPHY."""
    for column in file.schema:
        kind = (
            json.loads(column.logical_type.to_json()) if "Geo" in str(column.logical_type) else {}
        )
        if kind and column.path in file.schema_arrow.names:
            crs = kind.get("crs") or _DEFAULT_CRS
            if isinstance(crs, str) and crs.startswith("projjson:"):  # under a key of the file's
                crs = (file.metadata.metadata or {}).get(crs[9:].encode(), b"").decode()
            elif isinstance(crs, str):
                crs = None if crs == "srid:0" else crs.replace("srid:", "EPSG:")
            return Geometry(column.path, crs, [])
    return None


def _bare_geometry(file: pyarrow.parquet.ParquetFile) -> Geometry | None:
    """A column that only Arrow's metadata, or only its name, shows to hold geometries."""
    for field in file.schema_arrow:
        stated = field.metadata or {}
        if stated.get(b"ARROW:extension:name") == b"geoarrow.wkb":
            crs = json.loads(stated.get(b"ARROW:extension:metadata") or "{}").get("crs")
            return Geometry(field.name, crs, [], is_declared=False)
        if fold(field.name) in _GEOMETRY_NAMES and "binary" in str(field.type):
            return Geometry(field.name, None, [], is_declared=False)
    return None


def _first_kinds(file: pyarrow.parquet.ParquetFile, name: str) -> list[str] | None:
    """The kinds of the first geometries, in GeoParquet's words; None if they are no geometries."""
    import shapely

    first = next(file.iter_batches(SAMPLED_GEOMETRIES, columns=[name]), None)
    cells = first[name] if first else pa.array([], pa.binary())
    cells = getattr(cells, "storage", cells)
    if pa.types.is_struct(cells.type):
        return ["Point" + " Z" * (cells.type.get_field_index("z") >= 0)]
    try:
        shapes = shapely.from_wkb(cells.to_numpy(zero_copy_only=False))
    except (shapely.errors.ShapelyError, NotImplementedError, TypeError):
        return None
    return list({shape.geom_type + " Z" * shape.has_z for shape in shapes if shape})


def _partition_of(path: Path) -> dict[str, pa.Scalar]:
    """The Arrow scalars that folders named ``key=value`` give to the files in them."""
    found: dict[str, pa.Scalar] = {}
    for folder in path.parents:
        key, equals, text = map(unquote, folder.name.partition("="))
        if not (key and equals):
            break
        found = {key: _partition_value(text)} | found
    return found


def _partition_value(text: str) -> pa.Scalar:
    if text == _NULL_PARTITION:
        return pa.scalar(None)
    if not (text.isdecimal() and text.startswith("0") and text != "0"):  # keep leading zeros
        for kind in (pa.int64(), pa.float64(), pa.date32(), pa.timestamp("us")):
            with suppress(pa.ArrowInvalid):
                return pa.array([text]).cast(kind)[0]
    return pa.scalar(text)


def check_dataset(folder: Path, sources: list[Source]) -> None:
    """Compare a folder's files with the summary that its writer left, if it left one."""
    try:
        announced = pyarrow.parquet.read_metadata(folder / "_metadata").num_rows
    except (pa.ArrowInvalid, OSError):
        return
    if announced and announced != (held := sum(source.n_rows for source in sources)):
        raise ValueError(
            f"The files in {folder.name} hold {held:,} rows, but its _metadata announces "
            f"{announced:,}. Some are missing, or left from an earlier write. To read them all "
            f"the same, name them, as in '{folder}/*.parquet'."
        )
