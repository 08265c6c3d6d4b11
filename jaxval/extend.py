"""What it takes to add a kind of answer, or replace a response model, from outside jaxval.

See docs/reference/extending.md.
"""

from jaxval.answers.kind import AnswerKind
from jaxval.answers.registry import kind_named, register, unregister
from jaxval.answers.valued import ValueKind
from jaxval.data.reader import Reader
from jaxval.models.cardinal import Cardinal
from jaxval.models.parameters import Parameter
from jaxval.models.response import IMPOSSIBLE, Discrete, Response

__all__ = [
    "IMPOSSIBLE",
    "AnswerKind",
    "Cardinal",
    "Discrete",
    "Parameter",
    "Reader",
    "Response",
    "ValueKind",
    "kind_named",
    "register",
    "unregister",
]
