"""`distgini doctor`: check that every node has what a run needs."""

from distgini.options.base import option
from distgini.options.ranking import RayOptions
from distgini.options.values import FilePath, Paths
from distgini.workflows.doctor import doctor


class DoctorOptions(RayOptions):
    model: FilePath | None = option(None, "PATH", "A model that every node must be able to read.")
    inputs: Paths = option((), "PATH", "A pool that every node must be able to read.")
    train: Paths = option((), "PATH", "Likewise, training rows.")
    out: FilePath | None = option(None, "PATH", "A folder to which every node must be able to write.")


def run(options: DoctorOptions) -> None:
    doctor(options, model=options.model, data_paths=options.inputs + options.train, out=options.out)
