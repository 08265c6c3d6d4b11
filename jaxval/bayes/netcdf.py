"""Posterior draws as netCDF, in the groups and under the names that ArviZ expects."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence

import numpy as np

FORMAT_VERSION = 1


def netcdf_bytes(terms: Sequence[str], draws: np.ndarray, statistics: Mapping[str, np.ndarray]) -> bytes:
    """`draws` has shape (chains, draws, terms), and each statistic (chains, draws)."""
    import h5netcdf

    # In netCDF a slash separates groups.
    posterior = {term.replace("/", "_"): draws[..., index] for index, term in enumerate(terms)}
    stream = io.BytesIO()
    with h5netcdf.File(stream, "w") as file:
        for name, variables in {"posterior": posterior, "sample_stats": statistics}.items():
            group = file.create_group(name)
            group.attrs.update({"inference_library": "jaxval", "format_version": FORMAT_VERSION})
            for dimension, size in zip(("chain", "draw"), draws.shape, strict=False):
                group.dimensions[dimension] = size
                group.create_variable(dimension, (dimension,), data=np.arange(size))
            for variable, values in variables.items():
                if values.dtype == bool:
                    # netCDF has no booleans; this is how xarray marks them.
                    group.create_variable(variable, ("chain", "draw"), data=values.astype("i1")).attrs["dtype"] = "bool"
                else:
                    group.create_variable(variable, ("chain", "draw"), data=values)
    return stream.getvalue()
