"""From a Hugging Face folder to a module on this process's device."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
import transformers

from distgini.core.errors import InputError, format_list
from distgini.models import files
from distgini.models.base import ModelFile, ModelSpec
from distgini.models.torch.loading import device
from distgini.models.transformers import hub
from distgini.models.transformers.preprocessing import load_config, load_processor

_PROCESSOR_FILES = ("tokenizer_config.json", "preprocessor_config.json", "processor_config.json")


@contextmanager
def model_folder(file: ModelFile) -> Iterator[Path]:
    """Yield a local folder with the model's files, and keep Transformers quiet meanwhile."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    source: AbstractContextManager[Path]
    if file.hub:
        source = nullcontext(hub.fetch(file.hub, file.revision, file.trust, file.hub_token))
    else:
        source = files.local_copy(file)
    with source as folder, warnings.catch_warnings(action="ignore"):
        yield folder


def load_error(file: ModelFile, cause: str, error: Exception) -> InputError:
    if "trust_remote_code" in str(error):
        return files.untrusted(file, "Python code of its own")
    if isinstance(error, ImportError) and "timm" in str(error) and find_spec("timm") is None:
        return files.missing_package(file, "timm", "timm")
    kind = f"a model for {file.task}" if file.has_regions else "a classifier of images or text"
    return InputError(
        f"{file}: Transformers cannot load it as {kind} ({cause}). "
        "Check that its files are complete and that Transformers is new enough for it. "
        "Else load it in a function of your own: --model FILE.py::NAME."
    )


def _from_pretrained(folder: Path, spec: ModelSpec, **options: Any) -> tuple[Any, list[str]]:
    """Return the module, and the names of its weights that the folder lacks."""
    dtype = torch.float32
    if spec.is_encoder:
        auto_class = transformers.AutoModel
    elif spec.file.prompt:
        has_encoder = load_config(folder, spec.file.trust).is_encoder_decoder
        auto_class = transformers.AutoModelForSeq2SeqLM if has_encoder else transformers.AutoModelForCausalLM
        if device().type == "cuda":  # where float32 would double the memory of a large model
            dtype = "auto"
    elif spec.file.is_detector:
        auto_class = transformers.AutoModelForObjectDetection
    elif spec.file.has_regions:
        auto_class = transformers.AutoModelForTokenClassification
    elif spec.file.takes_text:
        auto_class = transformers.AutoModelForSequenceClassification
    else:
        auto_class = transformers.AutoModelForImageClassification
    module, report = auto_class.from_pretrained(
        folder,
        dtype=dtype,
        trust_remote_code=spec.file.trust,
        output_loading_info=True,
        local_files_only=True,
        **options,
    )
    missing = [*report["missing_keys"], *(entry[0] for entry in report.get("mismatched_keys", ()))]
    if spec.is_encoder:  # its hidden states are pooled without the pooler
        missing = [key for key in missing if "pooler" not in key]
    return module, sorted(missing)


def _refuse_untrained(file: ModelFile, missing: list[str]) -> None:
    if missing:
        raise InputError(
            f"{file}: has no trained weights for {format_list(missing, 3)}, so its head would be random. "
            "Give a model that was trained for this task; an encoder can serve as --embedder."
        )


def _with_gaps_in_classes(folder: Path, spec: ModelSpec) -> tuple[Any, list[str]]:
    """Load a detector whose id2label skips numbers. Its head may have an output for those too, or not."""
    n_numbers = max(spec.file.class_numbers) + 1
    module, missing = _from_pretrained(folder, spec, ignore_mismatched_sizes=True)
    if not missing:
        return module, missing
    return _from_pretrained(folder, spec, id2label={number: str(number) for number in range(n_numbers)})


def load_module(folder: Path, spec: ModelSpec) -> Any:
    has_gaps = max(spec.file.class_numbers, default=-1) >= len(spec.file.numbered_titles)
    module, missing = _with_gaps_in_classes(folder, spec) if has_gaps else _from_pretrained(folder, spec)
    _refuse_untrained(spec.file, missing)
    return module.eval().to(device())


def load_adapter(folder: Path, spec: ModelSpec) -> tuple[Any, Any]:
    """Return a PEFT adapter's base model with the adapter merged in, and the tokenizer or image processor."""
    import peft

    file = spec.file
    assert file.base
    weights = peft.load_peft_weights(str(folder), device="cpu")
    shapes = {name.removeprefix("base_model.model."): tensor.shape for name, tensor in weights.items()}
    # The adapter's own head tells the number of classes, which may differ from that of the base model.
    heads = ("classifier.out_proj.weight", "classifier.weight", "classifier.1.weight", "score.weight")
    n_classes = next((shapes[name][0] for name in heads if name in shapes), None)
    options = {"num_labels": n_classes, "ignore_mismatched_sizes": True} if n_classes else {}
    with model_folder(file.base) as base_folder:
        base, missing = _from_pretrained(base_folder, spec, **options)
        has_processor = any((folder / name).exists() for name in _PROCESSOR_FILES)
        processor = load_processor(folder if has_processor else base_folder, file.takes_text, file.trust)
    _refuse_untrained(file, [name for name in missing if name not in shapes])
    adapted = peft.PeftModel.from_pretrained(base, str(folder))
    # Prompt tuning adds tokens and changes no weight, so it has nothing to merge.
    module = adapted if adapted.active_peft_config.is_prompt_learning else adapted.merge_and_unload()
    return module.eval().to(device()), processor


def find_processor(module: Any, file: ModelFile) -> Any:
    """Load the tokenizer or processor of the folder or Hub model that a module was loaded from."""
    with suppress(OSError, ValueError):
        if module.name_or_path:
            processor = load_processor(module.name_or_path, file.takes_text, trust=False)
            # Without its files, a tokenizer has only its special tokens.
            if not file.takes_text or len(processor) > len(processor.all_special_ids):
                return processor
    part = "tokenizer" if file.takes_text else "image processor"
    raise InputError(f"{file}: needs its {part}. Pass the pair (model, {part.split()[-1]}), or a pipeline.")
