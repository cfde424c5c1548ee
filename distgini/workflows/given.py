"""What a command was given, opened and checked as far as that is possible before Ray starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from distgini.engine.runner import RayRunner
from distgini.errors import InputError
from distgini.inputs import arrays, fitting, labels
from distgini.inputs.pool import Pool
from distgini.methods import neighbours, table
from distgini.methods.table import Method
from distgini.model import file
from distgini.model.spec import ModelSpec, Preprocessing
from distgini.settings import OfModel, OfPool, OfRanking
from distgini.store.folder import Folder
from distgini.store.location import File


def model_spec(
    settings: OfModel, pools: list[Pool], layers: tuple[str, ...] = (), features: str | None = None
) -> ModelSpec:
    assert settings.model
    model = file.inspect(settings.model, settings.model_code, settings.trust)
    row_shape = None
    if model.input_shape:
        for pool in pools:
            fitting.check_fits(pool, model.input_shape)
    elif pools and (data := pools[0].sources[0].data).dtype != arrays.ENCODED:
        row_shape = data.shape[1:]
    preprocessing = Preprocessing(settings.scale, settings.mean, settings.std)
    return ModelSpec(model, preprocessing, layers, features, row_shape, settings.batch_size)


class Given:
    """A model and a pool, or a pool of saved outputs."""

    def __init__(self, settings: OfPool) -> None:
        self.settings = settings
        saved = getattr(settings, "probabilities", ())
        self.pool = Pool(saved or settings.inputs, settings.trust, outputs=bool(saved))
        self.pools = [self.pool]
        self.truth = labels.read_complete(settings.truth, self.pool, settings.trust)

    def also(self, paths: tuple[str, ...]) -> Pool:
        """More rows for the same model."""
        self.pools.append(Pool(paths, self.settings.trust))
        return self.pools[-1]

    @cached_property
    def spec(self) -> ModelSpec:
        return model_spec(self.settings, self.pools)

    @contextmanager
    def running(self, folder: Folder, planned: list[str]) -> Iterator[RayRunner]:
        """Hold the output folder, and a runner for the work."""
        files: list[File] = self.spec.file.all_files if self.settings.model else []
        files += [one for pool in self.pools for one in pool.files]
        runner = RayRunner(self.settings, folder, files)
        try:
            with folder.claimed(planned), runner:
                yield runner
        except InputError:
            self.check_unchanged()  # a file that is being rewritten looks like a damaged one
            raise
        finally:
            arrays.close_all()

    def check_unchanged(self) -> None:
        for pool in self.pools:
            pool.check_unchanged()


class GivenToRank(Given):
    """Also the methods, and the training rows and labels that they draw on."""

    def __init__(self, settings: OfRanking, methods: list[Method], always_train: bool = False) -> None:
        for method in methods:
            _check_needs(method, settings)
        super().__init__(settings)
        self.settings: OfRanking = settings
        self.methods = methods
        self.wanted = {need for method in methods for need in method.family.needs + method.family.uses}
        wants_train = always_train or (table.TRAIN in self.wanted and settings.model)
        self.train = self.also(settings.train) if settings.train and wants_train else None
        self.train_labels = (
            labels.read_complete(settings.train_labels, self.train, settings.trust) if self.train else None
        )
        self.collected = labels.read_collected(settings.labels, settings.trust)

    @cached_property
    def spec(self) -> ModelSpec:
        return model_spec(self.settings, self.pools, self.settings.layer, self.settings.features)


def _check_needs(method: Method, settings: OfRanking) -> None:
    needs = method.family.needs
    if needs and not settings.model:
        raise InputError(
            f"{method.name} needs the model's {needs[0]}. Give --model and --inputs, not --probabilities."
        )
    if table.TRAIN in needs and not settings.train:
        raise InputError(f"{method.name} needs training rows. Pass them as --train.")
    if table.FAISS in needs:
        neighbours.require(method.name)
