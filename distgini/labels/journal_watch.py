"""Noticing the labels that `Run.add_labels` appends to a journal while a labelling page has that open."""

import json

from distgini.storage.location import Location

PYTHON = "python"  # the `source` of those labels
_MARK = json.dumps({"source": PYTHON})[1:-1].encode()


class JournalWatch:
    def __init__(self, journal: Location) -> None:
        self._journal = journal
        self._n_bytes_seen = 0

    def has_news(self) -> bool:
        """Return whether Python has added labels since the last call. It reads only the new lines."""
        file = self._journal.file()
        if file is None or file.size <= self._n_bytes_seen:
            return False
        with self._journal.open() as stream:
            stream.seek(self._n_bytes_seen)
            content = stream.read()
        finished_lines = content[: content.rfind(b"\n") + 1]
        self._n_bytes_seen += len(finished_lines)
        return _MARK in finished_lines
