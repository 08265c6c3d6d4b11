"""`plot`: the charts of a report as Matplotlib figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxval.errors import InputError
from jaxval.report.render import module_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Any, name: str | None = None) -> Figure:
    """One plot of a result's report, as a Matplotlib figure to change or save. Without a name, its first plot.

    docs/reference/files.md lists the names. One that the result lacks raises an error that lists those it has.

    >>> import jaxval, pandas as pd
    >>> tto = pd.DataFrame({"respondent": [1, 1, 2, 2], "state": ["21111", "55555"] * 2, "value": [0.9, -1, 1, 0]})
    >>> jaxval.plot(jaxval.check(tto), "answers").axes[0].get_title()
    'TTO answers'
    """
    if not hasattr(type(result), "_kind"):
        raise InputError(f"plot takes a result, such as that of fit or check, and not a {type(result).__name__}.")
    drawn = {key: draw(result) for key, draw in getattr(module_of(result), "PLOTS", {}).items()}
    available = [key for key, charts in drawn.items() if charts]
    if not available:
        raise InputError(f"This result of {result._kind} has no plots.")
    if name is not None and name not in available:
        raise InputError(f'This result of {result._kind} has no plot "{name}". Choose from {", ".join(available)}.')
    from jaxval.report.figures import figure

    return figure(drawn[name or available[0]])
