"""Refusing bad input. It stands below measures and results, which the other errors carry."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the fix."""


def require(condition: object, message: str) -> None:
    """Raise InputError(message) unless the condition holds."""
    if not condition:
        raise InputError(message)
