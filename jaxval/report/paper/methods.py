"""A paragraph that says what a fit did, for a paper's methods."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from jaxval.answers.registry import methods_for, noun_of
from jaxval.instruments import NamedStates
from jaxval.layout import ANCHOR_KIND
from jaxval.options.declaring import fields, flag_name
from jaxval.options.thresholds import Thresholds
from jaxval.report.paper.references import REFERENCES
from jaxval.results.fit import FitRecord
from jaxval.screens.rules import RULES, describe

# The options that the paragraph puts into words, or that change no estimate. It names any other that is set.
_IN_WORDS = {
    "instrument", "form", "coding", "terms", "fix", "merge", "monotone", "censor", "censor_above", "heteroskedastic",
    "random_intercept", "random_scale", "errors", "estimator", "worse_than_dead", "horizon", "lead_time", "tto_states",
    "link", "discounting", "categorical_duration", "level_effects", "side_constant", "ties", "reverse", "rank_variance",
    "drop_state", "weighting", "noise_by", "sg_gamma", "anchor", "mapping_degree", "weights", "exclude", "diagnose",
    "se", "bootstrap", "strata", "interval", "seed", "shift_by", "scale_by", "mixed", "mixed_draws", "classes",
    "discount_tto", "dead_constant", "random_responders", "bayes", "chains", "draws", "priors",
    "mapping_shape", "state_means", "worst_se", "bws_model", "position_constants", "mixed_terms", "scale_classes",
    "membership_by", "mixed_rank",
}  # fmt: skip
_WORSE_THAN_DEAD = {
    "dolan": "answers worse than dead were −t/T, which bounds them at −1 (Dolan 1997)",
    "raw": "answers worse than dead were −t/(T − t), unbounded",
    "shaw": "answers worse than dead were −t/(T − t), divided by 4T − 1 (Shaw et al. 2005)",
    "episodic": "answers worse than dead entered by the episodic random utility model (Craig and Busschbach 2009)",
    "lead-time": "answers worse than dead were (t − {lead:g})/T, after a lead time of {lead:g} years",
    "lead-time-all": "every answer was (t − {lead:g})/T, after a lead time of {lead:g} years",
}
_POSTERIOR = "The posterior is"
_DRAWN_INTERVALS = {"percentile": "percentile intervals", "bca": "bias-corrected and accelerated (BCa) intervals"}


def methods(fit: FitRecord) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    parts = (_data, _form, _responses, _people, _anchor, _estimation, _software)
    paragraph = " ".join(sentence for part in parts for sentence in part(fit))
    return paragraph, [work for citation, work in REFERENCES.items() if citation in paragraph]


def _listed(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last


def _figure(value: float) -> str:
    return f"{value:g}".replace("-", "−")


def _data(fit: FitRecord) -> Iterator[str]:
    instrument = fit.instrument
    spec = fit.spec
    if len(set(instrument.levels)) == 1:
        system = f"{_listed(instrument.descriptions)}, with {instrument.levels[0]} levels each"
    else:
        pairs = zip(instrument.descriptions, instrument.levels, strict=True)
        system = _listed(f"{name} ({count} levels)" for name, count in pairs)
    name = "The instrument" if "=" in instrument.name else instrument.name
    if isinstance(instrument, NamedStates):
        yield f"The health states were described by vignettes: {_listed(instrument.names)}."
    else:
        direction = " The top level of each is the best." if instrument.top_is_best else ""
        yield f"{name} describes {instrument.size:,} health states by {system}.{direction}"
    counts = _listed(f"{count:,} {noun_of(kind, fit._layout)}" for kind, count in fit.answers.items())
    yield f"We analysed {counts} from {fit.respondents:,} respondents."
    yield from _exclusions(fit)
    if spec.drop_state:
        yield f"Tasks that showed {_listed(spec.drop_state)} were left out."
    if spec.tto_states:
        yield f"Only the TTO answers for {_listed(fit._layout.states['tto'])} were used."


def _exclusions(fit: FitRecord) -> Iterator[str]:
    samples = fit.tables.get("exclusions")
    if not fit.spec.exclude:
        yield "No exclusion rule was applied in the analysis."
        return
    if samples is None:
        yield f"Exclusion rules were applied: {_listed(fit.spec.exclude)}."
        return
    given = fit._provenance.get("options", {})
    thresholds = Thresholds(**{field.name: given.get(field.name) for field in fields(Thresholds)})
    rules = "; ".join(f"{rule}: {describe(rule, thresholds)}" for rule in samples["rule"] if rule in RULES)
    before = samples.iloc[0]
    after = samples.iloc[-1]
    where = ", each applied to its own table only," if thresholds.exclude_from == "table" else ""
    yield (
        f"Exclusion rules ({rules}){where} had removed {before['respondents'] - after['respondents']:,} of "
        f"{before['respondents']:,} respondents and {before['answers'] - after['answers']:,} of "
        f"{before['answers']:,} answers."
    )


def _form(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    loss = "A state's loss against full health (its disutility) was"
    if spec.form == "main":
        count = len(fit.instrument.level_terms)
        coding = "" if spec.coding == "level" else f", reported in {spec.coding} coding"
        yield f"{loss} the sum of main effects, one for each of the {count} levels above the first{coding}."
    elif spec.form == "multiplicative":
        yield (
            f"{loss} the sum over dimensions of the dimension's weight times a fraction for its level, shared by "
            "dimensions with equally many levels (Rand-Hendriksen et al. 2017)."
        )
    elif isinstance(spec.form, str):
        yield f"{loss} a parameter of its own, for each state observed."
    else:
        yield f"{loss} our own function of its levels, with parameters {_listed(name for name, _ in spec.form.start)}."
    if spec.terms:
        yield f"Extra terms were added to the loss: {_listed(spec.terms)}."
    if spec.merge:
        yield f"Adjacent levels were merged: {_listed(spec.merge)}."
    if spec.fix:
        yield f"We fixed {_listed(f'{term} at {_figure(value)}' for term, value in spec.fix)}."
    if spec.monotone:
        yield "No level was allowed a smaller loss than a milder level of its dimension."


def _responses(fit: FitRecord) -> Iterator[str]:
    layout = fit._layout
    for kind in fit.answers:
        if kind == ANCHOR_KIND:
            yield from _years(fit)
        if kind in layout.kinds or layout.anchor == "worst-predicted":
            yield from methods_for(kind, fit.spec, layout)
            if layout.noise_groups_of(kind):
                noun = noun_of(kind, layout)
                yield f'The noise of the {noun} had its own scale for each value of "{fit.spec.noise_by}".'
    if len(layout.kinds) > 1:
        source = " (Rowen et al. 2014; Ramos-Goñi et al. 2017)" if set(layout.kinds) == {"tto", "dce"} else ""
        tables = _listed(noun_of(kind, fit._layout) for kind in layout.kinds)
        added = "their log-likelihoods were added"
        if fit.spec.is_mixture:
            added = "were independent given a respondent's own parameters"
        yield f"In a hybrid model, the {tables} shared one set of losses, and {added}{source}."


def _years(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    idle = [text for text in (*fit.warnings, *fit.notes) if "--worse-than-dead" in text and "no effect" in text]
    if spec.worse_than_dead and not idle:
        rule = _WORSE_THAN_DEAD[spec.worse_than_dead].format(lead=spec.lead_time)
        yield f"With t years in full health at indifference and a horizon of T = {spec.horizon:g} years, {rule}."


def _people(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    if spec.shift_by:
        yield f"Each of the form's parameters could shift with {_listed(spec.shift_by)}."
    if spec.scale_by:
        yield f"All losses could be scaled by {_listed(spec.scale_by)}."
    yield from (note for note in fit.notes if note.startswith("The value set is that of the reference"))
    if spec.mixed:
        yield from _normal_losses(fit)
    elif spec.classes or spec.scale_classes:
        yield from _classes(fit)
    if spec.random_responders:
        yield "A share of respondents, which was estimated, could answer at random; the losses are those of the rest."
    # Only the sampler's own words hold its model and priors. Those of a mixture, which are said above, come first.
    if own := fit._words.get("model"):
        if not spec.is_mixture:
            yield own.replace("Hierarchical: ", "The model was hierarchical: ")
        elif spec.bayes:
            yield own[max(own.find(_POSTERIOR), 0) :]


def _normal_losses(fit: FitRecord) -> Iterator[str]:
    varying = [term.removeprefix("sd:") for term in fit.parameters["term"] if term.startswith("sd:")]
    which = f"The losses of {_listed(varying)}" if fit.spec.mixed_terms else "The losses"
    yield (
        f"{which} differed between respondents, as {fit.spec.mixed} normal terms that held for all of a respondent's "
        "answers (Revelt and Train 1998). We report their means and standard deviations, and any values are those of "
        "the mean losses."
    )
    if fit.spec.mixed_rank:
        yield f"Their covariance was restricted to rank {fit.spec.mixed_rank}."
    if method := _integration(fit):
        yield f"The likelihood was integrated over those terms by {method}."


def _integration(fit: FitRecord) -> str:
    """The fit chooses its method, so the options do not say."""
    found = re.search(r", by (.+?)\. ", fit._words.get("model", ""))
    return found[1] if found else ""


def _classes(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    counts = fit.tables["class_counts"]
    chosen = int(counts.loc[counts["chosen"], "classes"].iloc[0])
    if len(counts) > 1:
        yield f"Of models with {_listed(map(str, counts['classes']))} latent classes, {chosen} had the lowest BIC."
    if chosen > 1:
        own = "losses" if spec.scale_classes else "losses and noise"
        yield (
            f"Each respondent belonged to one of {chosen} latent classes, each with its own {own}. We report the "
            "classes' mean, weighted by their shares."
        )
    if spec.scale_classes:
        who = "Each also belonged, independently," if chosen > 1 else "Each respondent belonged"
        yield f"{who} to one of {spec.scale_classes} scale classes, which differed only in the noise of their answers."
    if spec.membership_by:
        predicted = "latent class" if chosen > 1 else "scale class"
        yield (
            f"The chance of each {predicted} was a multinomial logit on {_listed(spec.membership_by)}, and its share "
            "was the respondents' mean chance."
        )


def _anchor(fit: FitRecord) -> Iterator[str]:
    layout = fit._layout
    spec = fit.spec
    worst = f"Latent losses were rescaled so that the worst state, {fit.instrument.worst}, had"
    shape = {1: "a straight line", 2: "a quadratic", 3: "a cubic"}[spec.mapping_degree]
    mapping = (
        f"Latent values were mapped to the states' mean TTO values by {shape}, fitted by least squares "
        "(Rowen et al. 2014), and full health was set to 1."
    )
    if spec.mapping_shape != "polynomial":
        curve = "(g × latent loss)^d" if spec.mapping_shape == "power" else "g × latent loss"
        mapping = f"Each state's loss was {curve}, fitted to the states' mean TTO losses by unweighted least squares."
    yield {
        "answers": "The answers themselves put values on the scale where full health is 1 and dead is 0.",
        "none": "The losses were not anchored: they are latent, and give no values on the QALY scale.",
        "duration": "Values were anchored at 0 for dead by dividing latent losses by the latent worth of a year in "
        "full health (Bansback et al. 2010).",
        "dead": "Values were anchored by dividing latent losses by the latent loss of dead (Salomon 2003).",
        "worst": f"{worst} the value {_figure(spec.worst_value or 0.0)}.",
        "worst-observed": f"{worst} its mean TTO value (Rowen et al. 2014).",
        "worst-predicted": f"{worst} its value in the TTO model, which was fitted separately.",
        "mapping": mapping,
    }.get(layout.anchor, f"Values were anchored by {layout.anchor}.")
    if spec.state_means == "censored":
        points = [(spec.censor, "below"), (spec.censor_above, "above")]
        ends = " and ".join(f"at or {side} {_figure(point)}" for point, side in points if point is not None)
        yield f"A state's TTO mean was that of a normal distribution with its own variance, censored {ends}."
    if spec.worst_se:
        yield f"That value was taken as an independent normal estimate with standard error {_figure(spec.worst_se)}."
    if layout.anchored_groups:
        yield "Each group was anchored on its own."


def _estimation(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    if spec.bayes:
        yield "The posterior was sampled with the No-U-Turn sampler (Hoffman and Gelman 2014)."
    elif spec.estimator == "gls":
        yield (
            "Parameters were estimated by generalised least squares with a random intercept for each respondent "
            "(Swamy and Arora 1972)."
        )
    else:
        simulated = spec.mixed and "draws" in _integration(fit)
        yield f"Parameters were estimated by maximum {'simulated ' if simulated else ''}likelihood."
    if spec.weights:
        yield f'Respondents were weighted by "{spec.weights}".'
    yield from [fit._words["uncertainty"]] if "uncertainty" in fit._words else _uncertainty(fit)
    if not fit.converged:
        yield "THE FIT DID NOT CONVERGE, and its results should not be reported."


def _uncertainty(fit: FitRecord) -> Iterator[str]:
    spec = fit.spec
    if requested := fit.bootstrap["requested"]:
        strata = f' within each value of "{spec.strata}"' if spec.strata else ""
        failed = fit.bootstrap["failed"]
        yield (
            f"Standard errors came from {requested:,} bootstrap replicates (Efron and Tibshirani 1993; seed "
            f"{spec.seed}), each of which resampled respondents{strata} and repeated the estimation; "
            + (f"{failed:,} failed and were left out." if failed else "none failed.")
        )
    covariance = "clustered by respondent (sandwich)" if spec.se == "cluster" else "model-based, with no clustering"
    if not requested:
        yield f"Standard errors were {covariance}."
    if fit.interval in _DRAWN_INTERVALS:
        yield f"We report 95% {_DRAWN_INTERVALS[fit.interval]}."
    else:
        method = "Fieller's method (Fieller 1954)" if fit.interval == "fieller" else "the delta method"
        yield f"We report 95% intervals by {method}" + (
            f", from a covariance that was {covariance}." if requested else "."
        )


def _software(fit: FitRecord) -> Iterator[str]:
    version = fit._provenance.get("versions", {}).get("jaxval", "")
    further = [_as_typed(name, value) for name, value in fit.spec.changed().items() if name not in _IN_WORDS]
    yield f"The analysis used {f'jaxval {version}'.strip()}" + (f", with {_listed(further)}." if further else ".")


def _as_typed(name: str, value: object) -> str:
    if value is True:
        return flag_name(name)
    return f"{flag_name(name)} {','.join(map(str, value)) if isinstance(value, list | tuple) else value}"
