"""`distgini train`: train one of the paper's models."""

from distgini.core import console
from distgini.core.errors import InputError
from distgini.options.base import option
from distgini.options.study import SubjectOptions
from distgini.options.values import FilePath
from distgini.storage.location import Location
from distgini.study import subjects


class TrainOptions(SubjectOptions):
    out: FilePath = option(..., "PATH", "The .keras file to write.")


def run(options: TrainOptions) -> None:
    out = Location.parse(options.out)
    if out.suffix != ".keras":
        raise InputError(f"--out is {out}, but it names the file to write, which ends in .keras.")
    if out.exists():
        raise InputError(f"{out} exists and will not be replaced. Move it, or choose another --out.")
    out.write(subjects.train(options.subject())[0])
    console.say(f"Model: {out}")
