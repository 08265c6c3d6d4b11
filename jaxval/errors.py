"""What can go wrong, as the user sees it."""

from jaxval.cautions import code_of


class JaxvalError(Exception):
    """Base of every error that jaxval raises on purpose."""

    exit_status = 1


class InputError(JaxvalError, ValueError):
    """Bad data or options. The message says where, what, and what to do."""

    exit_status = 2


class FitError(JaxvalError, RuntimeError):
    """The model is not identified by the data, or its fit did not converge."""

    exit_status = 3

    def __init__(self, message: str, terms: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.terms = terms


class JaxvalWarning(UserWarning):
    """A result that needs a second look. Results keep the same text in their `warnings`."""

    @property
    def code(self) -> str:
        """What kind of warning this is; see docs/reference/inference.md."""
        return code_of(self.args[0] if self.args else "")
