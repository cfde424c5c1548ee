"""`distgini export`: write a run's labelled rows, or its queue for the people who label it."""

from typing import Annotated, Literal

from distgini.options.base import option
from distgini.options.stored_run import StoredRunOptions
from distgini.options.values import FilePath, Word
from distgini.workflows.export import export


class ExportOptions(StoredRunOptions):
    out: FilePath = option(..., "PATH", "The file for csv and parquet; else a folder for the queue.")
    format: Annotated[Literal["images", "label-studio", "csv", "parquet"], Word] = option(
        "images", "NAME", "csv or parquet for the labelled rows; images or label-studio for the queue."
    )
    mistakes: bool = option(False, "", "With csv or parquet: only the rows on which the model is wrong.")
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
    )
