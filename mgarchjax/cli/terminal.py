"""Plain text for the terminal. No markup is read, so a column's name stays as it is."""

import re
import sys

# A name from a file could otherwise move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def show(*blocks: str) -> None:
    """Results, on standard output, with an empty line between blocks."""
    print(_visible("\n\n".join(blocks)))


def note(message: str) -> None:
    """One line on standard error."""
    print(_visible(" ".join(message.split())), file=sys.stderr, flush=True)


def _visible(text: str) -> str:
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
