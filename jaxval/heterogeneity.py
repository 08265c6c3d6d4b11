"""Options for models in which people differ in more than an intercept."""

from __future__ import annotations

from dataclasses import dataclass

from jaxval.options import Options, integer, one_of, option, several, switch


@dataclass(frozen=True)
class Heterogeneity(Options):
    shift_by: tuple[str, ...] = option((), several(), "Respondent columns that shift each of the form's parameters.")
    scale_by: tuple[str, ...] = option((), several(), "Respondent columns that multiply all losses by one factor.")
    mixed: str | None = option(None, one_of("independent", "correlated"), "Panel mixed logit of the choices.")
    classes: tuple[int, ...] = option(
        (), several(integer(1, 12)), "Latent classes; several counts are compared by BIC."
    )
    random_responders: bool = option(False, switch, "Add a class of people who answer at random.")
