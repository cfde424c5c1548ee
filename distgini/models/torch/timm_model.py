"""A model of the timm library, with the preprocessing that its configuration describes."""

import json
from pathlib import Path
from typing import Any

from distgini.core.errors import InputError, one_line
from distgini.models.base import ModelSpec
from distgini.models.torch import loading
from distgini.models.torch.network import TorchNetwork


class TimmModel(TorchNetwork):
    def __init__(self, module: Any, pretrained_cfg: dict[str, Any], spec: ModelSpec) -> None:
        from timm.data import create_transform, resolve_data_config

        super().__init__(module, spec)
        settings = resolve_data_config(pretrained_cfg=pretrained_cfg)
        self.input_shape = tuple(settings["input_size"])
        transform = create_transform(**settings)
        mode = "L" if self.input_shape[0] == 1 else "RGB"
        self.preprocess = lambda image: transform(image.convert(mode)).numpy()
        self.feed_floats()

    def call(self, batch: Any) -> Any:
        pixels = batch.to(self.float_type)
        if self.spec.is_encoder:
            return self.module.forward_head(self.module.forward_features(pixels), pre_logits=True)
        return self.module(pixels)


def load(folder: Path, spec: ModelSpec) -> TimmModel:
    """Build the architecture that a folder's config.json names, and load the folder's weights into it."""
    try:
        import timm
    except Exception as error:  # torchvision raises RuntimeError beside a torch that it was not built for
        raise InputError(
            f"{spec.file} is a timm model, but timm does not import ({one_line(error)}). "
            "Install timm with a torchvision that fits your torch."
        ) from error
    config = json.loads((folder / "config.json").read_text())
    options = {name: config[name] for name in ("num_classes", "global_pool") if config.get(name) is not None}
    weight_files = [
        folder / name for name in ("model.safetensors", "pytorch_model.bin") if (folder / name).exists()
    ]
    if not weight_files:
        raise InputError(
            f"{spec.file}: a timm model needs its weights in one file, such as model.safetensors."
        )
    try:
        module = timm.create_model(config["architecture"], **options | (config.get("model_args") or {}))
        weights = loading.read_checkpoint(spec.file, weight_files[0])
        module.load_state_dict({name.removeprefix("timm_model."): tensor for name, tensor in weights.items()})
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{spec.file}: timm cannot load it ({one_line(error)}).") from error
    return TimmModel(module.eval().to(loading.device()), config["pretrained_cfg"], spec)
