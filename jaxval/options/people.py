"""Options for models in which people differ in more than an intercept."""

from __future__ import annotations

from dataclasses import dataclass

from jaxval.errors import InputError
from jaxval.options.declaring import Options, integer, one_of, option, several, switch


@dataclass(frozen=True)
class Heterogeneity(Options):
    shift_by: tuple[str, ...] = option((), several(), "Respondent columns that shift each of the form's parameters.")
    scale_by: tuple[str, ...] = option((), several(), "Respondent columns that multiply all losses by one factor.")
    labels: tuple[str, ...] = option(
        (), several(), "Respondent columns that hold labels, even if they are numbers. interviewer and block always do."
    )
    mixed: str | None = option(None, one_of("independent", "correlated"), "Panel mixed logit of the choices.")
    mixed_terms: tuple[str, ...] = option((), several(), "The losses that differ between people. Default: all.")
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
    def covariate_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.shift_by, *self.scale_by, *self.membership_by)))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.mixed and (self.mixed_terms or self.mixed_draws):
            raise InputError("--mixed-terms and --mixed-draws need --mixed independent or --mixed correlated.")
        if self.class_starts and not (self.classes or self.random_responders):
            raise InputError("--class-starts needs --classes or --random-responders.")
        if self.mixed and (self.classes or self.random_responders):
            raise InputError("--mixed does not combine with --classes or --random-responders. Fit one at a time.")
