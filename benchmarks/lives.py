"""The mixed logit of simulated people who choose between lives, and discount their years.

All times are of whole commands with an empty cache. A further replicate or study is the difference between two runs.

    python -m benchmarks.lives FOLDER             writes the simulated answers there
    python -m benchmarks.lives FOLDER CHECKOUT    also times the independent terms, here and in another checkout
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, require_equal
from benchmarks.mixed_norway import TERMS, against_peers
from benchmarks.peers.likelihoods import dummies
from benchmarks.support.processes import ROOT, Ran, run_jaxval

PEOPLE = 1000
MANY_PEOPLE = 20_000
PAIRS = 16  # a respondent
BLOCKS = 15
YEARS = (1, 4, 7, 10)
RATE = 0.1  # of discounting, a year
SHAPES = {"EQ-5D-5L": (5, 5), "QLU-C10D": (10, 4)}  # dimensions and levels
_YEAR = 1.0  # the utility of a year in full health
_WORST_LOSS = 1.4  # in such years
_SD = 0.5  # of the mean
_LEAST_SD = 0.06
_DISCOUNTED = ("--discounting=exponential", "--quiet")
_PEER_SECONDS = 300
_PEER_TOLERANCE = 2.0  # standard errors, for the peers' simulation error with 21 random terms


class Counts(NamedTuple):
    """Those of a short run and of a long one."""

    replicates: tuple[int, int] = (40, 440)
    studies: tuple[int, int] = (20, 220)


_OTHER_COUNTS = Counts((10, 110), (2, 12))  # for another checkout, whose studies may take seconds


def lives(people: int = PEOPLE, instrument: str = "EQ-5D-5L", rate: float = RATE, seed: int = 0) -> pd.DataFrame:
    """Simulated choices, from independent normal losses. The pairs are random, in blocks."""
    generator = np.random.default_rng(seed)
    dimensions, top = SHAPES[instrument]
    shape = (BLOCKS, PAIRS, 2)
    block = np.arange(people) % BLOCKS
    levels = generator.integers(1, top + 1, (*shape, dimensions))[block]
    years = generator.choice(YEARS, shape)[block]
    losses = np.outer(np.linspace(0.8, 1.2, dimensions), np.linspace(0, 1, top)[1:]) * _WORST_LOSS / dimensions
    means = _YEAR * np.r_[1, losses.ravel()]
    own = generator.normal(means, np.maximum(_SD * means, _LEAST_SD), (people, len(means)))
    has = (levels[..., None] == np.arange(2, top + 1)).reshape(people, PAIRS, 2, -1)
    worth = -np.expm1(-rate * years) / rate if rate else years
    utility = worth * (own[:, :1, None] - np.einsum("ptsk,pk->pts", has, own[:, 1:]))
    chose_a = utility[..., 0] - utility[..., 1] + generator.logistic(size=(people, PAIRS)) > 0
    states = levels @ 10 ** np.arange(dimensions)[::-1]
    table = {"respondent": np.arange(1, people + 1).repeat(PAIRS)}
    for side, name in enumerate("ab"):
        table |= {f"state_{name}": states[..., side].ravel(), f"years_{name}": years[..., side].ravel()}
    return pd.DataFrame({**table, "choice": np.where(chose_a.ravel(), "A", "B")})


def write_lives(folder: Path, people: int = PEOPLE, many: int = MANY_PEOPLE) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    lives(people).to_csv(folder / "lives.csv", index=False)
    lives(people, rate=0).to_csv(folder / "undiscounted.csv", index=False)
    for name, count in (("quarter", many // 4), ("many", many)):
        lives(count, "QLU-C10D").to_csv(folder / f"{name}.csv", index=False)


class Times(NamedTuple):
    """In seconds."""

    fit: float
    replicate: float
    study: float


def _independent(folder: Path, name: str, counts: Counts, tree: Path = ROOT) -> Times:
    """The fit is left in the folder of this name."""

    def seconds(command: str, out: str, *options: object) -> float:
        words = [command, "--dce=lives.csv", "--mixed=independent", *_DISCOUNTED, *options]
        return run_jaxval(words, folder / out, tree).seconds

    def further(command: str, flag: str, short_and_long: tuple[int, int]) -> float:
        short, long = (seconds(command, f"{name}{flag}-{count}", flag, count) for count in short_and_long)
        return (long - short) / (short_and_long[1] - short_and_long[0])

    fit = seconds("fit", name)
    return Times(
        fit, further("fit", "--bootstrap", counts.replicates), further("simulate", "--studies", counts.studies)
    )


def _by_propagation(folder: Path, table: str, out: str, *options: object) -> Ran:
    ran = run_jaxval(["fit", f"--dce={table}.csv", *options], folder / out)
    if "so the integrals are accurate" not in ran.said:
        raise SystemExit(f"Importance sampling did not bear out the fit of {table}.csv:\n{ran.said[-2000:]}")
    return ran


def _large(folder: Path) -> list[Figure]:
    options = ("--instrument=QLU-C10D", "--mixed=independent", *_DISCOUNTED)
    quarter, whole = (_by_propagation(folder, name, name, *options) for name in ("quarter", "many"))
    people = pd.read_csv(folder / "many.csv")["respondent"].nunique()
    return [
        Figure(f"{people:,} people with {PAIRS} pairs of QLU-C10D lives, 31 random terms", whole.seconds, "s"),
        Figure("Its time, against a quarter of the people", whole.seconds / quarter.seconds, "×", 4, at_most=True),
        Figure("Its peak memory", whole.gigabytes, "GB", 4, at_most=True),
    ]


def _against_peers(folder: Path) -> list[Figure]:
    """Neither peer can estimate a rate of discounting, so these people have none."""
    own = _by_propagation(folder, "undiscounted", "undiscounted", "--mixed=independent", "--quiet")
    table = pd.read_csv(folder / "undiscounted.csv")
    sides = [
        np.c_[-dummies(table[f"state_{side}"], 5), np.ones(len(table))] * table[[f"years_{side}"]].to_numpy()
        for side in "ab"
    ]
    np.savez(
        folder / "choices.npz",
        attributes=np.stack(sides, 1),
        choice=(table["choice"] == "B").to_numpy(int),
        respondent=pd.factorize(table["respondent"])[0],
        random=np.ones(len(TERMS) + 1, bool),
    )
    parameters = pd.read_csv(folder / "undiscounted" / "parameters.csv", index_col="term")
    title = "Mixed logit of lives without discounting, 21 random terms"
    return against_peers(title, folder, own, parameters.loc[[*TERMS, "theta"]], _PEER_SECONDS, _PEER_TOLERANCE)


def figures(folder: Path, counts: Counts) -> list[Figure]:
    """From the files that `write_lives` wrote."""
    times = _independent(folder, "independent", counts)
    correlated = _by_propagation(folder, "lives", "correlated", "--mixed=correlated", *_DISCOUNTED)
    return [
        Figure("Mixed logit of lives, with discounting and 21 independent terms, whole command", times.fit, "s"),
        Figure("Its each further replicate", 1000 * times.replicate, "ms"),
        Figure("Its each further simulated study, errors included", 1000 * times.study, "ms"),
        Figure("The same lives with correlated terms, whole command", correlated.seconds, "s", 120, at_most=True),
        *_large(folder),
        *_against_peers(folder),
    ]


def run(data: Path) -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        write_lives(Path(name))
        return figures(Path(name), Counts())


def against(other: Path, folder: Path) -> None:
    ours = _independent(folder, "ours", Counts())
    theirs = _independent(folder, "theirs", _OTHER_COUNTS, other)
    here, there = (pd.read_csv(folder / out / "parameters.csv")["estimate"] for out in ("ours", "theirs"))
    print(require_equal("The mixed logits of lives", float((here - there).abs().max()), 1e-5))
    for name, own, their in zip(Times._fields, ours, theirs, strict=True):
        print(f"a {name}: {own:.3g} s against {their:.3g} s, {their / own:.1f}×")


if __name__ == "__main__":
    chosen, *checkouts = (Path(word).resolve() for word in sys.argv[1:])
    write_lives(chosen)
    for checkout in checkouts:
        against(checkout, chosen)
