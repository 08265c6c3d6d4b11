"""What is pinned of each release: small runs of every command and model family that was new in it.

A job's name is its own across all releases, and it may read the inputs and stored results of any release so far.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tests.release import python_jobs


class Release(NamedTuple):
    commit: str
    jobs: dict[str, str]  # commands, by name
    saved: dict[str, str]  # the jobs whose folder is kept as the release wrote it, and its name in `jobs.STORED`
    checkpoints: dict[str, str]  # likewise, for those that left half of a checkpoint
    python: dict[str, Callable]  # what no command reaches; each gives results by name, and tables by name

    @property
    def records(self):
        return Path(__file__).with_name(self.commit)


STUDY = "--instrument a=3,b=3,c=3 --value-range=-inf,inf"
HYBRID = "--tto hybrid-tto.csv --dce hybrid-dce.csv"
MAPPING = "--tto mapping-tto.csv --dce mapping-dce.csv"
BOOTSTRAP = "--bootstrap 21 --seed 5 --batch-size 8"
_FAMILIES = {
    "hybrid": f"{HYBRID} --censor=-0.3 --heteroskedastic levels",
    "multiplicative": "--tto multiplicative-tto.csv --form multiplicative --censor=-0.3 --heteroskedastic mean "
    "--random-intercept tto",
    "logistic": "--tto logistic-tto.csv --errors logistic --censor=-0.3",
    "gls": "--tto gls-tto.csv --estimator gls",
    "probit": "--dce probit-dce.csv --link probit --random-intercept dce --anchor worst=-0.2",
    "duration": "--dce duration-dce.csv --discounting exponential",
    "exploded-logit": "--rank exploded-logit-rank.csv --anchor dead",
    "exploded-probit": "--rank exploded-probit-rank.csv --anchor dead --link probit",
    "risky": "--risk risky-risk.csv --sg risky-sg.csv --weighting power",
    "mapping": f"{MAPPING} --anchor mapping",
    "worst-predicted": "--tto worst-predicted-tto.csv --dce worst-predicted-dce.csv --anchor worst-predicted "
    "--random-intercept tto",
}
_FIRST_JOBS = {
    **{name: f"fit {STUDY} {options} {BOOTSTRAP}" for name, options in _FAMILIES.items()},
    "delta": f"fit {STUDY} {MAPPING} --coding incremental --terms N3 --weights weight --diagnose",
    "fieller": f"fit {STUDY} --rank exploded-logit-rank.csv --anchor dead --interval fieller",
    "restricted": f"fit {STUDY} --tto mapping-tto.csv --merge a2=a3 --fix b2=0.1 --monotone --se hessian",
    "years-traded": f"fit {STUDY} --tto years-tto.csv --form states --worse-than-dead dolan",
    "groups": f"fit {STUDY} --tto mapping-tto.csv --shift-by site --exclude tto-inconsistent",
    "mixed": f"fit {STUDY} --dce mixed-dce.csv --anchor worst=-0.2 --mixed independent --mixed-terms a3,c3 "
    "--mixed-draws 64",
    "classes": f"fit {STUDY} --tto classes-tto.csv --classes 2 --class-starts 4",
    "bayes": f"fit {STUDY} --tto few-tto.csv --bayes --chains 2 --warmup 200 --draws 400",
    "simulate": f"simulate {STUDY} {MAPPING} --studies 64 --respondents 60 --seed 2 --write-study",
    "validate": f"validate {STUDY} {MAPPING} --by state --models 'main: --form main' --models 'N3: --terms N3'",
    "design": "design --instrument a=3,b=3,c=3 --pairs 12 --blocks 2 --starts 4 --sweeps 6 --batch-size 1 --seed 3",
    "design-tto": "design --instrument a=3,b=3,c=3 --tto-states 8 --tto-blocks 2 --starts 1 --sweeps 4",
    "check": f"check {STUDY} {MAPPING} --exclude tto-inconsistent",
    "compare": f"compare {STUDY} fit-1 values.csv {MAPPING}",
    "score": "score patients.csv --value-set fit-1 --by arm",
    "export": "export fit-1 --draws 5 --states 123",
    "demo": "demo --bootstrap 20",
}
FIRST = Release(
    commit="93cf5f8",
    jobs=_FIRST_JOBS,
    saved={"mixed": "fit-mixed-1", "classes": "fit-classes-1", "bayes": "fit-bayes-1"}
    | {"design": "design-1", "simulate": "simulation-1"},
    checkpoints={
        "hybrid": "checkpoint-hybrid-1",
        "simulate": "checkpoint-simulation-1",
        "design": "checkpoint-design-1",
    },
    python={"python": python_jobs.fits_and_tests},
)

_FEW_REPLICATES = "--bootstrap 6 --seed 5 --batch-size 2"
_CHAINS = "--bayes --chains 2 --warmup 200 --draws 400"
_MIXED = "--dce mixed-dce.csv --anchor worst=-0.2"
_TWO_TERMS = f"{_MIXED} --mixed independent --mixed-terms a3,c3 --mixed-draws 64"
_CLASSES = "--tto classes-tto.csv --classes 2 --class-starts 4"
_SECOND_FITS = {
    "weighted": f"{MAPPING} --censor=-0.3 --weights weight --strata site --interval bca {BOOTSTRAP}",
    "best-worst": "--bws picks-bws.csv --anchor worst=-0.2 --worst-se 0.05",
    "best-worst-marginal": "--bws picks-bws.csv --tto mapping-tto.csv --bws-model marginal",
    "power-mapping": "--bws picks-bws.csv --tto mapping-tto.csv --bws-model paired --position-constants "
    f"--anchor mapping --mapping-shape power --state-means censored --censor=-0.3 {BOOTSTRAP}",
    "proportional-mapping": f"{MAPPING} --anchor mapping --mapping-shape proportional",
    "random-scale": "--tto scale-tto.csv --dce hybrid-dce.csv --censor=-0.3 --heteroskedastic mean --random-scale tto",
    "noise-by": f"{MAPPING} --noise-by site --scale-by site",
    "anchored-groups": f"{MAPPING} --shift-by site --anchor worst-observed",
    "lives": "--tto lives-tto.csv --rank lives-rank.csv --terms a*b,WORST --discounting hyperbolic --discount-tto "
    "--dead-constant",
    "mixed-independent": f"{_MIXED} --mixed independent",
    "mixed-correlated": f"{_MIXED} --mixed correlated --mixed-terms a3,c3 --mixed-draws 64",
    "mixed-duration": "--dce varied-years-dce.csv --mixed independent --mixed-terms a3,c3 --mixed-draws 64",
    "mixed-bootstrap": f"{_TWO_TERMS} {_FEW_REPLICATES}",
    "classes-bootstrap": f"{_CLASSES} {_FEW_REPLICATES}",
    "random-responders": "--tto careless-tto.csv --dce careless-dce.csv --censor=-0.3 --random-responders "
    "--class-starts 4",
    "bayes-plain": f"{HYBRID} --censor=-0.3 {_CHAINS} --bayes-model plain",
    "bayes-common-sigma": f"--tto varied-tto.csv {_CHAINS} --bayes-model common-sigma",
}
_SECOND_JOBS = {
    **{name: f"fit {STUDY} {options}" for name, options in _SECOND_FITS.items()},
    "simulate-mixed": f"simulate {STUDY} {_TWO_TERMS} --studies 4 --seed 2 --write-study",
    "simulate-classes": f"simulate {STUDY} {_CLASSES} --studies 4 --seed 2 --write-study",
    "simulate-respondents": f"simulate {STUDY} --tto mapping-tto.csv --truth respondents --studies 32 --seed 2 "
    "--respondents 60,120 --target-error 0.02",
    "validate-mixed": f"validate {STUDY} {_TWO_TERMS} --by respondent --folds 2",
    "validate-classes": f"validate {STUDY} {_CLASSES} --by respondent --folds 2",
    "design-triplets": "design --instrument a=3,b=3,c=3 --pairs 12 --years 1,5,10 --triplets dead --starts 4 "
    "--sweeps 4 --batch-size 1 --seed 3",
    "check-best-worst": f"check {STUDY} {MAPPING} --bws picks-bws.csv",
    "compare-paired": f"compare {STUDY} fit-weighted-2 fit-noise-by-2 --tto mapping-tto.csv --state-means censored "
    "--censor=-0.3",
    "score-mixed": "score patients.csv --value-set fit-mixed-2 --by arm",
    "export-mapping": "export fit-mapping-2 --draws 5 --states 123",
    "table": "table fit-weighted-2 fit-mixed-2 fit-classes-2 fit-1 --show interval --digits 2",
    "run": "run analysis.toml",
}
SECOND = Release(
    commit="18932f2",
    jobs=_SECOND_JOBS,
    saved={
        "weighted": "fit-weighted-2",
        "power-mapping": "fit-mapping-2",
        "noise-by": "fit-noise-by-2",
        "lives": "fit-lives-2",
        "mixed-correlated": "fit-mixed-2",
        "classes-bootstrap": "fit-classes-2",
        "random-responders": "fit-responders-2",
        "bayes-plain": "fit-bayes-2",
    },
    checkpoints={
        "weighted": "checkpoint-weighted-2",
        "mixed-bootstrap": "checkpoint-mixed-2",
        "classes-bootstrap": "checkpoint-classes-2",
        "simulate-mixed": "checkpoint-simulated-mixed-2",
        "simulate-classes": "checkpoint-simulated-classes-2",
        "design-triplets": "checkpoint-design-2",
    },
    python={
        **{f"arrays-{name}": python_jobs.array_figures(name) for name in python_jobs.ARRAY_MODELS},
        "extend": python_jobs.outside_kinds,
        "stored": python_jobs.stored_fits,
        "selftest": python_jobs.selftest,
    },
)
RELEASES = (FIRST, SECOND)
