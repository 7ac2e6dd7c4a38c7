"""What the user is told before the attack starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Notes:
    """They are held back until nothing is left to refuse, so that an error stays one line.

    Attributes:
        facts: How the model and the files were understood.
        warnings: Reasons to doubt the figures.
    """

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def first_few(items: Sequence[object], most: int = 3) -> str:
    """A list for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
