"""What users are told while the work goes on."""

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


def status(place: object, text: str) -> None:
    """Why nothing seems to happen. A program sees these unless it has turned logging off."""
    log.warning("%s: %s", place, text)
