import numpy as np
import pandas as pd
import pytest

from tests import families


@pytest.fixture(scope="session")
def tables():
    """Simulated apart from jaxval. The worst levels of a and c are close, so that their order is in doubt."""
    rng = np.random.default_rng(3)
    losses = np.array([0.15, 0.45, 0.12, 0.30, 0.18, 0.47])
    people = pd.DataFrame({"respondent": range(90), "age": rng.integers(18, 90, 90), "sex": ["F", "F", "M"] * 30})
    people = people.assign(block=people["respondent"] % 4, surname=[f"surname{k}" for k in range(90)])
    tto = people.merge(families.TASKS["tto"])
    tto["value"] = (1 - families.dummies(tto["state"]) @ losses + rng.normal(0, 0.25, len(tto))).clip(-1, 1).round(2)
    dce = people[["respondent", "block"]].merge(families.TASKS["dce"])
    advantage = (families.dummies(dce["state_b"]) - families.dummies(dce["state_a"])) @ losses
    dce["choice"] = np.where(4 * advantage + rng.logistic(size=len(dce)) > 0, "A", "B")
    return {"tto": tto, "dce": dce}


@pytest.fixture(scope="session")
def fits(tables):
    tto = {"tto": tables["tto"]}
    return {
        "level": families.fit(tto),
        "incremental": families.fit(tto, coding="incremental"),
        "effects": families.fit(tto, coding="effects"),
        "multiplicative": families.fit(tto, form="multiplicative", terms="N3", censor=-0.2, bootstrap=60),
        "mapping": families.fit(tables, anchor="mapping"),
        "latent": families.fit({"dce": tables["dce"]}),
        "states": families.fit(tto, form="states"),
    }


@pytest.fixture
def written(tmp_path, tables):
    """Writes study.toml, beside the tables in data/."""
    (tmp_path / "data").mkdir()
    for kind, table in tables.items():
        table.to_csv(tmp_path / "data" / f"{kind}.csv", index=False)

    def write(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write
