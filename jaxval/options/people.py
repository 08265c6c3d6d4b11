"""Options for models in which people differ in more than an intercept."""

from __future__ import annotations

from dataclasses import dataclass

from jaxval.options.declaring import Options, integer, one_of, option, several, switch


@dataclass(frozen=True)
class Heterogeneity(Options):
    shift_by: tuple[str, ...] = option((), several(), "Respondent columns that shift each of the form's parameters.")
    scale_by: tuple[str, ...] = option((), several(), "Respondent columns that multiply all losses by one factor.")
    labels: tuple[str, ...] = option(
        (), several(), "Respondent columns that hold labels, even if they are numbers. interviewer and block always do."
    )
    mixed: str | None = option(
        None,
        one_of("independent", "correlated"),
        "Each person has their own normal losses: for choices, the panel mixed logit.",
    )
    mixed_terms: tuple[str, ...] = option((), several(), "The losses that differ between people. Default: all.")
    mixed_rank: int | None = option(
        None, integer(1, 100), "With --mixed correlated: how many common factors make the covariance. Default: all."
    )
    mixed_draws: int | None = option(
        None, integer(16, 65536), "Quasi-random draws a respondent. Default: raised until there are enough."
    )
    classes: tuple[int, ...] = option(
        (), several(integer(1, 12)), "Latent classes; several counts are compared by BIC."
    )
    scale_classes: int | None = option(None, integer(2, 12), "Classes that differ only in their noise, θ and σ.")
    membership_by: tuple[str, ...] = option((), several(), "Respondent columns that predict their class.")
    random_responders: bool = option(False, switch, "Add a class of people who answer at random.")
    class_starts: int | None = option(None, integer(1, 10_000), "Random starts for each class count. Default: 16.")

    @property
    def is_mixture(self) -> bool:
        """Whether people differ in their losses or their noise, beyond any covariates and random effects."""
        return bool(self.mixed or self.classes or self.scale_classes or self.random_responders)

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.shift_by, *self.scale_by, *self.membership_by)))
