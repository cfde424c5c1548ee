"""The record of a label that distgini has collected: what was labelled, as which class, and when.

The *journal* is the file to which the labelling page appends. A *digest* is a hash of a row's content.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

from distgini.data.row_digests import NO_DIGEST, format_digest, parse_digest


@dataclass(frozen=True)
class LabelRecord:
    """One line of the journal, or one label that was typed into a queue.csv."""

    id: str
    label: str | None  # the class by name; None takes the label back
    time: float  # in seconds since 1970
    digest: int = NO_DIGEST  # of the content that was labelled
    source: str | None = None  # such as "page"
    file: str | None = None  # the address of the row's file, if the id is `file#row`
    unsure: bool = False  # the labeller could not tell
    run_time: float | None = None  # for a typed label, the timestamp of the run that wrote the queue
    is_unproved: bool = False  # not stored: its digest was supplied later, and may be another content's

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        """Parse a line. A time or a digest that is not valid raises ValueError or TypeError."""
        time = datetime.fromisoformat(entry["time"]) if "time" in entry else datetime.fromtimestamp(0, UTC)
        return cls(
            id=str(entry["id"]),
            label=None if entry.get("label") is None else str(entry["label"]),
            time=time.replace(tzinfo=time.tzinfo or UTC).timestamp(),
            digest=parse_digest(entry.get("digest")),
            source=entry.get("source"),
            file=entry.get("file"),
            unsure=bool(entry.get("unsure")),
            run_time=entry.get("run_time"),
        )

    def to_json(self) -> dict[str, Any]:
        time = datetime.fromtimestamp(self.time, UTC).isoformat(timespec="microseconds")
        optional = {
            "digest": format_digest(self.digest),
            "source": self.source,
            "file": self.file,
            "unsure": self.unsure or None,
            "run_time": self.run_time,
        }
        entry = {"id": self.id, "label": self.label, "time": time}
        return entry | {key: value for key, value in optional.items() if value not in (None, "")}

    @property
    def shown_at(self) -> float:
        """The time whose run showed the row to the labeller."""
        return self.time if self.run_time is None else self.run_time

    @property
    def needs_binding(self) -> bool:
        """Whether it lacks a digest that its run may supply. A label on saved outputs never has one."""
        # Only older releases wrote no `source`, and only a typed label has a `run_time`.
        return self.digest == NO_DIGEST and (self.source is None or self.run_time is not None)
