"""An account of what became of each file's labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distgini.core import console


@dataclass(frozen=True)
class MatchCounts:
    """The field names are keys of the summary's `label_files`."""

    file: str
    read: int
    matched: int
    blank: int
    how: str  # they were matched to rows, such as "by id"
    reading: str  # which of the file's columns were taken for what
    changed: int = 0  # of the ignored labels, those whose row now has another content

    @property
    def ignored(self) -> int:
        return self.read - self.matched

    def summary(self) -> dict[str, Any]:
        return vars(self) | {"ignored": self.ignored}

    def __str__(self) -> str:
        reading = f" ({self.reading})" if self.reading else ""
        blank = f"; {self.blank:,} blank" if self.blank else ""
        return (
            f"{self.file}{reading}: {console.pluralize(self.read, 'label')} read, {self.matched:,} matched "
            f"{self.how}, {self.ignored:,} ignored{blank}."
        )


def print_counts(option: str, counts: Sequence[MatchCounts]) -> None:
    """Print a line for each file, or one for all if there are many."""
    if len(counts) > 3:
        read = sum(file.read for file in counts)
        matched = sum(file.matched for file in counts)
        blank = sum(file.blank for file in counts)
        counts = [MatchCounts(f"{len(counts)} files", read, matched, blank, "by id", "")]
    for file in counts:
        console.say(f"{option} {file}")
