"""Parquet tables, through pyarrow: one file, or a folder of parts. They are read batch by batch."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from funnystrom._cli.readers import columns
from funnystrom._cli.readers.base import Contents, Options, blaming_damage, lazily
from funnystrom._matrices import slabs
from funnystrom._matrices.slabbed import Source
from funnystrom._support import extras
from funnystrom_core.arrays import Array, DType

_KIND = "a Parquet file"
_BUFFER = 1 << 16  # bytes for each column; without one, pyarrow holds a whole group of rows


def parts_in(folder: str) -> list[str]:
    """In the order of their numbers, as Dask and Spark count them."""
    names = [name for name in os.listdir(folder) if re.fullmatch(r"[^._].*\.(parquet|pq)", name)]
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [os.path.join(folder, name) for name in names]


def read(path: str, options: Options) -> Contents:
    """The chosen columns. One that holds lists of one length, as of embeddings, is spread out."""
    parquet = extras.require("pyarrow.parquet", _KIND)
    with blaming_damage(_KIND):
        paths = parts_in(path) if os.path.isdir(path) else [path]
        files = [parquet.ParquetFile(each, buffer_size=_BUFFER, pre_buffer=False) for each in paths]
        schema = files[0].schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(not file.schema_arrow.equals(schema) for file in files):
        raise ValueError("its parts do not all have the same columns and types")
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("several of its columns have one name; rename them")
    names = [name for name in schema.names if name not in index]
    notes = ["index left out"] * (len(names) < len(schema.names))
    if options.columns is not None:
        names = [names[j] for j in columns.select(options.columns, len(names), names)]
    if not (rows := sum(file.metadata.num_rows for file in files)) or not names:
        raise ValueError("it is empty")

    types = [_number_type(name, schema.field(name).type) for name in names]
    dtype = np.dtype(np.float32 if all(each == "float" for each in types) else np.float64)
    first = next(lazily(_batches(files, names, 1), path, _KIND))
    widths = [_width(column) for column in first.columns]
    shape = rows, sum(widths)

    def slabs_between(start: int, stop: int) -> Iterator[Array]:
        row = 0
        for batch in lazily(_batches(files, names, slabs.height(shape[1])), path, _KIND):
            if row + len(batch) > start:
                slab = _as_array(batch, widths, dtype, path, row)
                yield slab[max(start - row, 0) : stop - row]
            if (row := row + len(batch)) >= stop:
                return

    return Contents(Source(shape, dtype, slabs_between), notes, names * (shape[1] == len(names)))


def _batches(files: Sequence[Any], names: list[str], height: int) -> Iterator[Any]:
    for file in files:
        for batch in file.iter_batches(height, columns=names):
            if len(batch):
                yield batch.select(names)


def _number_type(name: str, kind: Any) -> str:
    """The name of the type of a column's numbers."""
    types = extras.require("pyarrow.types", _KIND)
    inner = getattr(kind, "value_type", kind)
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
    if not any(test(inner) for test in tests):
        raise ValueError(f"its column {name!r} holds {kind}, not numbers; choose with --columns")
    return str(inner)


def _is_list(column: Any) -> bool:
    return hasattr(column, "value_lengths")


def _width(column: Any) -> int:
    return len(column[0].as_py() or [0]) if _is_list(column) else 1


def _as_array(batch: Any, widths: Sequence[int], dtype: DType, path: str, row: int) -> Array:
    """It is filled by columns, which is how a batch lies in memory."""
    out, at = np.empty((sum(widths), len(batch)), dtype), 0
    for name, column, width in zip(batch.schema.names, batch.columns, widths, strict=True):
        values = column.flatten() if _is_list(column) else column
        faulty = np.zeros(len(batch), bool)
        if _is_list(column):
            faulty = column.value_lengths().to_numpy(zero_copy_only=False) != width
        if values.null_count and not faulty.any():
            faulty = values.is_null().to_numpy(zero_copy_only=False).reshape(-1, width).any(axis=1)
        if faulty.any():
            what = f"does not hold {width} numbers" if _is_list(column) else "is missing"
            raise ValueError(f"{path}: row {row + faulty.argmax() + 1} of column {name!r} {what}")
        out[at : at + width] = values.to_numpy(zero_copy_only=False).reshape(-1, width).T
        at += width
    return out.T
