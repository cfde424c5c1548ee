"""Folders that another library wrote, whose own index says which of their files hold the rows."""

import json
import posixpath
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import unquote

from distgini.core import limits
from distgini.core.errors import InputError, format_list, parsing
from distgini.storage.location import File, Location

_DELTA_LOG = "_delta_log/"


def _read_json(file: File) -> Any:
    limits.check(file, file.size, limits.MODEL_CONFIG_BYTES, "bytes of index")
    with parsing(file, "JSON"):
        return json.loads(file.location.read())


def _saved_dataset_files(state_file: File) -> list[str] | None:
    """Return the files that Hugging Face's `save_to_disk` wrote, without the caches that `map` adds later."""
    state = _read_json(state_file)
    if not isinstance(state, dict) or "_data_files" not in state:
        return None
    if state.get("_indices_data_files"):
        raise InputError(
            f"{state_file}: selects rows by a file of indices. Load the data set, and save it again."
        )
    return [entry["filename"] for entry in state["_data_files"]]


def _delta_table_files(table: Location, commits: list[File]) -> list[str]:
    """Replay a Delta Lake log. The table's folder still holds the files of its earlier versions."""
    live: dict[str, None] = {}
    first_version = int(commits[0].location.name.partition(".")[0])
    if first_version != 0:
        raise InputError(f"{table}: is a Delta table whose log was compacted. Export it as Parquet.")
    for commit in commits:
        with parsing(commit, "a Delta log"):
            for action in map(json.loads, commit.location.read().splitlines()):
                if "remove" in action:
                    live.pop(unquote(action["remove"]["path"]), None)
                elif "add" in action:
                    if action["add"].get("deletionVector"):
                        raise InputError(
                            f"{table}: is a Delta table with deletion vectors. Export it as Parquet."
                        )
                    live[unquote(action["add"]["path"])] = None
    return sorted(live)


def _only_split_files(root: Location, folder: str, files: Mapping[str, File], index: File) -> list[str]:
    """Return the data files of a saved `DatasetDict`, which must have a single split."""
    splits = _read_json(index)["splits"]
    if len(splits) != 1:
        raise InputError(
            f"{root / folder}: holds the splits {format_list(splits)}. "
            f"Name one, as in {root / folder / splits[-1]}."
        )
    names = _indexed_files(root, f"{folder}{splits[0]}/", files) or []
    return [f"{splits[0]}/{name}" for name in names]


def _indexed_files(root: Location, folder: str, files: Mapping[str, File]) -> list[str] | None:
    """Return the data files of one folder by its index, or None if it has none.

    `folder` is relative to `root`. It ends with a slash, or is empty for `root` itself.
    """
    if state := files.get(f"{folder}state.json"):
        return _saved_dataset_files(state)
    if splits_index := files.get(f"{folder}dataset_dict.json"):
        return _only_split_files(root, folder, files, splits_index)
    log = folder + _DELTA_LOG
    commits = [
        files[name]
        for name in sorted(files)
        if name.startswith(log) and name[len(log) : -len(".json")].isdecimal()
    ]
    return _delta_table_files(root / folder, commits) if commits else None


def _folders_with_index(names: Iterable[str]) -> set[str]:
    """Return the folders that hold a file which is named like an index."""
    folders = set()
    for name in names:
        file_name = posixpath.basename(name)
        if _DELTA_LOG in name:
            folders.add(name.partition(_DELTA_LOG)[0])
        elif file_name in ("state.json", "dataset_dict.json"):
            folders.add(name.removesuffix(file_name))
    return folders


def apply_indexes(root: Location, files: Mapping[str, File]) -> list[str]:
    """Return the names of the files below `root`, in order. An indexed folder gives only its data files."""
    # Groups are sorted by name, and keep their own order inside. At first each file is a group of its own.
    # Spark and Hadoop keep the output of unfinished tasks in _temporary.
    groups = {name: [name] for name in files if "_temporary" not in name.split("/")}
    indexed: list[str] = []
    for folder in sorted(_folders_with_index(files)):
        if folder.startswith(tuple(indexed)):  # the index of a folder above covers it
            continue
        names = _indexed_files(root, folder, files)
        if names is None:
            continue
        missing = [name for name in names if folder + name not in files]
        if missing:
            raise InputError(
                f"{root / folder}: its index lists {format_list(missing, 3)}, which is not there."
            )
        indexed.append(folder)
        groups = {name: group for name, group in groups.items() if not name.startswith(folder)}
        groups[folder] = [folder + name for name in names]
    return [name for key in sorted(groups) for name in groups[key]]
