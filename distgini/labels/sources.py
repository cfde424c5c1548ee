"""Finding and reading the files of collected labels: a folder's own journal, and those of --labels.

A *journal* is the file in labels/ to which the labelling page appends. `home` is the folder that holds
labels/: a run's own, or the *workspace* that all runs of `distgini nightly` share.
"""

from collections.abc import Sequence
from functools import cached_property

from distgini.core.errors import InputError
from distgini.data.discover import TABLES, InputFile, discover
from distgini.data.schema.file_schema import ColumnChoices
from distgini.labels import files, json_lines, typed
from distgini.labels.binding import Bindings
from distgini.labels.files import LabelFile
from distgini.labels.typed import TypedLabels
from distgini.runs.run import QUEUE_CSV, home_folder
from distgini.storage.folder import JOURNAL, LEDGER
from distgini.storage.location import Location
from distgini.storage.shards import Cache

_FOLDER_NAME, _JOURNAL_NAME = JOURNAL.split("/")


class LabelFolder:
    """A `labels/` folder: a journal, and what distgini has recorded about the labels of its runs."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.journal = location / _JOURNAL_NAME

    @cached_property
    def typed(self) -> TypedLabels:
        return TypedLabels(self.location)

    @cached_property
    def bindings(self) -> Bindings:
        return Bindings(self.location)


class LabelSources:
    """The `files` that `paths` name, and then the journal of `home`, which is a run folder or a workspace."""

    def __init__(self, home: Location, paths: Sequence[str], trust: bool, choices: ColumnChoices) -> None:
        self._home = home
        self._cache = Cache.of_folder(home)
        self._folders: dict[Location, LabelFolder] = {}
        self._folder_of_file: dict[str, LabelFolder] = {}  # for journals and queues, by the file's name

        named = {entry.address: entry for path in paths for entry in self._discover(path)}
        self.files = [self._read(entry, trust, choices) for entry in named.values()]
        journal = home / JOURNAL
        self.is_journal_named = any(entry.file.location == journal for entry in named.values())
        journal_file = None if self.is_journal_named else journal.file()
        if journal_file:
            self.files.append(self._read(InputFile(_JOURNAL_NAME, journal_file), trust, choices))
        self.own_folder = self._folder(home / _FOLDER_NAME)

    @property
    def folders(self) -> list[LabelFolder]:
        """Every labels/ folder that the files belong to, and that of `home` last unless it was named."""
        return list(self._folders.values())

    def folder_of(self, file: LabelFile) -> LabelFolder:
        """Return the labels/ folder that keeps the records about a journal or a queue."""
        return self._folder_of_file[file.name]

    def is_own_journal(self, file: LabelFile) -> bool:
        return file.name == str(self.own_folder.journal)

    def _folder(self, location: Location) -> LabelFolder:
        return self._folders.setdefault(location, LabelFolder(location))

    def _discover(self, path: str) -> list[InputFile]:
        """Return the files of labels that one value of --labels stands for."""
        location = Location.parse(path)
        home = location.parent if location.name == _FOLDER_NAME else None
        # Every folder of results has a `LEDGER` file, which tells its labels/ from a user's of that name.
        is_label_folder = home is not None and (home == self._home or (home / LEDGER).exists())
        if is_label_folder:
            self._folder(location)  # which may hold a sample, and no label yet
        if is_label_folder or location.is_folder():
            has_only_hidden_files = all(name.startswith(".") for name in location.children())
            if has_only_hidden_files:
                return []
        input_files = discover([path], TABLES, queues=True)
        if location.name == QUEUE_CSV and typed.is_queue_of_a_run(location):
            # Each round replaces queue.csv and keeps the edited one, so those hold the earlier labels.
            queues = typed.all_queues(home_folder(location.parent))
            input_files += [InputFile(queue.location.name, queue) for queue in queues]
        return input_files

    def _read(self, input_file: InputFile, trust: bool, choices: ColumnChoices) -> LabelFile:
        location = input_file.file.location
        if typed.is_queue_of_a_run(location):
            folder = self._folder(home_folder(location.parent) / _FOLDER_NAME)
            self._folder_of_file[str(location)] = folder
            file = folder.typed.read(input_file.file)
        else:
            if json_lines.has_header(input_file.file):
                self._folder_of_file[str(location)] = self._folder(location.parent)
            file = files.read_label_file(input_file, trust, choices, self._cache)
        if file.ids is None and file.index is None:
            raise InputError(
                f"{file.name}: has no ids. --labels takes the columns `id` and `label`; see --id-column."
            )
        return file
