"""DataFrames and binary files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxval.data.cells import Column
from jaxval.data.grid import check_size, clean_headers, without_blank_rows
from jaxval.data.reading import Reading
from jaxval.data.table import Table


def frame_table(
    frame: pd.DataFrame,
    name: str,
    reading: Reading,
    rows: np.ndarray | None = None,
    codes: Mapping[str, Mapping[str, Any]] | None = None,
) -> Table:
    check_size(name, *frame.shape)
    columns = {header: Column.of(header, frame.iloc[:, at]) for at, header in enumerate(clean_headers(frame.columns))}
    return without_blank_rows(Table(name, columns, np.arange(1, len(frame) + 1) if rows is None else rows, reading))


def unpack(content: bytes, name: str) -> bytes:
    return content


def read_binary(content: bytes, name: str, reading: Reading, kind: str) -> Table | None:
    return None
