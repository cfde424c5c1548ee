"""The checks of `distgini doctor`. Each runs on every node, and is told whether Ray gave it a GPU.

"The driver" is the process that runs the command, as Ray calls it. NVIDIA's driver is named as such.
"""

import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from distgini.algorithms import neighbours
from distgini.core.errors import InputError, format_list, one_line
from distgini.models import backends
from distgini.models.files import is_installed
from distgini.models.transformers import hub
from distgini.storage.folder import versions
from distgini.storage.location import Location


@dataclass(frozen=True)
class _Framework:
    """A library that runs models, and what it needs to use a GPU."""

    module: str  # the name by which it is imported
    backend: str  # its name in `backends`
    extra: str  # the pip extra that installs its GPU build
    gpu_packages: tuple[str, ...]  # which that extra brings
    least_driver: int  # the oldest version of NVIDIA's driver that its GPU build runs on

    @property
    def has_gpu_build(self) -> bool:
        return all(map(is_installed, self.gpu_packages))


FRAMEWORKS = {
    "TensorFlow": _Framework(
        module="tensorflow",
        backend="keras",
        extra="gpu",
        gpu_packages=("nvidia-cudnn-cu12", "nvidia-cuda-nvcc-cu12"),
        least_driver=525,
    ),
    "PyTorch": _Framework(
        module="torch",
        backend="torch",
        extra="gpu-torch",
        gpu_packages=("torch", "triton"),
        least_driver=580,
    ),
    "ONNX Runtime": _Framework(
        module="onnxruntime",
        backend="onnx",
        extra="gpu-onnx",
        gpu_packages=("onnxruntime-gpu", "nvidia-cudnn-cu13"),
        least_driver=580,
    ),
}
_CLASHES = (  # each pair installs the same files
    ("nvidia-cudnn-cu12", "nvidia-cudnn-cu13"),
    ("faiss-cpu", "faiss-gpu"),
    ("onnxruntime", "onnxruntime-gpu"),
)
_DRIVER = "Check that nvidia-smi works there, and that a container gets --gpus=all."
_SHARED = "Use storage that all nodes share, or an s3:// or gs:// URI, and check its permissions."


@dataclass(frozen=True)
class Finding:
    """What one check found on one node."""

    text: str
    remedy: str = ""  # empty if all is well


def on_the_hub(model: str, token: str | None, _has_gpu: bool) -> Finding:
    """Check that this node can fetch a Hub model's configuration with the driver's token."""
    name, _, revision = model.partition("@")
    try:
        return Finding(f"hf:{name} at {hub.find_revision(name, revision or None, token).name[:12]}")
    except InputError as error:
        return Finding(
            str(error), "Let the node reach the Hub, or pass the model's folder on shared storage."
        )


def same_versions(wanted: dict[str, str], _has_gpu: bool) -> Finding:
    """Check that this node has the driver's library versions."""
    installed = versions()
    differences = [
        f"{name} {installed.get(name, 'is missing')} (the driver has {wanted_version})"
        for name, wanted_version in wanted.items()
        if installed.get(name) != wanted_version
    ]
    if differences:
        return Finding(
            ", ".join(differences),
            "Use one image or environment on every node, installed with constraints.txt.",
        )
    return Finding(", ".join(f"{name} {version}" for name, version in installed.items()))


def no_mixture(_has_gpu: bool) -> Finding:
    """Check that no two installed packages have overwritten each other."""
    if clashes := [" and ".join(pair) for pair in _CLASHES if all(map(is_installed, pair))]:
        return Finding(
            f"{'; '.join(clashes)} are both installed, and overwrite each other",
            "Make a new environment with exactly one of the extras cpu, gpu, gpu-torch and gpu-onnx. "
            "The extras torch, peft and timm all bring PyTorch, so they go with gpu-torch and not with gpu.",
        )
    return Finding("no packages that overwrite each other")


def exit_on_mixture() -> None:
    """End the program if `no_mixture` fails. The build of the container image calls this."""
    finding = no_mixture(False)
    if finding.remedy:
        raise SystemExit(f"{finding.text}. {finding.remedy}")


def framework(name: str, has_gpu: bool) -> Finding:
    """Check that an installed framework computes on the GPU, unless the environment is made for another."""
    checked = FRAMEWORKS[name]
    if find_spec(checked.module) is None:
        return Finding("not installed")
    if gpu := backends.gpu_name(checked.backend):
        return Finding(f"computes on {gpu}")
    if not has_gpu:
        return Finding("runs on the CPU; this node has no GPU")
    made_for = [title for title, other in FRAMEWORKS.items() if other.has_gpu_build]
    if made_for and name not in made_for:
        return Finding(f"runs on the CPU; this environment has the GPU build of {made_for[0]}")
    remedy = f"In a new environment, run pip install '.[{checked.extra}]'."
    if made_for:
        remedy = f"Its GPU build is installed, and needs NVIDIA's driver {checked.least_driver} or later."
    problem = f"Ray gave it a GPU, but it computes on the CPU ({backends.why_no_gpu(checked.backend)})"
    return Finding(problem, f"{remedy} {_DRIVER}")


def search(has_gpu: bool) -> Finding:
    """Check that FAISS finds the right neighbours, on the GPU if there is one."""
    if not neighbours.available():
        return Finding("not installed; the `cpu` or `gpu` extra adds the methods that search neighbours")
    vectors = np.random.default_rng(0).random((500, 16), np.float32)
    _, nearest = neighbours.Index(neighbours.pack(vectors, approximate=False)).nearest(vectors, 1)
    if (nearest[:, 0] != np.arange(500)).any():  # each vector is its own nearest neighbour
        return Finding("finds wrong neighbours", "Install only one of faiss-cpu and faiss-gpu, anew.")
    if neighbours.on_gpu():
        return Finding("computes on the GPU")
    if not has_gpu:
        return Finding("runs on the CPU; this node has no GPU")
    remedy = _DRIVER if neighbours.has_gpu_build() else "Install one of the GPU extras in place of `cpu`."
    return Finding("Ray gave it a GPU, but it computes on the CPU", remedy)


def readable(paths: Sequence[str], _has_gpu: bool) -> Finding:
    """Check that this node can read the input paths."""
    for path in paths:
        location = Location.parse(path.partition("::")[0])  # PATH::KEY names an array within a file
        # Of a pattern, check the folder that it searches.
        while re.search(r"[*?[]", location.path) and not location.exists():
            location = location.parent
        try:
            if not location.exists():
                return Finding(f"{location.uri} is not there", f"Check the path. {_SHARED}")
            # Of a folder, try the first file in it.
            if file := location.file() or next((file for _, file in location.walk()), None):
                file.read(1)
        except (OSError, InputError) as error:
            return Finding(f"cannot read {location.uri} ({one_line(error)})", _SHARED)
    return Finding(f"can read {format_list(paths, 4)}")


def writable(probe: Location, _has_gpu: bool) -> Finding:
    """Check that this node sees `probe`, which the driver has just written, and can write beside it."""
    node_probe = probe.parent / f"{probe.name}-{uuid.uuid4().hex}"
    try:
        if probe.file() is None:
            return Finding(f"does not see what the driver writes to {probe.parent.uri}", _SHARED)
        node_probe.write(b"probe")
        node_probe.delete()
    except (OSError, InputError) as error:
        return Finding(f"cannot write to {probe.parent.uri} ({one_line(error)})", _SHARED)
    return Finding(f"can write to {probe.parent.uri}")
