"""Opening and checking the files that the options name. This needs no Ray, and loads no model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from distgini.core import console
from distgini.core.errors import InputError, did_you_mean
from distgini.data.dataset import Dataset
from distgini.data.discover import discover_one
from distgini.data.metadata.reading import MetadataFile
from distgini.data.schema.file_schema import NONE, ColumnChoices
from distgini.labels.files import LabelFile, read_label_file
from distgini.labels.store import LabelStore
from distgini.models.base import ModelFile
from distgini.options.ranking import QueueOptions
from distgini.storage.location import Location
from distgini.storage.shards import Cache
from distgini.tasks.detection import Detection
from distgini.tasks.single_label import SingleLabel
from distgini.workflows.steps import language, own_model_file, region_tasks
from distgini.workflows.steps.datasets import Datasets
from distgini.workflows.steps.regions import Opening, RegionFiles

_LARGE_TABLE_ROWS, _LARGE_SHARD_ROWS = 1 << 18, 1 << 15


@dataclass(frozen=True)
class Files:
    """What the options name, opened. An entry is None where its option was not given or is not needed."""

    model: ModelFile | None
    pool: Dataset  # the model's inputs, or its saved outputs
    embeddings: Dataset | None
    train: Dataset | None  # the training rows, or their saved embeddings
    truth: LabelFile | None
    train_labels: LabelFile | None
    label_store: LabelStore
    metadata: list[MetadataFile]
    datasets: Datasets  # which has opened the rows above, and opens any further ones
    regions: RegionFiles | None = None  # which has opened the pool and its labels, for boxes or spans

    @property
    def label_files(self) -> list[LabelFile]:
        return [file for file in (self.truth, self.train_labels, *self.label_store.files) if file]

    def keep_parsed(self, cache: Cache) -> None:
        """Store the columns of all text files in the cache of the locked folder, for later runs."""
        self.datasets.keep_parsed(cache)
        if self.regions:
            self.regions.keep_parsed(cache)
        for held in [file.held for file in self.label_files] + [file.held for file in self.metadata]:
            if held:
                held.keep_in(cache)


def _open_model(options: QueueOptions, task_name: str | None) -> ModelFile | None:
    if not options.model:
        return None
    if language.is_asked_for(options.model, options):
        return language.open_model(options, options)
    return own_model_file.open_model(options, task_name)


def _with_shard_size(model: ModelFile | None, pool: Dataset) -> ModelFile | None:
    """Give an estimator larger shards of a large table, since each call of it has a fixed cost."""
    is_large_table = len(pool) >= _LARGE_TABLE_ROWS and not pool.sources[0].is_encoded
    if model and model.kind == "predict_proba" and is_large_table:
        return replace(model, shard_rows=_LARGE_SHARD_ROWS)
    return model


def _open_train(options: QueueOptions, datasets: Datasets) -> Dataset | None:
    if options.train_embeddings:
        return datasets.open_other(options.train_embeddings, "features")
    if options.train and options.inputs:
        return datasets.open_for_model(options.train)
    return None


def _read_labels_of_all(
    rows: Dataset | None, path: str | None, trust: bool, choices: ColumnChoices, cache: Cache | None
) -> LabelFile | None:
    """Read a file that must label all `rows`, such as --truth."""
    if path is None or rows is None:
        return None
    file = read_label_file(discover_one(path), trust, choices, cache)
    goes_by_position = file.ids is None and file.index is None
    if goes_by_position and len(file.values) != len(rows):
        raise InputError(f"{file.name}: has {len(file.values):,} labels, but there are {len(rows):,} rows.")
    return file


def _lacking_columns(files: Files, options: QueueOptions) -> Iterator[tuple[str, str, set[str]]]:
    """Yield an --id-column or a --label-column that no file has, its value, and the titles that they have."""
    schemas = [source.schema for rows in files.datasets.all for source in rows.sources]
    schemas += [file.schema for file in files.label_files]
    titles = {title.lower() for schema in schemas for title in schema.columns}
    titles |= {title.lower() for file in files.metadata for title in file.titles}

    named = {"--id-column": options.id_column, "--label-column": options.label_column}
    has_label_studio_export = any(
        not file.schema.columns and file.records is None for file in files.label_files
    )
    if has_label_studio_export:
        del named["--label-column"]  # which there names a control, and not a column
    for flag, name in named.items():
        if name and name != NONE and name.lower() not in titles:
            yield flag, name, titles


def _check_named_columns(files: Files, options: QueueOptions) -> None:
    for flag, name, titles in _lacking_columns(files, options):
        raise InputError(f"{flag} is {name!r}, but no file has that column.{did_you_mean(name, titles)}")


def _open_with_regions(
    kind: type[RegionFiles], options: QueueOptions, model: ModelFile | None, cache: Cache | None
) -> Files:
    """Open the files of a task with boxes or spans, which reads its own pool, truth and labels."""
    datasets = Datasets(options, model, cache, kind.kind.name)
    trust, choices = options.trust, datasets.choices
    own_paths = [path for path in options.labels if kind.reads_labels(path)]
    other_paths = [path for path in options.labels if path not in own_paths]
    label_store = LabelStore(Location.parse(options.out), other_paths, trust, choices)
    earlier = label_store.run_to_continue(kind.kind.name)
    opening = Opening(
        options=options,
        model=model,
        datasets=datasets,
        file_names=label_store.file_names.names,
        label_paths=own_paths,
        earlier=earlier.task if earlier else None,
        cache=cache,
        earlier_reading=earlier.get("reading", ()) if earlier else (),
        is_later_night=earlier is not None and earlier.is_night and earlier.home == label_store.home,
    )
    regions = kind(opening)
    label_store.add_files(regions.labels)
    return Files(
        model=model,
        pool=regions.pool,
        embeddings=datasets.open_other(options.embeddings, "features") if options.embeddings else None,
        train=None,
        truth=regions.truth,
        train_labels=None,
        label_store=label_store,
        metadata=[MetadataFile(path, regions.pool, trust, choices, cache) for path in options.metadata],
        datasets=datasets,
        regions=regions,
    )


def open_files(options: QueueOptions, *, wants_train: bool, watches_content: bool) -> Files:
    """Open the model's file, the pool, the labels and the metadata.

    With `watches_content`, saved arrays are hashed, so that a change between two readings is noticed, and
    text files are taken from the cache of `options.out` where that has them parsed.
    """
    named_task = options.task or region_tasks.task_shown_by_files(options)
    model = _open_model(options, named_task)
    task_name = options.task or (model.task if model else "") or named_task or SingleLabel.name
    region_tasks.check_options(options, task_name)
    out = Location.parse(options.out)
    cache = Cache.of_folder(out) if watches_content else None
    if task_name in region_tasks.FILES_BY_TASK:
        files = _open_with_regions(region_tasks.FILES_BY_TASK[task_name], options, model, cache)
        for flag, name, _ in _lacking_columns(files, options) if task_name == Detection.name else ():
            console.warn(
                f"{flag} {name!r} is not used. Files of boxes are read by their own keys, and a table with a "
                "row for each box by titles such as `image` and `class`, so rename its columns if need be."
            )
        return files
    datasets = Datasets(options, model, cache)
    trust, choices = options.trust, datasets.choices
    label_store = LabelStore(out, options.labels, trust, choices)

    # Files keep the names that they had where the labels were made, so that their rows keep their ids.
    file_names = label_store.file_names.names
    if options.probabilities:
        pool = datasets.open_other(options.probabilities, "outputs", options.output_columns, file_names)
    else:
        pool = datasets.open_for_model(options.inputs, file_names)
    pool.id_search.expect([ids for file in label_store.files for ids in file.ids_to_find])
    if choices.is_multi_label and not choices.label_classes:
        choices = replace(choices, label_classes=pool.sources[0].class_names)
    embeddings = datasets.open_other(options.embeddings, "features") if options.embeddings else None
    train = _open_train(options, datasets) if wants_train else None

    files = Files(
        model=_with_shard_size(model, pool),
        pool=pool,
        embeddings=embeddings,
        train=train,
        truth=_read_labels_of_all(pool, options.truth, trust, choices, cache),
        train_labels=_read_labels_of_all(train, options.train_labels, trust, choices, cache),
        label_store=label_store,
        metadata=[MetadataFile(path, pool, trust, choices, cache) for path in options.metadata],
        datasets=datasets,
    )
    _check_named_columns(files, options)
    return files
