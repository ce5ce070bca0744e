"""What users are told about input that can be used all the same."""

import logging
import warnings

log = logging.getLogger("cranbench")


class InputWarning(UserWarning):
    """A doubt that bears on the result. Its arguments are where it arose, and what it is."""

    def __str__(self) -> str:
        return ": ".join(map(str, self.args))


def warn(place: object, text: str) -> None:
    warnings.warn(InputWarning(place, text), stacklevel=2)


def note(place: object, text: str) -> None:
    """For what is most likely as the user means it. A program sees these if it logs at level INFO."""
    log.info("%s: %s", place, text)
