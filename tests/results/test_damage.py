"""Damage to any part of a stored result gives a clear error or the right answer, and never a traceback."""

import contextlib
import functools
import io
import json
import operator
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxval
from jaxval import extend
from jaxval.engine.run.batches import run_batches
from jaxval.engine.run.checkpoint import Checkpoint, Finished
from jaxval.options.run import Running

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

STORED = Path(__file__).with_name("stored")
FITS = ("fit-weighted-2", "fit-noise-by-2", "fit-mixed-2", "fit-classes-2", "fit-responders-2")
PAIRS = pd.DataFrame({"state_a": ["123", "311"], "state_b": ["222", "113"], "site": "north"})
MISSING = object()
MISSHAPEN = {
    "missing": lambda value: MISSING,
    "null": lambda value: None,
    "short": lambda value: value[:-1] if isinstance(value, list) else [],
    "long": lambda value: [*value, *value[-1:]] if isinstance(value, list) else [value],
    "text": lambda value: "text",
    "object": lambda value: {},
}
MOVED = {"moved": lambda value: value + 1 if isinstance(value, int | float) else 7}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A fit's folder as the release wrote it, or as today's source does."""
    folder = tmp_path_factory.mktemp("saved")

    @functools.cache
    def find(name, early):
        return STORED / name if early else jaxval.load(STORED / name).save(folder / name)[0].parent

    return find


@pytest.fixture
def copy_of(saved, tmp_path):
    def copy(name, early):
        shutil.rmtree(tmp_path / "fit", ignore_errors=True)
        return shutil.copytree(saved(name, early), tmp_path / "fit", ignore=shutil.ignore_patterns("*.csv", "*.html"))

    return copy


def figures(folder):
    """What each use of a saved fit gives. A fit that opens must serve them all."""
    fit = jaxval.load(folder)
    tasks = {"dce": PAIRS} if "dce" in fit.answers else {"tto": pd.DataFrame({"state": ["123", "333"]})}
    fit.summary()
    found = {
        "parameters": fit.parameters[["estimate"]],
        "values": fit.value(["123", "333"])[["value", "se"]],
        "predicted": fit.predict(**tasks).select_dtypes("number"),
        "replicates": fit.replicates,
        "ratio": fit.delta(lambda p: p["a3"] / p["a2"]).select_dtypes("number"),
    }
    return {name: table.to_numpy() for name, table in found.items() if table is not None}


@functools.cache
def right_figures(name):
    return figures(STORED / name)


def expect_error_or_right_answer(folder, name):
    try:
        found = figures(folder)
    except jaxval.InputError as error:
        assert str(folder) in str(error)
        return
    np.testing.assert_equal(found, right_figures(name))


def damage_json(path, data, damages):
    """Change one value, at any depth."""
    content = json.loads(path.read_bytes())
    holder = content
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not holder[key] or not isinstance(holder[key], dict | list) or data.draw(st.integers(0, 3)) == 0:
            break
        holder = holder[key]
    holder[key] = damages[data.draw(st.sampled_from(list(damages)))](holder[key])
    if holder[key] is MISSING:
        del holder[key]
    path.write_text(json.dumps(content))


def damage_bytes(path, data):
    content = bytearray(path.read_bytes())
    # An archive's structure is at its two ends.
    place = data.draw(st.integers(-200, 200) | st.integers(0, len(content) - 1)) % len(content)
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= 1 << data.draw(st.integers(0, 7))
    path.write_bytes(content)


def damage_arrays(path, data, moved):
    """Leave a valid archive, with one array changed."""
    arrays = dict(np.load(io.BytesIO(path.read_bytes())))
    name = data.draw(st.sampled_from([name for name in arrays if arrays[name].ndim]))
    array = arrays.pop(name)
    changes = [None, array[:-1], array[..., :-1], array[None], array.astype(str), np.array(1), *([array + 1] * moved)]
    if (changed := changes[data.draw(st.integers(0, len(changes) - 1))]) is not None:
        arrays[name] = changed
    np.savez(path, **arrays)


@pytest.mark.long
@pytest.mark.parametrize("early", [False, True])
@settings(max_examples=60)
@given(st.sampled_from(FITS), st.data())
def test_damage_to_a_fits_json_is_refused_or_harmless(copy_of, early, name, data):
    folder = copy_of(name, early)
    files = sorted(folder.glob("*.json"))
    damage_json(data.draw(st.sampled_from([folder / "fit.json", *files])), data, MISSHAPEN | MOVED)
    expect_error_or_right_answer(folder, name)


@pytest.mark.long
@settings(max_examples=60)
@given(st.sampled_from(FITS[:2]), st.booleans(), st.data())
def test_damage_to_a_fits_arrays_is_refused_or_harmless(copy_of, name, early, data):
    folder = copy_of(name, early)
    path = data.draw(st.sampled_from(sorted(folder.glob("*.npz"))))
    if data.draw(st.booleans()):
        damage_bytes(path, data)
    else:
        # Without a checksum, replicates that all moved alike could be a bootstrap's own.
        damage_arrays(path, data, moved=not early or path.name == "influence.npz")
    expect_error_or_right_answer(folder, name)


def change(folder, keys, new):
    content = json.loads((folder / "fit.json").read_bytes())
    holder = functools.reduce(operator.getitem, keys[:-1], content)
    holder[keys[-1]] = new(holder[keys[-1]])
    (folder / "fit.json").write_text(json.dumps(content))


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    ("keys", "new"),
    [
        (("estimates", "covariance"), lambda rows: [row[:-1] for row in rows[:-1]]),
        (("estimates", "covariance", 0, 0), lambda variance: None),
        (("estimates", "point", 0), lambda loss: None),
        (("estimates", "point", 0), lambda loss: loss + 0.001),
        (("covariance",), lambda rows: rows[:-1]),
        (("value_set", "value", "data", 5), lambda value: value + 0.001),
        (("value_set", "upper", "data", 5), lambda value: None),
        (("parameters", "se", "data", 0), lambda se: 2 * se),
        (("tables", "levels", "loss", "data", 0), lambda loss: 2 * loss),
        (("options", "coding"), lambda coding: "incremental"),
        (("provenance", "design_effect", "error"), lambda error: None),
        (("respondents",), lambda count: None),
    ],
    ids=lambda each: "" if callable(each) else ".".join(map(str, each)),
)
def test_a_fit_whose_parts_disagree_is_refused(copy_of, early, keys, new):
    folder = copy_of("fit-noise-by-2", early)
    change(folder, keys, new)
    with pytest.raises(jaxval.InputError, match=r"fit\.json is .* damaged: .* run the fit again"):
        jaxval.load(folder)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    ("name", "file", "other"),
    [
        ("fit-weighted-2", "replicates.npz", "fit-mapping-2"),
        ("fit-weighted-2", "influence.npz", "fit-noise-by-2"),
        ("fit-mixed-2", "people.json", "fit-mixed-1"),
        ("fit-responders-2", "people.json", "fit-classes-2"),
    ],
)
def test_a_file_of_another_fit_is_refused_by_name(copy_of, early, name, file, other):
    folder = copy_of(name, early)
    shutil.copy(STORED / other / file, folder)
    with pytest.raises(jaxval.InputError, match=f"{file} is damaged, or belongs to another fit"):
        jaxval.load(folder)


@pytest.mark.parametrize("early", [False, True])
def test_influences_of_the_right_shape_from_another_fit_are_refused(copy_of, early):
    folder = copy_of("fit-weighted-2", early)
    arrays = dict(np.load(STORED / "fit-weighted-2" / "influence.npz"))
    np.savez(folder / "influence.npz", **arrays | {"influence": arrays["influence"][:, ::-1]})
    with pytest.raises(jaxval.InputError, match=r"influence\.npz is damaged"):
        jaxval.load(folder)


def test_a_fit_may_be_indented_and_lose_its_paths(copy_of):
    folder = copy_of("fit-mixed-2", early=False)
    change(folder, ("provenance", "paths"), lambda paths: [])
    for path in folder.glob("*.json"):
        path.write_text(json.dumps(json.loads(path.read_bytes()), indent=4), newline="\r\n")
    np.testing.assert_equal(figures(folder), right_figures("fit-mixed-2"))


def test_an_early_fit_opens_while_its_kind_of_answer_is_replaced():
    class Other(type(extend.kind_named("tto"))):
        pass

    extend.register(Other(), replace=True)
    try:
        assert len(jaxval.load(STORED / "fit-1").value_set) == 27
    finally:
        extend.unregister("tto")


def test_a_list_is_not_the_path_of_a_fit():
    with pytest.raises(jaxval.InputError, match="one saved fit, not a list"):
        jaxval.load([STORED / "fit-1"])


class Powers:
    def bind(self, device):
        return self.compute

    def compute(self, start, stop):
        items = np.arange(start, stop)
        return {"powers": items[:, None] ** np.arange(3.0), "status": items % 2}


@pytest.mark.long
@settings(max_examples=150)
@given(st.booleans(), st.data())
def test_damage_to_a_checkpoint_is_refused_or_computed_again(tmp_path_factory, early, data):
    folder = tmp_path_factory.mktemp("checkpoint")
    checkpoint = Checkpoint(folder, "run")
    for span in ((0, 3), (5, 8)):
        checkpoint.add(Finished(*span, Powers().compute(*span)))
        checkpoint.flush()
    if early:
        (folder / "checkpoint.json").write_text('{"format_version": 1, "fingerprint": "run"}')
        for path in folder.glob("*.npz"):
            arrays = dict(np.load(io.BytesIO(path.read_bytes())))
            np.savez(path, **{name: arrays[name] for name in ("ranges", "powers", "status")})
    path = data.draw(st.sampled_from(sorted(folder.iterdir())))
    if data.draw(st.booleans()):
        damage_bytes(path, data)
    elif path.suffix == ".json":
        damage_json(path, data, MISSHAPEN | MOVED)
    else:
        damage_arrays(path, data, moved=not early)
    with contextlib.suppress(jaxval.InputError):
        found = run_batches(Powers(), 10, 2, Running(workers=1), Checkpoint(folder, "run"))
        np.testing.assert_equal(found, Powers().compute(0, 10))
