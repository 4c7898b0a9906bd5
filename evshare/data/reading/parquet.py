"""Parquet files as cells of text. Their encodings can spell out to far more than the size they state."""

import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from evshare.data.model import limits
from evshare.data.reading.raw import cell_text
from evshare.errors import EvshareError

BATCH_ROWS = 65_536


def parquet_cells(content: bytes) -> pd.DataFrame:
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        meta = file.metadata
        groups = [meta.row_group(k) for k in range(meta.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
        limits.check_file(sum(group.total_byte_size for group in groups), rows, rows * meta.num_columns)
        # Lists and records are of no use here, and one row of them can be any size, so they are never read.
        names = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        _check_spelt_out(content, meta, set(names))
        return pd.DataFrame({name: _texts(file.read([name]).columns[-1]) for name in names}, dtype=object)
    except (pa.ArrowException, OverflowError) as error:
        raise EvshareError(f"the Parquet file is damaged ({error}). Export it again.") from None


def _check_spelt_out(content: bytes, meta: Any, names: set[str]) -> None:
    """Add up the lengths of all texts, without holding more of them than the limit."""
    size_bytes = 0
    for c in range(meta.num_columns):
        column = meta.schema.column(c)
        if column.path not in names or "BYTE_ARRAY" not in column.physical_type:
            continue
        for g in range(meta.num_row_groups):
            chunk = meta.row_group(g).column(c)
            if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
                limits.check_file(size_bytes := size_bytes + column.length * chunk.num_values)
                continue
            # A delta encoding cannot be read as a dictionary; but no text is longer than its chunk.
            is_delta = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
            safe_rows = limits.FILE_BYTES // max(2 * chunk.total_uncompressed_size, 1) + 1
            file = parquet.ParquetFile(
                io.BytesIO(content), metadata=meta, read_dictionary=None if is_delta else [column.path]
            )
            for batch in file.iter_batches(safe_rows if is_delta else BATCH_ROWS, [g], [column.path]):
                limits.check_file(size_bytes := size_bytes + sum(map(_text_bytes, batch.columns)))


def _text_bytes(cells: Any) -> int:
    if pa.types.is_dictionary(cells.type):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    return cells.nbytes


def _texts(column: Any) -> np.ndarray:
    """Equal cells share one string, so a long column that packs well stays small."""
    if pa.types.is_duration(column.type):
        return np.array([cell_text(cell) for cell in column.to_pylist()], object)
    coded = column.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
