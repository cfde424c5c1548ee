"""Each format of predicted and true boxes gives the same rows, boxes and mistakes, or a clear refusal."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from detection_pool import CLASSES, in_format, read_json, write_json, write_pool, write_voc, write_yolo

from distgini.core import console, limits
from distgini.core.errors import InputError
from distgini.options.ranking import QueueOptions
from distgini.workflows.steps.files import open_files
from distgini.workflows.steps.labels import merge_labels, read_labels


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    pool = write_pool(tmp_path_factory.mktemp("detection"), n_images=24)
    return SimpleNamespace(**vars(pool), instances=read_json(pool.truth), results=read_json(pool.good))


@pytest.fixture(scope="module")
def usual(pool):
    return opened(predictions=pool.good, truth=pool.truth, inputs=pool.images)


def opened(**options):
    """Return what a job makes of its files, without ranking them."""
    for name in ("predictions", "inputs", "labels"):
        if name in options and not isinstance(options[name], list):
            options[name] = [str(options[name])]
    options = QueueOptions.from_values({"out": "run"} | options)
    with console.collected_warnings() as warnings:
        files = open_files(options, wants_train=False, watches_content=False)
        task = files.regions.make_task(None)
        known = merge_labels(files, read_labels(files, task, must_match=True), None).known
    ids = files.pool.ids(np.arange(len(files.pool))).to_pylist()
    predictions = task.predict(files.regions.read_saved(0, len(ids)), False)

    def by_id(labels):
        rows = [] if labels is None else np.flatnonzero(labels >= 0)
        return {ids[row]: json.loads(task.describe_label(labels[row])) for row in rows}

    return SimpleNamespace(
        ids=ids,
        classes=task.classes.titles,
        predicted=by_id(predictions.key),
        truth=by_id(known.truth),
        labels=by_id(known.collected),
        errors=task.compare(predictions, known.truth).loss.tolist(),
        reading=files.regions.reading()[0],
        warnings=" ".join(warnings),
    )


def assert_same_boxes(found, expected):
    assert found.keys() == expected.keys()
    for image, boxes in expected.items():
        assert [box["class"] for box in found[image]] == [box["class"] for box in boxes]
        np.testing.assert_allclose(
            [box["box"] for box in found[image]], [box["box"] for box in boxes], atol=0.02
        )


def converted(pool, box_format="xywh", shift=0):
    images = {image["id"]: image for image in pool.instances["images"]}
    results = [
        box
        | {
            "bbox": in_format(box["bbox"], box_format, images[box["image_id"]]),
            "category_id": box["category_id"] + shift,
        }
        for box in pool.results
    ]
    return write_json("results.json", results)


def test_coco_files_give_corners_and_images_without_boxes_are_rows(pool, usual):
    first = pool.instances["annotations"][0]
    left, top, width, height = first["bbox"]
    box = {"class": CLASSES[first["category_id"] - 1], "box": [left, top, left + width, top + height]}
    assert usual.truth[f"{first['image_id']:06}.png"][0] == box
    assert len(usual.ids) == 24 > len({box["image_id"] for box in pool.results})
    assert [] in usual.truth.values()
    assert 0 < np.count_nonzero(usual.errors) < 12
    assert not usual.warnings
    assert opened(predictions=pool.good, truth=pool.truth).predicted == usual.predicted
    alone = opened(predictions=pool.good)
    assert alone.ids == list(dict.fromkeys(str(box["image_id"]) for box in pool.results))
    assert "images without any box, so those are unknown" in alone.warnings


def as_shuffled_files(pool):
    results = list(np.random.default_rng(0).permutation(pool.results))
    write_json("nights/1.json", results[:20])
    write_json("nights/2.json", [])
    Path("nights/3.jsonl").write_text("\n".join(map(json.dumps, results[20:])))
    Path("nights/README.txt").write_text("One file a night.")
    return "nights"


def as_ultralytics(pool):
    results = [box | {"image_id": 0, "file_name": f"{box['image_id']:06}.png"} for box in pool.results]
    return write_json("predictions.json", results)


def as_table(pool):
    lines = [
        [
            f"{box['image_id']:06}",
            *in_format(box["bbox"], "xyxy", {"width": 1, "height": 1}),
            box["score"],
            CLASSES[box["category_id"] - 1],
        ]
        for box in pool.results
    ]
    pd.DataFrame(lines, columns=["image", "xmin", "ymin", "xmax", "ymax", "confidence", "name"]).to_csv(
        "boxes.csv", index=False
    )
    return "boxes.csv"


def as_text_files(pool):
    return write_yolo("predict/labels", pool.instances, pool.results)


def as_data_set(pool):
    return write_json("set.json", pool.instances | {"annotations": pool.results})


@pytest.mark.parametrize("write", [as_shuffled_files, as_ultralytics, as_table, as_text_files, as_data_set])
def test_each_kind_of_predictions_is_recognised_and_read(pool, usual, write):
    found = opened(predictions=write(pool), inputs=pool.images, classes=CLASSES)
    assert_same_boxes(found.predicted, usual.predicted)
    assert "boxes in several files" in found.warnings if write is as_shuffled_files else not found.warnings


def yolo_with_yaml(pool):
    write_yolo("set/labels/val", pool.instances, pool.instances["annotations"])
    Path("set/data.yaml").write_text("names:\n  0: cat\n  1: dog\n  2: bird\n")
    return "set/data.yaml"


def yolo_polygons_with_list(pool):
    write_yolo("labels", pool.instances, pool.instances["annotations"])
    for file in Path("labels").iterdir():
        boxes = np.loadtxt(file, ndmin=2).tolist()
        diamonds = [
            f"{int(c)} {x - w / 2} {y} {x} {y - h / 2} {x + w / 2} {y} {x} {y + h / 2}"
            for c, x, y, w, h in boxes
        ]
        file.write_text("\r\n".join(diamonds))
    Path("labels/classes.txt").write_text("cat\ndog\nbird\n\n")
    return "labels"


def voc(pool):
    return write_voc("Annotations", pool.instances)


def table_of_labels(pool):
    truth = opened(predictions=pool.good, truth=pool.truth).truth
    pd.DataFrame({"id": list(truth), "label": map(json.dumps, truth.values())}).to_csv(
        "truth.csv", index=False
    )
    return "truth.csv"


def coco_in_two_files(pool):
    for part in (0, 1):
        images = [image for image in pool.instances["images"] if image["id"] % 2 == part]
        boxes = [box for box in pool.instances["annotations"] if box["image_id"] % 2 == part]
        write_json(f"truth/{part}.json", pool.instances | {"images": images, "annotations": boxes})
    return "truth"


@pytest.mark.parametrize(
    "write", [yolo_with_yaml, yolo_polygons_with_list, voc, table_of_labels, coco_in_two_files]
)
def test_each_kind_of_truth_is_read_and_names_the_classes(pool, usual, write):
    found = opened(predictions=pool.good, inputs=pool.images, truth=write(pool))
    assert found.truth == usual.truth
    assert found.errors == usual.errors


def test_a_missing_text_file_is_no_label_but_an_empty_one_is(pool, usual):
    empty, missing, *_ = (image for image, boxes in usual.truth.items() if not boxes)
    write_yolo("labels", pool.instances, pool.instances["annotations"])
    Path("labels", empty).with_suffix(".txt").touch()
    labels = opened(predictions=pool.good, inputs=pool.images, labels="labels", classes=CLASSES).labels
    assert labels == {image: boxes for image, boxes in usual.truth.items() if boxes or image == empty}
    assert missing not in labels


def test_relative_boxes_need_images_which_may_lie_beside_the_labels(pool, usual):
    yolo_with_yaml(pool)
    for options in (
        {"predictions": pool.good, "truth": "set/labels/val"},
        {"predictions": as_text_files(pool)},
    ):
        with pytest.raises(InputError, match=r"relative to images .* --inputs"):
            opened(**options)
    shutil.copytree(pool.images, "set/images/val")
    assert opened(predictions=pool.good, truth="set/labels/val").errors == usual.errors


def test_crowds_and_difficult_objects_are_marked(pool):
    flags = [{"iscrowd": 1}, {"difficult": 1}, {"ignore": 1}, {"difficult": 0}]
    boxes = [pool.instances["annotations"][0] | {"image_id": 1} | flag for flag in flags]
    instances = pool.instances | {"annotations": boxes}

    def marks(truth):
        found = opened(predictions=pool.good, truth=truth, classes=CLASSES).truth["000001.png"]
        return [list(box)[2:] for box in found]

    assert marks(write_json("truth.json", instances)) == [["crowd"], ["difficult"], ["difficult"], []]
    assert marks(write_voc("voc", instances)) == [[], ["difficult"], [], []]


@pytest.mark.parametrize("box_format", ["xywh", "xyxy", "cxcywh", "yolo"])
@pytest.mark.parametrize("evidence", ["truth", "inputs"])
def test_the_box_format_is_found_from_the_truth_or_the_images(pool, usual, box_format, evidence):
    given = {"truth": pool.truth} if evidence == "truth" else {"inputs": pool.images, "classes": CLASSES}
    found = opened(predictions=converted(pool, box_format), **given)
    assert found.reading["box_format"] == box_format
    assert ("pass --box-format" in found.warnings) == (box_format != "xywh")
    assert_same_boxes(found.predicted, usual.predicted)


def test_corners_are_noticed_without_any_other_file_and_the_option_overrules(pool):
    assert opened(predictions=converted(pool, "xyxy")).reading["box_format"] == "xyxy"
    overruled = opened(predictions="results.json", truth=pool.truth, box_format="xywh")
    assert overruled.reading["box_format"] == "xywh"
    assert "but xyxy fits far better" in overruled.warnings


def test_boxes_of_resized_images_are_warned_of(pool):
    results = [box | {"bbox": [4 * number for number in box["bbox"]]} for box in pool.results]
    for given in ({"truth": pool.truth}, {"inputs": pool.images}):
        assert "resized copy" in opened(predictions=write_json("results.json", results), **given).warnings


def test_the_numbering_is_found_from_the_truth_and_the_option_overrules(pool, usual):
    assert opened(predictions=converted(pool, shift=-1), truth=pool.truth).errors == usual.errors
    unnamed = write_yolo("labels", pool.instances, pool.instances["annotations"])
    # Without the first class, the numbers alone fit both numberings.
    for shift in (0, -1):
        results = [
            box
            for box in read_json(converted(pool, shift=shift))
            if box["category_id"] != (1, 3 + shift)[shift]
        ]
        results = write_json("results.json", [box for box in results if box["category_id"] > 0])
        found = opened(predictions=results, truth=unnamed, inputs=pool.images)
        assert found.reading["first_class"] == 1 + shift
    overruled = opened(predictions=pool.good, truth=pool.truth, classes=[*CLASSES, "fox"], first_class=0)
    assert overruled.reading["first_class"] == 0
    assert "Check the order of --classes" in overruled.warnings


def test_one_true_box_is_enough_to_refute_a_guessed_numbering():
    box = {"image_id": "a", "category_id": 1, "bbox": [10, 20, 30, 40], "score": 0.9}
    label = json.dumps([{"class": "dog", "box": [10, 20, 40, 60]}])
    pd.DataFrame({"id": ["a"], "label": [label]}).to_csv("truth.csv", index=False)
    assert opened(
        predictions=write_json("results.json", [box]), truth="truth.csv", classes="cat,dog"
    ).errors == [0]


def test_a_numbering_that_nothing_confirms_is_warned_of(pool):
    assert "pass --first-class" in opened(predictions=pool.good, classes=[*CLASSES, "fox"]).warnings


def test_cocos_ids_with_gaps_are_matched_to_eighty_names():
    box = {"image_id": 1, "category_id": 90, "bbox": [1, 2, 3, 4], "score": 0.9}
    found = opened(
        predictions=write_json("results.json", [box]), classes=[f"c{index}" for index in range(80)]
    )
    assert found.predicted == {"1": [{"class": "c79", "box": [1, 2, 4, 6]}]}


def test_classes_may_be_listed_with_gaps_as_torchvision_lists_them(pool, usual):
    results = [box | {"category_id": (1, 2, 5)[box["category_id"] - 1]} for box in pool.results]
    names = ["__background__", "cat", "dog", "N/A", "N/A", "bird"]
    found = opened(predictions=write_json("results.json", results), inputs=pool.images, classes=names)
    assert (found.classes, found.predicted, found.warnings) == (list(CLASSES), usual.predicted, "")


@pytest.mark.parametrize(("listed", "used"), [(range(4), (1, 2, 3)), (range(1, 91), (11, 13, 14))])
def test_a_model_may_name_classes_that_a_truth_without_names_does_not_count(pool, usual, listed, used):
    def renumbered(boxes):
        return [box | {"category_id": used[box["category_id"] - 1]} for box in boxes]

    categories = [{"id": number, "name": f"class {number}"} for number in listed]
    predictions = pool.instances | {"categories": categories, "annotations": renumbered(pool.results)}
    counted = {"categories": [category for category in categories if category["id"] not in (0, 12)]}
    truth = write_yolo("labels", pool.instances | counted, renumbered(pool.instances["annotations"]))
    assert (
        opened(predictions=write_json("set.json", predictions), truth=truth, inputs=pool.images).errors
        == usual.errors
    )


def test_labels_need_not_have_every_class_that_has_no_name(pool):
    label = [{"class": "2", "box": [1, 2, 30, 40]}]
    pd.DataFrame({"id": ["000003.png"], "label": [json.dumps(label)]}).to_csv("labels.csv", index=False)
    found = opened(predictions=pool.good, inputs=pool.images, labels="labels.csv")
    assert (found.classes, found.labels) == (["1", "2", "3"], {"000003.png": label})


def test_a_file_without_faint_boxes_is_warned_of(pool):
    shown = write_json("shown.json", [box for box in pool.results if box["score"] > 0.25])
    assert "has no faint boxes" in opened(predictions=shown, truth=pool.truth).warnings


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"bbox": [1, float("nan"), 3, 4]}, "not finite"),
        ({"bbox": [1, 2, 1e300, 4]}, "not finite"),
        ({"bbox": [1, 2, -3, 4]}, "negative"),
        ({"score": 87}, "the score 87"),
        ({"image_id": 999}, "an image that is not in"),
        ({"category_id": 9}, "the class 9, but"),
        ({"category_id": 0}, "the class 0, but"),
        ({"category_id": 1.5}, "the class 1.5"),
    ],
)
def test_a_faulty_prediction_is_refused_with_its_row(pool, fault, message):
    results = [*pool.results[:7], pool.results[7] | fault, *pool.results[8:]]
    with pytest.raises(InputError, match=rf"results\.json: row 7 .*{message}"):
        opened(predictions=write_json("results.json", results), truth=pool.truth)


@pytest.mark.parametrize(
    "fault",
    [
        {"bbox": [1, 2, float("inf"), 4]},
        {"bbox": [1, 2, 3, -4]},
        {"bbox": [1]},
        {"image_id": 99},
        {"category_id": 9},
    ],
)
def test_a_faulty_true_box_is_refused_with_its_row(pool, fault):
    first, second, *others = pool.instances["annotations"]
    truth = write_json("truth.json", pool.instances | {"annotations": [first, second | fault, *others]})
    with pytest.raises(InputError, match=r"truth\.json: row 1 of `annotations`"):
        opened(predictions=pool.good, truth=truth)


@pytest.mark.parametrize(
    ("option", "line", "message"),
    [
        ("predictions", "0 0.5 0.5 0.1 0.1", "save_conf=True"),
        ("predictions", "0 0.5 nan 0.1 0.1 0.9", "not finite"),
        ("truth", "0 0.5 0.5 -0.1 0.1", "negative"),
        ("truth", "0 50 50 10 10", "relative to the image"),
        ("truth", "7 0.5 0.5 0.1 0.1", "the class 7"),
        ("truth", "cat 0.5 0.5 0.1 0.1", "are numbers"),
    ],
)
def test_a_faulty_line_of_yolo_is_refused(pool, option, line, message):
    write_yolo(
        "texts", pool.instances, pool.results if option == "predictions" else pool.instances["annotations"]
    )
    Path("texts/000009.txt").write_text(f"\n{line}\n")
    options = {"predictions": pool.good, "inputs": pool.images, "classes": CLASSES, option: "texts"}
    with pytest.raises(InputError, match=rf"000009\.txt: line 2 .*{message}"):
        opened(**options)


def test_xml_with_entities_is_refused(pool):
    voc(pool)
    Path("Annotations/000002.xml").write_text('<!DOCTYPE a [<!ENTITY e "cat">]><annotation>&e;</annotation>')
    with pytest.raises(InputError, match=r"000002\.xml: .*DOCTYPE"):
        opened(predictions=pool.good, truth="Annotations")


def test_an_image_past_the_limit_is_refused(pool):
    results = write_json("results.json", pool.results[:1] * (limits.REGIONS + 1))
    with pytest.raises(InputError, match=r"results\.json: row 0 .*10,001 boxes in one image"):
        opened(predictions=results, truth=pool.truth)


def test_two_files_with_the_same_images_boxes_are_refused(pool):
    with pytest.raises(InputError, match="both hold the boxes of the image"):
        opened(predictions=[str(pool.good), str(pool.worse)], truth=pool.truth)


def test_a_truth_must_list_the_pool_but_may_list_more(pool, usual):
    with pytest.raises(InputError, match="has 12 of the pool's 24 images"):
        opened(predictions=pool.good, inputs=pool.images, truth=f"{coco_in_two_files(pool)}/0.json")
    found = opened(predictions=pool.good, inputs=f"{pool.images}/00001*", truth=pool.truth)
    assert found.errors == usual.errors[9:19]
    assert "are left out" in found.warnings


def test_inputs_may_select_images_but_a_stray_name_is_refused(pool):
    selected = opened(predictions=pool.good, inputs=f"{pool.images}/00001*")
    assert len(selected.ids) == 10
    assert re.search(r"good\.json: row 0 .* are left out", selected.warnings)
    with pytest.raises(InputError, match=r"row 0 \(image 99\) names an image that is not in"):
        results = [pool.results[0] | {"image_id": 99}, *pool.results]
        opened(predictions=write_json("results.json", results), inputs=pool.images)


def test_an_id_that_two_truth_files_have_is_refused(pool):
    coco_in_two_files(pool)
    more = {"images": [{"id": 2, "file_name": "other.png"}], "annotations": []}
    write_json("truth/more.json", pool.instances | more)
    with pytest.raises(InputError, match="may be either of two"):
        opened(predictions=pool.good, truth="truth")


def test_a_slip_in_a_labels_class_is_refused(pool):
    label = json.dumps([{"class": "dgo", "box": [1, 2, 30, 40]}])
    pd.DataFrame({"id": ["000003.png"], "label": [label]}).to_csv("labels.csv", index=False)
    with pytest.raises(InputError, match=r"labels\.csv: line 2 .*Did you mean 'dog'"):
        opened(predictions=pool.good, truth=pool.truth, labels="labels.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": "N/A,N/A"}, "must name each class once"),
        ({"iou": 0.7}, "--iou is for detection"),
        ({"inputs": ["crops.csv"]}, "takes the place of --model and --inputs"),
        ({"task": "entities", "threshold": 0.3}, "--threshold does not apply to entities"),
        ({"task": "detection", "thin": True}, "--thin compares"),
        ({"task": "detection", "output_columns": "a,b"}, "--output-columns is for classifiers"),
    ],
)
def test_options_of_another_task_are_refused(options, message):
    Path("crops.csv").write_text("id,image,x1,y1,x2,y2,label,score\na,p,1,2,3,4,0,0.2\nb,p,1,2,3,4,1,0.9\n")
    with pytest.raises(InputError, match=re.escape(message)):
        opened(predictions="crops.csv", **options)


@pytest.mark.parametrize("near_the_corner", [False, True])
def test_one_label_does_not_change_the_box_format(pool, near_the_corner):
    results = read_json(converted(pool, "xyxy"))
    image = results[0]["image_id"]
    box = [0, 0, 40, 30] if near_the_corner else [60, 50, 90, 80]  # the first is the same as xywh
    others = [result for result in results if result["image_id"] != image]
    write_json("results.json", [results[0] | {"bbox": box, "score": 0.9}, *others])
    label = [{"class": CLASSES[results[0]["category_id"] - 1], "box": box}]
    pd.DataFrame({"id": [f"{image:06}.png"], "label": [json.dumps(label)]}).to_csv("labels.csv", index=False)
    found = opened(predictions="results.json", inputs=pool.images, classes=CLASSES, labels="labels.csv")
    assert found.reading["box_format"] == "xyxy"


def test_numbers_may_skip_a_first_category_that_only_names_the_data_set(pool, usual):
    categories = [{"id": 0, "name": "animals"}, *pool.instances["categories"]]
    truth = write_json("roboflow.json", pool.instances | {"categories": categories})
    for shift in (0, -1):
        found = opened(predictions=converted(pool, shift=shift), truth=truth)
        assert (found.errors, found.warnings) == (usual.errors, "")


def test_an_empty_list_of_results_beside_images_is_a_detectors(pool):
    Path("empty.json").write_text("[ ]\n")
    found = opened(predictions="empty.json", inputs=pool.images, classes=CLASSES)
    assert list(found.predicted.values()) == [[]] * 24
    assert found.reading["box_format_check"] == "there is no box to check that on"


def test_a_file_is_not_taken_for_the_name_of_a_class(pool):
    with pytest.raises(InputError, match="takes the names themselves"):
        opened(predictions=pool.good, inputs=pool.images, classes=str(pool.truth))


def test_a_named_column_that_boxes_do_not_go_by_is_warned_of(pool):
    assert "--id-column 'frame' is not used" in opened(predictions=pool.good, id_column="frame").warnings
    Path("labels.csv").write_text("frame,label\n000001.png,[]\n")
    found = opened(predictions=pool.good, truth=pool.truth, labels="labels.csv", id_column="frame")
    assert (found.labels, found.warnings) == ({"000001.png": []}, "")
