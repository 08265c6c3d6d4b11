"""Rowen, Brazier and van Hout (2014): anchoring choices"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxval
from scripts.replication import studies
from scripts.replication.rows import Row, condensed, recomputed, recovered, rounding

DECREMENTS = studies.printed("rowen_3_5")
LOSSES = -DECREMENTS
DIMENSIONS = ("concern", "breath", "pollution", "sleep", "activity")
WORST_LOSS = LOSSES.filter(like="5", axis=0).sum()
INCONSISTENT = {"tto": 2, "dead": 3, "worst": 4, "hybrid_10": 3, "hybrid_19": 3, "hybrid_99": 2}
THETA = {10: 9.394, 19: 9.320, 99: 9.592}
MAPPING = {10: (0.916, 0.142), 99: (0.897, 0.118)}
PROBIT = {"link": "probit", "random_intercept": "dce"}
ASSUMED_TTO_NOISE = {"sigma": 0.22, "intercept_sd_tto": 0.15}
ASSUMED_CHOICE_NOISE = {"intercept_sd_dce": 0.3}


def run(data: Path | None) -> Iterator[Row]:
    pairs = studies.printed("rowen_pairs").astype(str).reset_index()
    yield from _printed(pairs)
    yield from _anchors(pairs)
    yield from _mappings(pairs)
    yield from _hybrids(pairs)


def _differences(pairs: pd.DataFrame) -> np.ndarray:
    a, b = (studies.dummies(pairs[f"state_{side}"], LOSSES.index, DIMENSIONS).to_numpy() for side in "ab")
    return b - a


def _printed(pairs: pd.DataFrame) -> Iterator[Row]:
    def method_2(inputs: pd.Series) -> pd.Series:
        return inputs["latent"] * inputs["tto"].filter(like="5").sum() / inputs["latent"].filter(like="5").sum()

    answers = studies.in_proportion(pairs, ndtr(_differences(pairs) @ LOSSES["latent"].to_numpy()))
    fit = _fit(dce=answers, link="probit", anchor=f"worst={1 - WORST_LOSS['tto']}", weights="weight")
    allowed = rounding(method_2, LOSSES[["latent", "tto"]].unstack())
    yield from condensed(recomputed("Latent gives method 2", LOSSES["worst"], studies.estimates(fit), allowed))
    compared = jaxval.compare(*(DECREMENTS[[column]] for column in INCONSISTENT), instrument="AQL-5D")
    for found in compared.value_sets.itertuples():
        yield Row(
            "printed", f"Inconsistent coefficients: {found.name}", INCONSISTENT[found.name], found.inconsistent, 0
        )


def _fit(**arguments: Any) -> jaxval.Fit:
    return jaxval.fit(instrument="AQL-5D", value_range=studies.UNBOUNDED, **arguments)


def _tto(truth: Mapping[str, float], seed: int) -> pd.DataFrame:
    """307 respondents each value 55555 and 7 of 98 other states, in blocks that span the range of severity."""
    states = dict.fromkeys(studies.random_states(np.random.default_rng(0), 120, 5))
    ordered = sorted(list(states)[:98], key=lambda state: sum(map(int, state)))
    tasks = pd.DataFrame({"block": np.arange(112) % 14, "state": [*ordered, *["55555"] * 14]})
    truth = {"constant": 0.0, **ASSUMED_TTO_NOISE, **truth}
    options = {"instrument": "AQL-5D", "terms": "constant", "random_intercept": "tto"}
    return jaxval.draw_study(tasks, truth=truth, respondents=307, seed=seed, **options)["tto"]


def _choices(pairs: pd.DataFrame, truth: Mapping[str, float], seed: int, **options: Any) -> pd.DataFrame:
    """263 respondents, of whom 168 also gave TTO answers."""
    table = jaxval.draw_study(dce=pairs, truth=truth, respondents=263, seed=seed, instrument="AQL-5D", **options)["dce"]
    return table.assign(respondent=table["respondent"] + 307 - 168)


def _anchors(pairs: pd.DataFrame) -> Iterator[Row]:
    tto = _tto(LOSSES["tto"].to_dict(), 1)
    yield from condensed(
        recovered("TTO by GLS, 307 × 8", LOSSES["tto"].to_dict(), _fit(tto=tto, estimator="gls").parameters)
    )
    with_dead = pd.DataFrame({"state_a": ["44355", "55555"], "state_b": "dead"}).merge(
        pairs["block"].drop_duplicates(), "cross"
    )
    # The paper prints no latent coefficients of its model with dead, so 55555 keeps its latent loss in both.
    truth = {**LOSSES["dead"], "theta": WORST_LOSS["latent"] / WORST_LOSS["dead"], **ASSUMED_CHOICE_NOISE}
    fit = _fit(dce=_choices(pd.concat([pairs, with_dead]), truth, 2, **PROBIT), anchor="dead", **PROBIT)
    yield from condensed(recovered("Method 1, 263 × 8 choices", LOSSES["dead"].to_dict(), fit.parameters))
    dce = _choices(pairs, {**LOSSES["latent"], **ASSUMED_CHOICE_NOISE}, 3, **PROBIT)
    fit = _fit(tto=tto, dce=dce, anchor="worst-predicted", estimator="gls", **PROBIT)
    yield from condensed(recovered("Method 2", LOSSES["worst"].to_dict(), fit.parameters))
    yield from recovered("Method 2", {"55555": 1 - WORST_LOSS["tto"]}, fit.value_set)


def _mappings(pairs: pd.DataFrame) -> Iterator[Row]:
    for states, (constant, slope) in MAPPING.items():
        tto = _tto({**(slope * LOSSES["latent"]), "constant": 1 - constant}, 100 + states)
        dce = _choices(pairs, {**LOSSES["latent"], **ASSUMED_CHOICE_NOISE}, 200 + states, **PROBIT)
        fit = _fit(tto=tto, dce=dce, anchor="mapping", tto_states=states if states < 99 else None, **PROBIT)
        yield from recovered(f"Method 3, {states} states", {"mapping_0": constant, "mapping_1": slope}, fit.parameters)


def _hybrids(pairs: pd.DataFrame) -> Iterator[Row]:
    for states, theta in THETA.items():
        losses = LOSSES[f"hybrid_{states}"].to_dict()
        dce = _choices(pairs, {**losses, "theta": theta}, 400 + states)
        fit = _fit(tto=_tto(losses, 300 + states), dce=dce, tto_states=states if states < 99 else None)
        yield from condensed(recovered(f"Method 4, {states} states", losses, fit.parameters))
        yield from recovered(f"Method 4, {states} states", {"theta": theta}, fit.parameters)
