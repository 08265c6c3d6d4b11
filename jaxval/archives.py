"""Reading stored arrays, with every way in which their file can be damaged turned into one error."""

from __future__ import annotations

import zipfile
from typing import BinaryIO

import numpy as np


def read_arrays(stream: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, by name. Raises ValueError if it is damaged."""
    arrays = {}
    try:
        with zipfile.ZipFile(stream) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                    # A member's checksum is tested only at its end, which a damaged shape may stop short of.
                    if member.read(1):
                        raise ValueError(f"{name} is longer than its shape")
    except Exception as error:
        # One changed byte can raise an error of zipfile, zlib, struct, tokenize or NumPy, or ask for endless memory.
        raise ValueError(str(error) or type(error).__name__) from None
    return arrays
