"""Warnings with codes. A program tells warnings apart by their codes, never by their words."""

from __future__ import annotations

from collections.abc import Iterable

UNCODED = "other"

# These say nothing against a fit's value set, so they stay with the fit. Every other warning follows it.
STAYS_WITH_FIT = frozenset(
    {
        "reading",
        "no-effect",
        "latent",
        "no-indifference",
        "exclusion-effects",
        "test",
        "group-intervals",
        "more-classes",
        "empty-class",
        "zero-variance",
        "weak-scale",
    }
)


class Caution(str):
    """A warning's text, with a `code` that stays the same when the words change."""

    __slots__ = ("code",)
    code: str

    def __new__(cls, code: str, text: str) -> Caution:
        caution = super().__new__(cls, text)
        caution.code = code
        return caution

    def __reduce__(self) -> tuple[type[Caution], tuple[str, str]]:
        return Caution, (self.code, str(self))


def code_of(warning: str) -> str:
    return warning.code if isinstance(warning, Caution) else UNCODED


def with_codes(warnings: Iterable[str], default: str = UNCODED) -> tuple[Caution, ...]:
    """The same warnings, with the `default` code on those that have none."""
    return tuple(each if isinstance(each, Caution) else Caution(default, each) for each in warnings)


def prefixed(prefix: str, warning: str) -> Caution:
    """`prefix: warning`, with the warning's code. An f-string would lose it."""
    return Caution(code_of(warning), f"{prefix}: {warning}")


def carried(warnings: Iterable[str], origin: str) -> tuple[Caution, ...]:
    """Those of a fit's warnings that bear on its value set, each naming the fit as `origin`."""
    return tuple(prefixed(origin, each) for each in warnings if code_of(each) not in STAYS_WITH_FIT)
