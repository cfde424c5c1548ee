"""Detectors of Transformers and of PyTorch, against those libraries' own calls."""

import json
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from region_models import (
    CLASSES,
    as_outputs,
    assert_same_boxes,
    detected,
    detector,
    run_model,
    save,
    stored_outputs,
    write_images,
)
from support import distgini, summary

from distgini import InputError, prioritize

pytestmark = pytest.mark.filterwarnings("ignore")
slow = pytest.mark.slow
RUN = ("prioritize", "--inputs", "images", "--out", "run", "--model")
MODULE = """
import torch

class Net(torch.nn.Module):
    '''Like torchvision's, it pads a batch to one size, and drops what is below its threshold.'''

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(3))
        self.score_thresh = 0.4

    def forward(self, images):
        assert isinstance(images, list) and not self.training
        height, width = (max(image.shape[axis] for image in images) for axis in (1, 2))
        results = []
        for image in images:
            scores = self.gain * image.sum((1, 2)) / (height * width) * torch.tensor([1, 0.5, 0.1])
            boxes = torch.tensor([[0.0, 0, width, height], [1, 2, 9, 9], [3, 4, 8, 7]])
            kept = scores > self.score_thresh
            results.append({"boxes": boxes[kept], "scores": scores[kept], "labels": torch.arange(1, 4)[kept]})
        return results

net = Net()
"""


def by_module(images, gain=1):
    return [
        as_outputs(
            {
                "boxes": [[0, 0, *image.size], [1, 2, 9, 9], [3, 4, 8, 7]],
                "scores": gain * np.mean(image, axis=(0, 1)) / 255 * [1, 0.5, 0.1],
                "labels": [1, 2, 3],
            }
        )
        for image in images
    ]


@pytest.mark.parametrize(
    "family",
    [
        "Yolos",
        *(pytest.param(name, marks=slow) for name in ("Detr", "ConditionalDetr", "DeformableDetr", "RTDetr")),
    ],
)
def test_each_image_gets_the_boxes_that_it_gets_alone(family):
    images, parts = write_images(), detector(family)
    file, outputs = run_model(save(parts), "images", batch_size=4)
    assert (file.task, file.class_names, file.class_numbers) == ("detection", CLASSES, (0, 1, 2))
    assert_same_boxes(outputs, detected(*parts, images))


@slow
def test_a_pipeline_from_python_gives_its_own_boxes_and_is_left_as_it_was():
    import transformers

    images, (model, processor) = write_images(), detector("Detr")
    pipeline = transformers.pipeline("object-detection", model=model, image_processor=processor)
    expected = [
        np.array([[*box["box"].values(), box["score"], CLASSES.index(box["label"])] for box in found])
        for found in pipeline(images, threshold=0.01)
    ]
    model.train()
    prioritize(pipeline, images, out="run", workers=1)
    assert_same_boxes(stored_outputs(), expected, pixels=1)  # the pipeline cuts corners to whole pixels
    assert model.training
    assert all(weight.is_contiguous() for weight in model.parameters())


def test_boxes_of_a_number_that_names_no_class_are_left_out():
    images, parts = write_images(), detector(titles=("N/A", "cat", "N/A", "dog", "cow"), seed=2)
    everything = detected(*parts, images)
    expected = [boxes[np.isin(boxes[:, 5], [1, 3, 4])] for boxes in everything]
    assert sum(map(len, expected)) < sum(map(len, everything))
    file, outputs = run_model(save(parts), "images")
    assert (file.class_names, file.class_numbers) == (("cat", "dog", "cow"), (1, 3, 4))
    assert_same_boxes(outputs, expected)

    config = json.loads(Path("model/config.json").read_text())
    Path("model/config.json").write_text(json.dumps(config | {"id2label": {1: "cat", 3: "dog", 4: "cow"}}))
    assert_same_boxes(run_model("model", "images")[1], expected)


def test_images_come_from_archives_and_arrays_and_are_turned_as_a_viewer_does():
    images, parts = write_images(sizes=[(48, 32)] * 2), detector()
    expected = detected(*parts, images)
    np.save("bytes.npy", np.stack(images))
    np.save("floats.npy", np.stack(images).transpose(0, 3, 1, 2) / 255)
    Path("turned").mkdir()
    for number, image in enumerate(images):
        exif = Image.Exif()
        exif[0x0112] = 6
        image.transpose(Image.Transpose.ROTATE_90).save(f"turned/{number}.png", exif=exif)
    for pool in (shutil.make_archive("images", "zip", "images"), "bytes.npy", "floats.npy", "turned"):
        assert_same_boxes(run_model(parts, pool)[1], expected)

    np.save("standardised.npy", np.stack(images) / 128 - 1)
    with pytest.raises(InputError, match=r"standardised\.npy: row 0: has negative pixels"):
        run_model(parts, "standardised.npy")


def test_scores_that_are_nan_are_not_taken_for_an_empty_image():
    write_images()
    model, processor = detector()
    model.class_labels_classifier.layers[-1].bias.data[0] = np.nan
    with pytest.raises(InputError, match=r"00\.png: for this image, .* NaN"):
        run_model((model, processor), "images")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--resize", 32), "gets each image as it is"),
        (("--box-format", "xywh"), "Leave out --box-format"),
        (("--task", "single-label"), "Pass --task detection"),
        (("--task", "entities"), "is made for object detection, but the task is entities"),
        (("--engine", "onnxruntime"), "a detector or a tagger is not converted"),
    ],
)
def test_what_a_detector_cannot_do_is_refused(options, words, cli):
    write_images()
    assert words in cli(*RUN, save(detector()), *options, status=2)


def test_the_commands_for_classifiers_refuse_a_detector(cli):
    write_images()
    assert "Only the layers of a classifier" in cli("layers", "--model", save(detector()), status=2)
    assert "takes only Keras models" in cli("attack", *RUN[1:], "model", status=2)


@slow
@pytest.mark.usefixtures("ray_running")
def test_neurons_screening_and_half_precision(cli):
    images, parts = write_images(), detector()
    assert "needs a classifier's neurons" in cli(*RUN, save(parts), "--method", "nac-0-ctm", status=2)
    printed = cli(*RUN, "model", "--screen")
    assert "none is made of a detector or a tagger" in printed
    full = stored_outputs()
    assert_same_boxes(full, detected(*parts, images))

    for _ in range(2):
        cli(*RUN, "model", "--precision", "half")
    assert not all(map(np.array_equal, stored_outputs(), full))
    assert summary()["half_precision"]["predictions_changed"] <= 0.2
    assert [entry["result"] for entry in summary()["checked"]] == ["agrees"]


@slow
@pytest.mark.usefixtures("ray_running")
def test_actors_run_a_detector_and_pass_over_an_unreadable_image(cli):
    images, parts = write_images(), detector()
    Path("images/01-broken.png").write_bytes(b"no image")
    Image.new("RGB", (900, 1)).save("images/03-thin.png")
    assert "01-broken.png" in cli(*RUN, save(parts), "--workers", 2, "--shard-rows", 2)
    assert (summary()["task"], summary()["classes"], summary()["rows"]) == ("detection", list(CLASSES), 5)
    assert_same_boxes(stored_outputs(), detected(*parts, images))


def test_a_module_is_recognised_and_asked_for_faint_boxes_without_being_changed():
    images, defined = write_images(), {"__name__": "net"}
    exec(MODULE, defined)
    file, outputs = run_model(defined["net"], "images", batch_size=8)
    assert (file.task, file.class_numbers) == ("detection", ())
    assert_same_boxes(outputs, by_module(images))
    assert (defined["net"].score_thresh, defined["net"].training) == (0.4, True)


def test_a_module_comes_from_a_python_file_or_from_weights():
    import torch

    images = write_images()
    Path("net.py").write_text(MODULE)
    torch.save({"gain": torch.full([3], 0.8)}, "weights.pt")
    assert_same_boxes(run_model("net.py::net", "images")[1], by_module(images))
    assert_same_boxes(run_model("weights.pt", "images", model_code="net.py::Net")[1], by_module(images, 0.8))


@slow
@pytest.mark.parametrize("name", ["fasterrcnn_mobilenet_v3_large_320_fpn", "ssdlite320_mobilenet_v3_large"])
def test_torchvisions_detectors(name):
    torchvision = pytest.importorskip("torchvision")
    import torch

    torch.manual_seed(0)
    build = getattr(torchvision.models.detection, name)
    model = build(weights=None, weights_backbone=None, num_classes=30).eval()
    head = getattr(model, "roi_heads", model)
    images = write_images(sizes=[(96, 64), (64, 80)])
    head.score_thresh = 0.01
    with torch.no_grad():
        expected = [as_outputs(model([torchvision.transforms.ToTensor()(image)])[0]) for image in images]
    head.score_thresh = 0.9
    assert_same_boxes(run_model(model, "images", batch_size=2)[1], expected)
    assert head.score_thresh == 0.9


@slow
def test_torchscript_of_torchvision_loads_in_a_process_that_has_not_imported_that():
    torchvision = pytest.importorskip("torchvision")
    import torch

    model = torchvision.models.detection.ssdlite320_mobilenet_v3_large(weights_backbone=None, num_classes=3)
    model.score_thresh = 0.9
    torch.jit.script(model.eval()).save("model.pt")
    write_images(sizes=[(64, 64)])
    with distgini(*RUN, "model.pt", "--trust") as command:
        command.finish()
    assert 0.01 < stored_outputs()[0][:, 4].max() < 0.9


@slow
def test_detr_from_the_hub_on_a_photograph_or_else_the_need_for_timm(real_data, cli):
    import transformers
    from huggingface_hub import hf_hub_download

    name = "facebook/detr-resnet-50"
    try:
        hf_hub_download(name, "config.json")
    except OSError:
        pytest.skip("the Hub cannot be reached")
    Path("images").mkdir()
    file = shutil.copy(real_data / "tasks/coco-detr/images/000000011813.jpg", "images")
    if not find_spec("timm"):
        assert "needs timm, which is not installed" in cli(*RUN, f"hf:{name}", status=2)
        return
    cli(*RUN, f"hf:{name}")
    assert summary()["classes"][:2] == ["person", "bicycle"]
    model = transformers.AutoModelForObjectDetection.from_pretrained(name)
    processor = transformers.AutoImageProcessor.from_pretrained(name, backend="pil")
    assert_same_boxes(stored_outputs(), detected(model, processor, [Image.open(file)]), 0.1, 1e-3)
