"""Rankings: one row for each ranked state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxval.answers.kind import AnswerKind, Places, listed_details
from jaxval.answers.lives import OF_LIVES, dead_constant_in_words, distinct_durations, durations_of, lives_refusals
from jaxval.answers.rank.table import RankingReader, compares_durations, row_years
from jaxval.answers.registry import valued
from jaxval.cautions import Caution
from jaxval.data.study import Study
from jaxval.errors import InputError
from jaxval.instruments import DEAD
from jaxval.layout import Layout
from jaxval.old_checkpoints import released_content
from jaxval.options.spec import Spec

if TYPE_CHECKING:
    from jaxval.answers.rank.model import ExplodedLogit, ExplodedProbit
    from jaxval.models.response import Response
    from jaxval.models.rows import Columns


class Ranking(AnswerKind):
    name = "rank"
    help = "Rankings, with or without years."
    noun = "ranked states"
    answer_columns = ("rank",)
    reader = RankingReader()
    options = frozenset(
        {*OF_LIVES, "link", "ties", "reverse", "rank_variance", "pair_weights", "heteroskedastic", "noise_by"}
    )
    task_column = "ranking"

    def _places(self, frame: pd.DataFrame) -> Places:
        places = self.places(frame)
        assert places is not None
        return places

    def content_columns(self, frame: pd.DataFrame) -> list[str]:
        return [*released_content(self.state_columns(frame)), *(["years"] if compares_durations(frame) else [])]

    def task_columns(self, frame: pd.DataFrame) -> list[str]:
        return [*super().task_columns(frame), *([] if self.years(frame) is None else ["years"])]

    def years(self, frame: pd.DataFrame) -> np.ndarray | None:
        """A column that is the same in all of each respondent's rows describes people, and not lives."""
        years = row_years(frame)
        if years is None:
            return None
        owner = frame["respondent"].to_numpy() if "respondent" in frame else np.zeros(len(frame))
        if frame["years"].groupby(owner).nunique(dropna=False).max() == 1:
            return None
        return self._places(frame).spread(years, np.nan)

    def inspect(self, study: Study, spec: Spec) -> Mapping[str, Any]:
        durations = distinct_durations(self.years(study.tables[self.name]))
        return {"own_durations": durations} if durations else {}

    def unanswered(self, frame: pd.DataFrame) -> tuple[str, np.ndarray] | None:
        """A state without a rank is an answer too: it is worse than all that have one."""
        return ("rank", np.zeros(len(frame), bool)) if "rank" in frame else None

    def refusals(self, study: Study, spec: Spec, layout: Layout) -> Mapping[str, bool]:
        frame = study.tables[self.name]
        probit = spec.link == "probit"
        changed = spec.changed()
        return {
            **lives_refusals(study, spec, layout),
            "--ties and --reverse belong to the exploded logit. Leave them out with --link probit.": (
                probit and ("ties" in changed or spec.reverse)
            ),
            "--rank-variance and --pair-weights belong to the exploded probit. Add --link probit.": (
                not probit and ("rank_variance" in changed or "pair_weights" in changed)
            ),
            "--heteroskedastic needs --tto or --sg. For rankings, use --link probit --rank-variance states.": (
                bool(spec.heteroskedastic)
                and not valued(layout.states)
                and not (probit and spec.heteroskedastic == "states")
            ),
            "--reverse needs complete rankings: the order of the unranked states is not known.": (
                spec.reverse and "rank" in frame and bool(frame["rank"].isna().any())
            ),
        }

    def states_with_own_noise(self, spec: Spec, layout: Layout) -> tuple[str, ...]:
        by_state = spec.rank_variance == "states" or (spec.heteroskedastic == "states" and not valued(layout.states))
        return layout.states[self.name] if by_state else ()

    def response(self, spec: Spec, layout: Layout) -> Response:
        from jaxval.answers.rank.model import RankedLives
        from jaxval.models.lives import Time

        ranking = self._of_states(spec, layout)
        if not durations_of(layout, self.name):
            return ranking
        return RankedLives(kind=self.name, ranking=ranking, time=Time(spec.discounting, spec.dead_constant))

    def _of_states(self, spec: Spec, layout: Layout) -> ExplodedLogit | ExplodedProbit:
        from jaxval.answers.rank.model import ExplodedLogit, ExplodedProbit

        noise_groups = layout.noise_groups_of(self.name)
        if spec.link == "logit":
            return ExplodedLogit(kind=self.name, ties=spec.ties, reverse=spec.reverse, noise_groups=noise_groups)
        return ExplodedProbit(
            kind=self.name,
            instrument=layout.instrument,
            states=self.states_with_own_noise(spec, layout),
            balanced=spec.pair_weights == "balanced" or (spec.pair_weights == "auto" and "tto" in layout.kinds),
            noise_groups=noise_groups,
        )

    def encode_tasks(self, frame: pd.DataFrame, shown: np.ndarray, layout: Layout) -> Columns:
        is_anchor = frame["state"].isin([DEAD, layout.instrument.full_health]).to_numpy()
        places = self._places(frame)
        tasks = {"shown": shown, "valued": places.spread(~is_anchor, 0.0).sum(1)}
        years = row_years(frame)
        if years is not None and durations_of(layout, self.name):
            tasks["years"] = places.spread(years, 0.0)
        return tasks

    def for_prediction(self, frame: pd.DataFrame, spec: Spec, layout: Layout) -> Layout:
        timed = bool(durations_of(layout, self.name))
        if timed and row_years(frame) is None:
            raise InputError('The fit is of rankings with years. Give each life its years, in a column "years".')
        if compares_durations(frame) and not (timed and (layout.anchor == "answers" or layout.dead_is_free)):
            raise InputError("The fit's rankings did not compare lives of different lengths. Give tasks like them.")
        return layout

    def encode_answers(self, frame: pd.DataFrame, response: Response) -> Columns:
        if "rank" not in frame:
            return {}
        return {"rank": self._places(frame).spread(frame["rank"].fillna(np.inf).to_numpy(float), np.inf)}

    def decode(
        self, frame: pd.DataFrame, answers: Columns, response: Response, spec: Spec
    ) -> tuple[pd.DataFrame, list[str]]:
        frame = frame.assign(
            rank=answers["rank"][self._places(frame)].astype(int),
            ranking=frame.groupby("respondent")["ranking"].rank(method="dense").astype(int),
        )
        return frame if frame["ranking"].max() > 1 else frame.drop(columns="ranking"), []

    def describe(self, spec: Spec, layout: Layout) -> str:
        order = ", from the worst up" if spec.reverse else ""
        model = f"exploded logit, {spec.ties.title()} ties{order}," if spec.link == "logit" else "exploded probit"
        if not durations_of(layout, self.name):
            return f"Rankings: {model} on utility = θ × value."
        years = "years" if spec.discounting == "none" else "worth of the years"
        details = {
            f"{spec.discounting} discounting": spec.discounting != "none",
            "a constant for immediate death": spec.dead_constant,
        }
        return f"Rankings: {model} on utility = θ × {years} × value{listed_details(details)}."

    def methods(self, spec: Spec, layout: Layout) -> Iterator[str]:
        if spec.link == "logit":
            start = "the worst state up" if spec.reverse else "the best state down"
            yield (
                f"Rankings followed an exploded (rank-ordered) logit from {start} (Salomon 2003), with "
                f"{spec.ties.title()}'s rule for ties."
            )
        else:
            variance = ", with an error variance for each state" if spec.rank_variance == "states" else ""
            yield (
                f"Every pair of states in a ranking was a probit choice{variance} (Craig and Busschbach 2009), which "
                "makes a composite likelihood."
            )
        if durations_of(layout, self.name):
            discounted = "" if spec.discounting == "none" else f", under estimated {spec.discounting} discounting"
            yield f"A ranked life's utility was proportional to the state's value times the years lived{discounted}."
        yield from dead_constant_in_words(spec, layout, self.name)

    def warnings(self, spec: Spec, layout: Layout) -> list[str]:
        own_variances = "states" in (spec.rank_variance, spec.heteroskedastic)
        if layout.kinds != (self.name,) or spec.form != "states" or not own_variances:
            return []
        # Where variances are equal, adding ε·value² to values and 2ε·value to log σ moves no pair's chance.
        text = (
            "Rankings alone can hardly tell a state's value from its variance, so these values are unreliable. "
            "Use --form main or a common variance, or add --tto."
        )
        return [Caution("weakly-identified", text)]


KIND = Ranking()
