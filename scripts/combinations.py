"""Write docs/reference/combinations.md from the options that each kind of answer, form and population obeys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jaxval.options.forms import FORM_OPTIONS, forms_obeying
from jaxval.people.registry import POPULATIONS, population_named

from jaxval.answers.obeyed import FOR_ANY_TABLE, obeying
from jaxval.options.declaring import fields, flag_name
from jaxval.options.simulate import Departures
from jaxval.options.spec import Spec

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "combinations.md"
OPTIONS = [field.name for group in (Spec, Departures) for field in fields(group)]


def _grouped(options: Iterable[str], obeyed_by: Callable[[str], Sequence[str]], mark: str = "") -> str:
    """One row for all the options that the same tables, forms or models obey."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for option in options:
        groups.setdefault(tuple(obeyed_by(option)), []).append(option)
    rows = ["| Only with | Options |", "| --- | --- |"]
    for names, members in groups.items():
        obeyers = ", ".join(f"`{mark}{name}`" for name in names)
        rows.append(f"| {obeyers} | {_listed(members)} |")
    return "\n".join(rows)


def _listed(options: Iterable[str]) -> str:
    return ", ".join(f"`{flag_name(option)}`" for option in options)


def _populations_obeying(option: str) -> list[str]:
    return [name for name in sorted(POPULATIONS) if population_named(name).obeys(option)]


def _served() -> str:
    rows = ["| | Tables in the likelihood | Forms |", "| --- | --- | --- |"]
    for name in sorted(POPULATIONS):
        population = population_named(name)
        tables = _listed(sorted(population.kinds)) if population.kinds else "any"
        rows.append(f"| `{name}` | {tables} | {', '.join(form for form in FORM_OPTIONS if form in population.forms)} |")
    return "\n".join(rows)


def page() -> str:
    by_table = [option for option in OPTIONS if option not in FOR_ANY_TABLE]
    by_form = [option for option in OPTIONS if len(forms_obeying(option)) < len(FORM_OPTIONS)]
    fitted = [field.name for field in fields(Spec)]
    by_population = [option for option in fitted if len(_populations_obeying(option)) < len(POPULATIONS)]
    return f"""# What combines with what

Each kind of answer, form and way that people differ lists the options that it obeys. jaxval refuses any other.
`python -m scripts.combinations` writes this page from those lists. A few options also depend on each other or on the
data, as `--ties` does on `--link logit`; the refusal then says why. [Models](models.md) says what each option does.

## Tables

An option needs at least one table that obeys it. Those that start with `--true-` belong to `simulate`.

{_grouped(by_table, obeying, mark="--")}

Any table takes {_listed(option for option in OPTIONS if option in FOR_ANY_TABLE)}.

## Forms

Any form takes the options that are not listed here.

{_grouped(by_form, forms_obeying)}

## How people differ

`alike` is the plain model, `bayes-plain` its posterior, and `bayes` the hierarchical models.
Options that are not listed here go with all. An option that belongs to a kind of table still needs that table, and
the last table says which each model takes. See [Allow for people who differ](../guides/people.md).

{_grouped(by_population, _populations_obeying)}

{_served()}
"""


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
