"""Folders that another library wrote, whose own index says which of their files hold the rows."""

import json
import posixpath
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from distgini.core import limits
from distgini.core.errors import InputError, format_list, parsing
from distgini.storage.location import File, Location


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
    if int(commits[0].location.name.partition(".")[0]):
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


def _indexed_files(root: Location, folder: str, files: Mapping[str, File]) -> list[str] | None:
    """Return the data files of one folder by its index, or None if it has none.

    `folder` ends with a slash.
    """
    if state := files.get(f"{folder}state.json"):
        return _saved_dataset_files(state)
    if splits_file := files.get(f"{folder}dataset_dict.json"):
        splits = _read_json(splits_file)["splits"]
        if len(splits) != 1:
            raise InputError(
                f"{root / folder}: holds the splits {format_list(splits)}. Name one, as in "
                f"{root / folder / splits[-1]}."
            )
        return [f"{splits[0]}/{name}" for name in _indexed_files(root, f"{folder}{splits[0]}/", files) or ()]
    log = f"{folder}_delta_log/"
    commits = [
        files[name] for name in sorted(files) if name.startswith(log) and name[len(log) : -5].isdecimal()
    ]
    return _delta_table_files(root / folder, commits) if commits else None


def apply_indexes(root: Location, files: Mapping[str, File]) -> list[str]:
    """Return the names of the files below `root`, in order. An indexed folder gives only its data files."""
    folders = {
        name.partition("_delta_log/")[0]
        if "_delta_log/" in name
        else name.removesuffix(posixpath.basename(name))
        for name in files
        if "_delta_log/" in name or posixpath.basename(name) in ("state.json", "dataset_dict.json")
    }
    # Spark and Hadoop keep the output of unfinished tasks in _temporary.
    groups = {name: [name] for name in files if "_temporary" not in name.split("/")}
    indexed: list[str] = []
    for folder in sorted(folders):
        if folder.startswith(tuple(indexed)) or (names := _indexed_files(root, folder, files)) is None:
            continue
        if missing := [name for name in names if folder + name not in files]:
            raise InputError(
                f"{root / folder}: its index lists {format_list(missing, 3)}, which is not there."
            )
        indexed.append(folder)
        groups = {name: group for name, group in groups.items() if not name.startswith(folder)}
        groups[folder] = [folder + name for name in names]
    return [name for key in sorted(groups) for name in groups[key]]
