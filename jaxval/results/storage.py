"""The files of a fit. `fit.json`, with `replicates.npz` if there are replicates, holds all of it."""

from __future__ import annotations

import functools
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxval.cautions import Caution, code_of
from jaxval.data.spreadsheet import csv_text
from jaxval.errors import InputError
from jaxval.files import Content
from jaxval.layout import Layout
from jaxval.options.spec import Spec
from jaxval.results.clustering import Clustering
from jaxval.results.decimals import rows_text
from jaxval.results.early_warnings import recognised
from jaxval.results.fit import Estimates, FitRecord

FORMAT_VERSION = 1
MAX_CSV_REPLICATES = 100_000
_SCALARS = ("loglik", "aic", "bic", "converged", "free_parameters", "respondents")


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null and text."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def json_text(content: Mapping[str, Any]) -> str:
    """Strict JSON, one top-level key a line. Any `warnings` get their `warning_codes` beside them."""
    if "warnings" in content:
        content = {**content, "warning_codes": [code_of(warning) for warning in content["warnings"]]}
    lines = (f" {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _frame_to_dict(frame: pd.DataFrame) -> dict[str, Any]:
    kinds = {"f": "float", "i": "int", "u": "int", "b": "bool"}
    return {name: {"type": kinds.get(c.dtype.kind, "text"), "data": c.tolist()} for name, c in frame.items()}


def _frame_from_dict(plain: Mapping[str, Any]) -> pd.DataFrame:
    def column(stored: Mapping[str, Any]) -> Any:
        return stored["data"] if stored["type"] == "text" else np.array(stored["data"], stored["type"])

    return pd.DataFrame({name: column(stored) for name, stored in plain.items()})


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array, "<f8").data)


def _write_replicates(replicates: pd.DataFrame, stream: BinaryIO) -> None:
    stream.write(csv_text(replicates.iloc[:0].reset_index(allow_duplicates=True)).encode())
    stream.writelines(rows_text(np.column_stack([replicates.index, replicates])))


def fit_files(fit: FitRecord, more: Mapping[str, Content]) -> dict[str, Content]:
    """Every file of a fit by name, with `more` among them. `fit.json` comes last, and lists the others."""
    files: dict[str, Content] = {"parameters.csv": csv_text(fit.parameters)}
    if fit.value_set is not None:
        files["value_set.csv"] = csv_text(fit.value_set)
    files |= {f"{name}.csv": csv_text(table) for name, table in fit.tables.items()}
    draws = fit._estimates.draws
    replicates = fit.replicates
    if draws is not None and replicates is not None:
        terms = replicates.to_numpy()
        files["replicates.npz"] = lambda stream: np.savez(stream, allow_pickle=False, estimates=draws, terms=terms)
        if len(replicates) <= MAX_CSV_REPLICATES:
            files["replicates.csv"] = functools.partial(_write_replicates, replicates)
    files |= {**fit._attachments, **more}
    content = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(fit, name) for name in _SCALARS},
        **{name: getattr(fit, name) for name in ("effective_parameters", "aic_clustered", "bic_clustered")},
        "answers": fit.answers,
        "latent": fit.latent,
        "bootstrap": fit.bootstrap,
        "options": fit.spec.to_dict(),
        "warnings": fit.warnings,
        "notes": fit.notes,
        "provenance": fit._provenance,
        "words": fit._words,
        "files": list(files),
        "attachments": list(fit._attachments),
        "layout": fit._layout.to_dict(),
        "estimates": {
            "point": fit._estimates.point,
            "covariance": fit._estimates.covariance,
            "group_sizes": fit._estimates.group_sizes,
            "clustering": fit._clustering and fit._clustering.to_dict(fit._estimates.covariance),
            "draws_checksum": None if draws is None else _checksum(draws),
            "replicate_terms": None if replicates is None else list(replicates.columns),
        },
        "parameters": _frame_to_dict(fit.parameters),
        "covariance": fit.covariance.to_numpy(),
        "value_set": None if fit.value_set is None else _frame_to_dict(fit.value_set),
        "tables": {name: _frame_to_dict(table) for name, table in fit.tables.items()},
    }
    return {**files, "fit.json": json_text(content)}


def earlier_files(folder: str | Path, record_file: str = "fit.json") -> list[str]:
    """The files that an earlier result wrote into this folder, as its record lists them."""
    try:
        listed = json.loads(Path(folder, record_file).read_bytes())["files"]
        return [name for name in listed if Path(name).name == name]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def read_fit(path: str | Path, loss: Callable[..., Any] | None = None) -> dict[str, Any]:
    """The fields of a FitRecord, from a fit's folder or its fit.json."""
    file = Path(path, "fit.json") if Path(path).is_dir() else Path(path)
    try:
        stored = json.loads(file.read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{file} has format {stored['format_version']}, from a newer jaxval. Upgrade to open it.")
        return _fields(stored, file, loss)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or file}: {error.strerror}. Give a fit's whole folder."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{file} is not a saved jaxval fit, or is damaged ({error!r}). Run the fit again.") from None


def _fields(stored: Mapping[str, Any], file: Path, loss: Callable[..., Any] | None) -> dict[str, Any]:
    estimates = stored["estimates"]
    draws = replicates = None
    if estimates["draws_checksum"] is not None:
        with np.load(file.with_name("replicates.npz"), allow_pickle=False) as arrays:
            draws = arrays["estimates"]
            replicates = replicates_frame(arrays["terms"], estimates["replicate_terms"])
        if _checksum(draws) != estimates["draws_checksum"]:
            raise InputError(f"{file.with_name('replicates.npz')} belongs to another fit. Keep a fit's files together.")
    parameters = _frame_from_dict(stored["parameters"])
    terms = list(parameters["term"])
    covariance = np.array(estimates["covariance"], float)
    clustering = estimates.get("clustering")
    return {
        **{name: stored[name] for name in (*_SCALARS, "answers", "bootstrap")},
        "spec": Spec.from_dict(stored["options"], loss),
        "parameters": parameters,
        "covariance": pd.DataFrame(np.array(stored["covariance"], float), terms, terms),
        "value_set": None if stored["value_set"] is None else _frame_from_dict(stored["value_set"]),
        "replicates": replicates,
        "tables": {name: _frame_from_dict(table) for name, table in stored["tables"].items()},
        "notes": tuple(stored["notes"]),
        "warnings": _warnings(stored),
        "_layout": Layout.from_dict(stored["layout"]),
        "_estimates": Estimates(
            np.array(estimates["point"], float), covariance, draws, estimates.get("group_sizes", {})
        ),
        "_clustering": clustering and Clustering.from_dict(clustering, covariance, stored["free_parameters"]),
        "_provenance": stored["provenance"],
        "_words": stored["words"],
        "_attachments": {name: file.with_name(name).read_bytes() for name in stored["attachments"]},
    }


def _warnings(stored: Mapping[str, Any]) -> tuple[Caution, ...]:
    if "warning_codes" not in stored:
        return tuple(map(recognised, stored["warnings"]))
    return tuple(Caution(code, text) for code, text in zip(stored["warning_codes"], stored["warnings"], strict=True))


def replicates_frame(values: np.ndarray, terms: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), terms, copy=False)
