from __future__ import annotations

from typing import Any

from jaxval.api.check import Checking, check
from jaxval.cli.shell import group_flags, make_command, out_flag, show, table_flags
from jaxval.data.reading import Reading
from jaxval.data.thresholds import Thresholds


def run(**options: Any) -> None:
    """Screen respondents and interviewers for quality, and say which screens the columns did not allow."""
    show(check(**options), options.get("out"))


command = make_command(run, [*table_flags(), out_flag(), *group_flags(Checking, Thresholds, Reading)])
