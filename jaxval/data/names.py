"""The usual names of columns."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Container
from functools import lru_cache

SIDES = string.ascii_lowercase
DEAD = ("dead", "death", "immediatedeath", "beingdead")

# The tidy name wins over its synonyms; two synonyms in one table are ambiguous. After "|" come names used only when
# no other is present, in order.
_SYNONYMS = {
    "respondent": "respondent_id resp_id resp participant participant_id subject subject_id person person_id | "
    "id pid rid uid user_id response_id case_id individual patient patient_id interview_id usubjid subjid "
    "record_id",
    "state": "health_state state_code profile health_profile hs eq5d eq5d_state eq5d_profile | code",
    "value": "tto_value ctto_value utility | tto ctto val",
    "loss": "disutility disvalue tto_loss decrement",
    "years": "year_full_health years_full_health years_in_full_health life_years duration | yrs",
    "worse_than_dead": "wtd worse_than_death is_wtd",
    "lower": "lower_bound value_lower value_lb lb | low",
    "upper": "upper_bound value_upper value_ub ub | high",
    "choice": "chosen choice_made selected preferred preference chose dce_choice | answer response outcome y",
    "rank": "position rank_order ranked | place",
    "ranking": "ranking_id rank_set | task task_id set",
    "task": "task_id choice_set choice_task choice_id chid set_id pair pair_id | "
    "set question gid group obs_id dce_group dce_pair dce_task choice_situation scenario",
    "alternative": "alt alt_id alternative_id option side",
    "risk": "probability prob chance | p",
    "risk_state": "state_risk p_state prob_state risk_of_state",
    "risk_dead": "risk_death dead_risk death_risk p_dead p_death prob_dead prob_death risk_of_death",
    "method": "data_type task_method elicitation | type task_type kind d_method is_tto is_dce continuous",
    "weight": "wt wgt weights sample_weight sampling_weight survey_weight pweight",
    "interviewer": "interviewer_id int_id enumerator",
    "block": "block_id",
    "seconds": "secs time_seconds time_taken response_time task_seconds duration_seconds",
    "flagged": "feedback_flag flagged_feedback | flag",
    "example_seconds": "examples_seconds wheelchair_seconds example_time",
    "worse_than_dead_explained": "wtd_explained lead_time_explained",
    "dominance_failed": "failed_dominance",
}
# Columns of 1 and 0 that say what an alternative is. The first name is the tidy one.
FLAGS = {
    "available": "av avail availability is_available offered shown",
    "unavailable": "unavail not_available not_offered not_shown",
    "dead": "death is_dead is_death immediate_death dead_dummy death_dummy d_dead d_death asc_dead "
    "asc_death dead_state dead_flag",
    "opt_out": "is_opt_out opt_out_dummy opt_out_asc none_option no_buy outside_option asc_opt_out "
    "none asc_none neither no_choice no_choice_cte status_quo sq",
}
ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_PICK_ENDS = ("", "dimension", "attribute", "domain", "aspect", "item", "pick", "choice", "option")
# Names that years also have, but so do response times, calendar years and task numbers.
LOOSE_YEARS = ("t", "time", "year")
SHORT_NAME = 8  # letters that SAS transport and SPSS portable files keep
OPTIONAL = (
    "weight",
    "interviewer",
    "block",
    "seconds",
    "flagged",
    "example_seconds",
    "worse_than_dead_explained",
    "dominance_failed",
)
_DIMENSIONS = {
    "mo": "mobility mb",
    "sc": "self_care looking_after_myself",
    "ua": "usual_activities usual_activity activities activity usual",
    "pd": "pain_discomfort pain discomfort",
    "ad": "anxiety_depression anxiety anx worried",
}
_SF6D_DIMENSIONS = {
    "pf": "physical_function physical",
    "rl": "role_limitations role",
    "sf": "social_function social",
    "pa": "pain bodily_pain",
    "mh": "mental",
    "vt": "vit vitality energy",
}
_SIDE_WORDS = {"a": ("left",), "b": ("right",)}


@lru_cache(maxsize=20_000)
def key(name: object) -> str:
    """A name without what does not tell columns apart: letter case, spaces and signs."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


@lru_cache(maxsize=1_000)
def spellings(role: str) -> list[list[str]]:
    """Keys that a column with this role may have, in tiers: the first tier with a match decides."""
    equal, _, fallback = (_SYNONYMS.get(role) or FLAGS.get(role, "")).partition("|")
    return [[key(role)], [key(name) for name in equal.split()], *([key(name)] for name in fallback.split())]


@lru_cache(maxsize=100)
def pick_spellings(place: int) -> tuple[str, ...]:
    """Keys of the column for a place, from 1 for the best and from -1 for the worst. The tidy name is the first.

    >>> pick_spellings(-2)[0], "2ndbest" in pick_spellings(2)
    ('worst2', True)
    """
    number = abs(place)
    short = str(number) + {1: "st", 2: "nd", 3: "rd"}.get(number, "th")
    counts = [*[""] * (number == 1), str(number), short, ORDINALS[number - 1], *["next"] * (number == 2)]
    words = ("best", "most", "mostpreferred") if place > 0 else ("worst", "least", "leastpreferred")
    forms = [form for word in words for mark in counts for form in (word + mark, mark + word)]
    return tuple(dict.fromkeys(form + end for end in _PICK_ENDS for form in forms))


def sided(stems: list[str], side: str, present: Container[str]) -> list[list[str]]:
    """Keys of one alternative's column, in tiers: state_a, a_state, state_left, state1..."""
    tiers = []
    for stem in stems:
        forms = (stem + "{}", "{}" + stem, "alt{}" + stem)
        words = [side, *_SIDE_WORDS.get(side, ())]
        # A number is a side only in a table that counts from 1: mo2 is otherwise a dummy.
        if any(form.format(1) in present for form in forms) and stem + "a" not in present:
            words.append(str(SIDES.index(side) + 1))
        tiers += [[form.format(word) for form in forms] for word in words]
    return tiers


def side_spellings(role: str, side: str, present: Container[str], stem: str | None = None) -> list[list[str]]:
    """`stem` is the user's own name for the role."""
    if stem:
        return sided([stem], side, present)
    stems = [name for tier in spellings(role) for name in tier]
    extra = {"state": ["option", "alternative", "alt"], "years": list(LOOSE_YEARS)}.get(role, [])
    return [[key(role) + side], *sided(stems + extra, side, present)]


def dimension_words(name: str, description: str) -> list[str]:
    usual = _DIMENSIONS.get(key(name)) or _SF6D_DIMENSIONS.get(key(name), "")
    return list(dict.fromkeys(key(stem) for stem in (name, description, *usual.split())))


@lru_cache(maxsize=1_000)
def dimension_spellings(name: str, description: str) -> list[str]:
    stems = dimension_words(name, description)
    return [prefix + stem for prefix in ("", "eq5d", "eq", "eq5d5l", "eq5d3l", "level") for stem in stems]


def side_marked(mark: str) -> str | None:
    """The side that a mark in a column's name stands for: "b" for b, 2 or right."""
    if mark.isdecimal():
        return SIDES[int(mark) - 1] if 1 <= int(mark) <= len(SIDES) else None
    return {"left": "a", "right": "b"}.get(mark, mark if len(mark) == 1 and mark in SIDES else None)


def full_name(short: str) -> str | None:
    """The role whose name a format with short names has cut to this."""
    found = [role for role in (*_SYNONYMS, *FLAGS) if len(role) > SHORT_NAME and role[:SHORT_NAME] == short.lower()]
    return found[0] if found else None


def is_role(name: str) -> bool:
    return key(name) in _ROLES


def is_dimension(name: str) -> bool:
    return any(key(name) in dimension_spellings(short, short) for short in _DIMENSIONS)


def is_label(name: str) -> bool:
    """Whether a column's name says that it identifies something, and does not measure it."""
    roles = ("respondent", "interviewer", "block")
    return key(name).endswith("id") or any(key(name) in tier for role in roles for tier in spellings(role))


def is_known(name: object) -> bool:
    """Whether a cell looks like a column name that jaxval knows."""
    return key(name) in _KNOWN


ROLES = (*_SYNONYMS, *FLAGS)
STATE_STEMS = {*(name for tier in spellings("state") for name in tier), "option", "alternative", "alt"}
YEARS_STEMS = {*(name for tier in spellings("years") for name in tier), "dur", "lifeexpectancy", "survival"}
_ROLES = {key(role) for role in _SYNONYMS} | {role + side for role in ("state", "years", "risk") for side in SIDES}
_KNOWN = _ROLES | set(_DIMENSIONS) | {name for role in _SYNONYMS for tier in spellings(role) for name in tier}
