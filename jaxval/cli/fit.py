from __future__ import annotations

from typing import Any

import jaxval
from jaxval.cli.shell import group_flags, make_command, out_flag, show, table_flags
from jaxval.data.reading import Reading
from jaxval.data.thresholds import Thresholds
from jaxval.errors import FitError
from jaxval.running import Running
from jaxval.spec import Spec


def run(**options: Any) -> None:
    """Fit a value set. One table gives its own model; several give their joint model."""
    fit = jaxval.fit(**options)
    show(fit, options.get("out"))
    if not fit.converged:
        raise FitError("The fit did not converge; see the warnings above. Its results are for inspection only.")


command = make_command(run, [*table_flags(), out_flag(), *group_flags(Spec, Thresholds, Reading, Running)])
