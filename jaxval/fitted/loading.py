"""Opening a saved fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxval.errors import InputError
from jaxval.files import user_path
from jaxval.fitted.early_fits import check_parts
from jaxval.fitted.fit import Fit
from jaxval.results.storage import read_fit


def load(path: str | Path, *, loss: Callable[..., Any] | None = None) -> Fit:
    """Open a saved fit. For a custom form, give its function as `loss` to predict or to value unlisted states."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the path of one saved fit, not a {type(path).__name__}.")
    fields = read_fit(user_path(path), loss, check_early=lambda early: check_parts(Fit(**early)))
    return Fit(**fields)
