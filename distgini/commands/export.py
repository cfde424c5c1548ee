"""`distgini export`: write a run's labelled rows, or its queue for the people who label it."""

from typing import Annotated, Literal

from distgini.options.base import option
from distgini.options.stored_run import StoredRunOptions
from distgini.options.values import FilePath, Word
from distgini.workflows.export import export
from distgini.workflows.export_training import Draws

Format = Literal["images", "label-studio", "csv", "parquet", "coco", "yolo", "conll", "jsonl"]


class ExportOptions(StoredRunOptions):
    out: FilePath = option(
        ...,
        "PATH",
        "A file for csv and parquet; a file or a folder for coco, conll and jsonl; else a folder.",
    )
    format: Annotated[Format, Word] = option(
        "images",
        "NAME",
        "csv or parquet for the labelled rows; coco, yolo, conll or jsonl to train on boxes or spans; "
        "images or label-studio for the queue.",
    )
    mistakes: bool = option(False, "", "Of the labelled rows, only those on which the model is wrong.")
    draws: Annotated[Draws, Word] | None = option(
        None, "HOW", "For a trainer, what the random draws become: hold-back (default), validation or train."
    )
    document_root: FilePath | None = option(
        None, "PATH", "Label Studio's root of local files. Default: the folder above --out."
    )


def run(options: ExportOptions) -> None:
    export(
        options,
        out=options.out,
        file_format=options.format,
        only_mistakes=options.mistakes,
        document_root=options.document_root,
        draws=options.draws,
    )
