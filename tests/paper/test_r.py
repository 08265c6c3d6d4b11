"""The R blocks of the manual run, and give what Python gives."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxval

ROOT = Path(__file__).parents[2]
CHECKS = """
stopifnot(is.data.frame(values), is.character(values$state), is.data.frame(shown))
write.csv(values, "values.csv", row.names = FALSE)
write.csv(scored, "scored.csv", row.names = FALSE)
gaps <- data.frame(l = c(TRUE, NA), i = c(1L, NA), s = c("a", NA), f = factor(c("b", NA)))
stopifnot(identical(is.na(from_python(py_to_r(r_to_py(to_python(gaps))))), is.na(gaps)))
"""


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
def test_the_r_page(program, tmp_path):
    rscript = program("Rscript")
    if subprocess.run([rscript, "-e", "library(reticulate)"], capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs R's reticulate")
    rng = np.random.default_rng(0)
    levels = rng.integers(1, 6, (2, 400, 5))
    codes = levels @ 10 ** np.arange(4, -1, -1)
    losses = 0.06 * (levels - 1).sum(-1)
    people = {"respondent": np.arange(400) // 8}
    tto = pd.DataFrame({**people, "state": codes[0], "value": (1 - rng.normal(losses[0], 0.5)).clip(-1, 1).round(2)})
    choice = np.where(4 * (losses[1] - losses[0]) + rng.logistic(size=400) > 0, "A", "B")
    dce = pd.DataFrame({**people, "state_a": codes[0], "state_b": codes[1], "choice": choice})
    (tmp_path / "demo").mkdir()
    tto.to_csv(tmp_path / "demo" / "tto.csv", index=False)
    dce.to_csv(tmp_path / "demo" / "dce.csv", index=False)
    page = (ROOT / "docs" / "guides" / "r.md").read_text("utf-8")
    blocks = re.findall(r"^```r\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (tmp_path / "page.R").write_text("".join(blocks) + CHECKS, "utf-8")
    environment = {**os.environ, "RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    run = subprocess.run([rscript, "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = jaxval.fit(tto=tto, dce=dce, censor=-1).value_set.set_index("state")["value"]
    # R writes 15 digits.
    np.testing.assert_allclose(pd.read_csv(tmp_path / "values.csv")["value"], expected, atol=1e-12)
    scored = pd.read_csv(tmp_path / "scored.csv")["value"]
    np.testing.assert_allclose(scored, [expected["11223"], np.nan, expected["55555"]], atol=1e-12)
    assert (tmp_path / "table" / "models.docx").exists()
