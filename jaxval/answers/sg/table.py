"""Reading standard gambles."""

from __future__ import annotations

from jaxval.data.choices.risks import read_risks
from jaxval.data.direction import DECISIVE, severity_trend
from jaxval.data.layouts.rivals import check_numbers
from jaxval.data.reader import AnswerColumns, Reader, TidyColumns
from jaxval.data.states.columns import StateReader
from jaxval.data.table import REVERSED, Table


class GambleReader(Reader):
    answer_roles = ("risk_dead",)

    def read(self, table: Table, states: StateReader, answers: AnswerColumns, required: bool) -> TidyColumns:
        tidy = {"state": states.read(table)}
        roles = ["risk_state", *answers] if required or table.find("risk_state") else list(answers)
        if not roles:
            return tidy
        columns = [table.require(role) for role in roles]
        tidy |= dict(zip(roles, read_risks(table, columns, blank=not required).T, strict=True))
        if "risk_state" in tidy:
            cause = "the risk of the state is 0, and the value 1 - risk_dead / risk_state would divide by it."
            table.refuse(tidy["risk_state"] == 0, columns[0], f"{cause} Correct the row.")
        if "risk_state" in tidy and "risk_dead" in tidy:
            codes = states.from_best(tidy["state"])
            if severity_trend(codes, tidy["risk_dead"] / tidy["risk_state"])[1] <= -DECISIVE:
                table.warn(
                    f"in {table.called(columns[1])}, people take smaller risks to avoid worse states. The column must "
                    "hold the risk of death, and not the chance of a cure.",
                    REVERSED,
                )
            check_numbers(table, columns[1], "risk_dead", tidy["risk_dead"], codes, top=1.0)
        return tidy
