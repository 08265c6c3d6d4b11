"""Files that only some fits keep: how their people differ, and what BCa intervals of further values need."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Mapping

import numpy as np

from jaxval.errors import InputError
from jaxval.models.people.population import People
from jaxval.results.fit import Estimates
from jaxval.results.storage import json_text

PEOPLE_FILE = "people.json"
BCA_FILE = "bca.npz"
FORMAT_VERSION = 1


def people_file(people: People) -> dict[str, bytes]:
    plain = {
        "format_version": FORMAT_VERSION,
        "centres": people.centres,
        "shares": people.shares,
        "moves": people.moves,
        "random_share": float(people.random_share or 0.0),
        **({} if people.log_odds is None else {"log_odds": people.log_odds}),
    }
    return {PEOPLE_FILE: json_text(plain).encode()}


def stored_people(attachments: Mapping[str, bytes], free: np.ndarray) -> People:
    """`free` are the parameters of the fit's mean model, which is everyone's if it has no such file."""
    if PEOPLE_FILE not in attachments:
        return People.alike(free)
    try:
        plain = json.loads(attachments[PEOPLE_FILE])
        if plain["format_version"] != FORMAT_VERSION:
            raise ValueError(f"format {plain['format_version']}")
        centres, moves = (np.array(plain[name], float).reshape(-1, len(free)) for name in ("centres", "moves"))
        shares = np.array(plain["shares"], float).reshape(len(centres))
        log_odds = np.array(plain["log_odds"], float).reshape(-1, len(centres)) if "log_odds" in plain else None
        return People(centres, shares, moves, float(plain["random_share"]), log_odds)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The fit's {PEOPLE_FILE} is damaged or from a newer jaxval ({error}). Fit again.") from None


def acceleration_file(influence: np.ndarray | None) -> dict[str, bytes]:
    """`influence` is centred within strata, and has no labels. Empty unless the intervals are BCa."""
    if influence is None:
        return {}
    stream = io.BytesIO()
    np.savez(stream, format_version=FORMAT_VERSION, influence=influence)
    return {BCA_FILE: stream.getvalue()}


def stored_acceleration(attachments: Mapping[str, bytes], estimates: Estimates) -> np.ndarray | None:
    if BCA_FILE not in attachments:
        return None
    try:
        with np.load(io.BytesIO(attachments[BCA_FILE]), allow_pickle=False) as arrays:
            if arrays["format_version"] != FORMAT_VERSION or arrays["influence"].shape[1:] != estimates.point.shape:
                raise ValueError("another format or shape")
            return np.asarray(arrays["influence"], float)
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The fit's {BCA_FILE} is damaged or from a newer jaxval ({error}). Fit again.") from None
