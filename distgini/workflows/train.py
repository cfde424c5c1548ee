"""Training one of the DeepGini paper's *subjects*: an architecture on a data set."""

from distgini.core import console
from distgini.core.errors import InputError
from distgini.options.study import SubjectOptions
from distgini.storage.location import Location
from distgini.study import subjects


def train(options: SubjectOptions, out_path: str) -> None:
    """Train the subject that the options name, and write it to a new .keras file."""
    out = Location.parse(out_path)
    if out.suffix != ".keras":
        raise InputError(f"--out is {out}, but it names the file to write, which ends in .keras.")
    if out.exists():
        raise InputError(f"{out} exists and will not be replaced. Move it, or choose another --out.")
    content, *_ = subjects.train(options.subject())
    out.write(content)
    console.say(f"Model: {out}")
