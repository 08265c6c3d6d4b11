import subprocess

import numpy as np

from tests.families import LOSSES, draw, dummies, estimates, fit

PLM = """
suppressMessages(library(plm)); d <- read.csv("rows.csv")
m <- plm(loss ~ X0 + X1 + X2 + X3 + X4 + X5, d, index = "respondent", model = "random", random.method = "swar")
cat(format(c(coef(m), sqrt(m$ercomp$sigma2), sqrt(diag(vcov(m)))), digits = 15))
"""


def test_gls_agrees_with_plm_on_a_small_unbalanced_sample(program, tmp_path):
    truth = LOSSES | {"sigma": 0.2, "intercept_sd_tto": 0.15}
    tto = draw(["tto"], truth, respondents=16, random_intercept="tto")["tto"].sample(70, random_state=0)
    rows = tto.assign(loss=1 - tto["value"], **{f"X{k}": column for k, column in enumerate(dummies(tto["state"]).T)})
    rows.to_csv(tmp_path / "rows.csv")
    (tmp_path / "plm.R").write_text(PLM)
    printed = subprocess.run([program("Rscript"), "plm.R"], cwd=tmp_path, capture_output=True, text=True, check=True)
    coefficients, components, errors = np.split(np.array(printed.stdout.split(), float), [7, 9])
    gls = fit({"tto": tto}, terms="constant", estimator="gls", se="hessian")
    np.testing.assert_allclose(estimates(gls), np.r_[np.roll(coefficients, -1), components], atol=1e-9)
    np.testing.assert_allclose(gls.parameters["se"][:7], np.roll(errors, -1), rtol=1e-7)
    assert gls.loglik is None and gls.aic is None
    likelihood = fit({"tto": tto}, terms="constant", random_intercept="tto")
    assert np.abs(estimates(likelihood) - estimates(gls)).max() > 5e-3
