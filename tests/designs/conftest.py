import functools
import warnings

import pytest

import jaxval

SMALL = "pain=3,mood=3,sleep=3"
LOSSES = {"pain2": 0.3, "pain3": 0.9, "mood2": 0.4, "mood3": 0.7, "sleep2": 0.2, "sleep3": 0.8}


def _design(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.design(**{"instrument": SMALL, "quiet": True, **options})


@pytest.fixture(scope="session")
def losses():
    return dict(LOSSES)


@pytest.fixture(scope="session")
def design():
    """jaxval.design on a small instrument, with warnings left on the result."""
    return _design


@pytest.fixture(scope="session")
def search():
    """One shape of search, so that tests share its compiled program."""
    return functools.partial(_design, pairs=12, prior=LOSSES, starts=4, sweeps=8, batch_size=1)


@pytest.fixture(scope="session")
def score():
    return lambda tasks, **options: _design(evaluate=tasks, **{"starts": 0, "prior": LOSSES, **options})


@pytest.fixture(scope="session")
def found(search):
    return search(blocks=3)


@pytest.fixture(scope="session")
def hybrid_options():
    prior = {name: 0.75 * loss for name, loss in LOSSES.items()} | {"theta": 2.0, "sigma": 0.4}
    sizes = {"pairs": 12, "blocks": 2, "tto_states": 9, "tto_blocks": 3}
    return {**sizes, "prior": prior, "censor": -1, "starts": 1, "sweeps": 5}


@pytest.fixture(scope="session")
def hybrid(hybrid_options):
    return _design(**hybrid_options)


@pytest.fixture(scope="session")
def risky():
    prior = {name: loss / 2 for name, loss in LOSSES.items()} | {"sigma_risk": 0.25, "kappa": 0.05}
    return _design(pairs=16, blocks=2, risks="0.2,0.5,0.9", prior=prior, criterion="A", starts=1, sweeps=5)
