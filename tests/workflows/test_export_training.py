"""The formats for trainers, read by pycocotools, seqeval, Hugging Face and an independent YOLO reader."""

import csv
import json
import re
from pathlib import Path

import entity_pool
import numpy as np
import pytest
import yaml
from PIL import Image, ImageOps
from pycocotools.coco import COCO
from region_oracles import random_detections, spans_by_seqeval
from support import summary

import distgini

SIZE = (140, 130)


def write_detections(names=None):
    """Write images, a COCO truth whose ids have gaps, and results. Return the truth."""
    truth, results = random_detections(0, n_images=len(names) if names else 24)
    for entry in (*truth["annotations"], *results):
        entry.update(image_id=entry["image_id"] * 7, category_id=entry["category_id"] * 3)
    for category, name in zip(truth["categories"], ["no", "a: b", "1 é"], strict=True):
        category.update(id=category["id"] * 3, name=name)
    for number, image in enumerate(truth["images"]):
        image.update(id=image["id"] * 7, file_name=names[number] if names else f"photo-{number}.jpg")
        path = Path("images", image["file_name"])
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", SIZE, (10 * number, 0, 0)).save(path)
    Path("truth.json").write_text(json.dumps(truth))
    Path("results.json").write_text(json.dumps(results))
    return truth


def rank(inputs="images", truth="truth.json", out="run", **options):
    return distgini.prioritize(predictions="results.json", inputs=inputs, truth=truth, out=out, **options)


def export(cli, file_format, out, *more, status=0):
    printed = cli("export", "--run", "run", "--format", file_format, "--out", out, *more, status=status)
    return " ".join(printed.split())


def objects_by_image(coco):
    def facts(box):
        return box["category_id"], box["iscrowd"], np.round([*box["bbox"], box["area"]], 3).tolist()

    return {
        (image["id"], image["file_name"], image["width"], image["height"]): sorted(
            map(facts, coco.imgToAnns[number])
        )
        for number, image in coco.imgs.items()
    }


def read_yolo(data_yaml, split="train"):
    """Read a split by the rules of Ultralytics, and return each image's class names and corners."""
    settings = yaml.safe_load(Path(data_yaml).read_text())
    assert {"train", "val"} <= settings.keys() and list(settings["names"]) == list(range(settings["nc"]))
    folder, boxes = (Path(data_yaml).parent / settings[split]).absolute(), {}
    for path in folder.rglob("*.*"):
        label_file = "/labels/".join(str(path).rsplit("/images/", 1)).rsplit(".", 1)[0] + ".txt"
        lines = np.array([line.split() for line in Path(label_file).read_text().splitlines()], float)
        boxes[path.relative_to(folder).as_posix()] = found = []
        for index, *centre, width, height in lines.tolist():
            corners = np.r_[
                np.subtract(centre, [width / 2, height / 2]), np.add(centre, [width / 2, height / 2])
            ]
            assert width > 0 and height > 0 and corners.min() > -1e-6 and corners.max() < 1 + 1e-6
            found.append(
                (settings["names"][index], (corners * (Image.open(path).size * 2)).round(2).tolist())
            )
    return boxes


def ids_in(path):
    with open(path, newline="") as file:
        return {line[0] for line in list(csv.reader(file))[1:]}


@pytest.mark.parametrize(
    ("inputs", "out", "file"), [("images", "set", "set/train.json"), (None, "a.json", "a.json")]
)
def test_coco_has_the_same_images_and_objects_for_pycocotools_and_reads_back(cli, inputs, out, file):
    write_detections()
    first = rank(inputs)
    export(cli, "coco", out)
    exported, original = COCO(file), COCO("truth.json")
    assert objects_by_image(exported) == objects_by_image(original)
    assert {key: one["name"] for key, one in exported.cats.items()} == {3: "no", 6: "a: b", 9: "1 é"}
    assert len(exported.loadRes("results.json").anns) > 0
    if inputs:
        assert Path("set/images/photo-3.jpg").read_bytes() == Path("images/photo-3.jpg").read_bytes()
    assert rank(inputs, file, "again")["regions"] == first["regions"]


def test_yolo_keeps_equal_names_apart_clips_the_boxes_and_reads_back(cli):
    names = ["a/1.jpg", "b/1.jpg", "a/1.png", "a/images/2.jpg", "A/1.jpg", "what?.jpg", "3.tiff", "empty.jpg"]
    truth = write_detections(names)
    boxes = [[-10, 5, 50, 200], [150, 0, 10, 10], [1, 2, 3, 4]]
    truth["annotations"] = [
        {
            "id": 3 * row + number,
            "image_id": image["id"],
            "category_id": 3 + 3 * (row % 3),
            "iscrowd": number == 2,
        }
        | {"bbox": [box[0], box[1] + row, *box[2:]]}
        for row, image in enumerate(truth["images"][:-1])
        for number, box in enumerate(boxes)
    ]
    Path("truth.json").write_text(json.dumps(truth))
    results = json.loads(Path("results.json").read_text())
    Path("results.json").write_text(json.dumps(truth | {"annotations": results}))  # which names the images
    rank()
    printed = export(cli, "yolo", "set")
    assert "7 crowds" in printed and "7 objects whose box covers nothing" in printed
    expected = [[(("no", "a: b", "1 é")[row % 3], [0, 5 + row, 40, 130])] for row in range(7)] + [[]]
    read = read_yolo("set/data.yaml")
    row_of = {name: round(Image.open(f"set/images/train/{name}").getpixel((0, 0))[0] / 10) for name in read}
    assert {row_of[name]: found for name, found in read.items()} == dict(enumerate(expected))
    assert len({name.rpartition(".")[0].lower() for name in read}) == len(names)

    results = rank(truth="set", out="again").results.set_index("id").label
    for name, found in zip(names, expected, strict=True):
        assert [(box["class"], np.round(box["box"], 2).tolist()) for box in results[name]] == found


@pytest.mark.slow
def test_an_image_that_exif_turns_is_written_as_it_is_shown(cli):
    write_detections()
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.linear_gradient("L").resize(SIZE[::-1]).save("images/photo-0.jpg", exif=exif)
    rank()
    export(cli, "yolo", "set")
    written = Image.open("set/images/train/photo-0.jpg")
    shown = ImageOps.exif_transpose(Image.open("images/photo-0.jpg"))
    assert written.size == SIZE and not written.getexif()
    np.testing.assert_allclose(np.asarray(written, int), np.asarray(shown, int), atol=6)
    assert "An EXIF tag turns 1 image" in export(cli, "coco", "train.json")


def test_draws_and_bare_verdicts_are_not_trained_on(cli):
    write_detections()
    run = rank(random_share=0.3)
    rows = run.next(12)
    others, draws = rows[~rows.random], set(rows.id[rows.random])
    wrong, right, *corrected = others.id
    run.add_labels({row_id: [] for row_id in [*corrected, *draws]} | {wrong: False, right: True})
    held_back = set(rows.id) - set(run.training_set().id) - {wrong}
    assert draws and draws <= held_back and right not in held_back

    printed = export(cli, "yolo", "set")
    assert "leaves out 1 row whose prediction was only called wrong" in printed
    assert f"holds back {len(held_back)} labelled rows" in printed
    trained = read_yolo("set/data.yaml")
    assert set(trained) == ids_in("set/trained-on.csv") == set(rows.id) - held_back - {wrong}
    assert [name for name, _ in trained[right]] == [box["class"] for box in others.predicted.iloc[1]]

    export(cli, "yolo", "set", "--draws", "train")
    assert set(read_yolo("set/data.yaml")) == ids_in("set/trained-on.csv") == set(rows.id) - {wrong}
    Path("set/labels/train.cache").write_text("the labels as Ultralytics last saw them")
    export(cli, "yolo", "set", "--draws", "validation")
    assert read_yolo("set/data.yaml") == trained and set(read_yolo("set/data.yaml", "val")) == held_back
    assert not Path("set/labels/train.cache").exists()

    export(cli, "coco", "mistakes.json", "--mistakes", "--draws", "validation")
    assert right not in ids_in("mistakes.trained-on.csv") and Path("mistakes.val.json").exists()
    pool = ["--predictions", "results.json", "--inputs", "images", "--truth", "truth.json"]
    printed = cli("prioritize", *pool, "--trained-on", "set/trained-on.csv", "--out", "run")
    assert f"{len(trained)} rows matched" in " ".join(printed.split())


@pytest.mark.slow
def test_no_file_of_the_users_is_replaced_and_no_changed_image_is_exported(cli):
    write_detections()
    rank()
    before = Path("truth.json").read_bytes()
    assert "holds truth.json, which distgini did not write" in export(cli, "coco", "truth.json", status=2)
    assert Path("truth.json").read_bytes() == before and not Path("truth.trained-on.csv").exists()
    assert "holds other output" in export(cli, "yolo", "run", status=2)
    assert "writes a folder" in export(cli, "yolo", "data.yaml", status=2)
    assert "Choose coco or yolo" in export(cli, "conll", "set", status=2)
    assert "--draws is for" in export(cli, "csv", "a.csv", "--draws", "train", status=2)

    export(cli, "yolo", "set")
    Path("set/notes.txt").write_text("mine")
    Image.new("RGB", SIZE, "blue").save("images/photo-2.jpg")
    assert "1 row that changed" in export(cli, "yolo", "set")
    assert not list(Path("set").rglob("photo-2.*")) and Path("set/notes.txt").exists()
    Path("set/labels/train/photo-1.txt").write_text("0 0.5 0.5 1 1\n")
    assert "labels/train/photo-1.txt" in export(cli, "yolo", "set", status=2)
    assert Path("set/labels/train/photo-1.txt").read_text() == "0 0.5 0.5 1 1\n"


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
@pytest.mark.slow
def test_a_table_of_boxes_can_be_read_by_people_and_as_labels(cli, file_format):
    write_detections()
    run = rank()
    rows = run.next(3)
    run.add_labels(rows.assign(label=[True, False, [{"class": "no", "box": [1, 2, 3.5, 4]}]]))
    for _ in range(2):
        assert "earlier" not in export(cli, file_format, f"all.{file_format}")
    again = rank(labels=f"all.{file_format}", out="again").results
    assert again.to_dict() == run.results.to_dict()
    assert again.set_index("id").label_name[rows.id].tolist() == ["right", "wrong", "1 no"]
    assert again.set_index("id").predicted[rows.id].tolist() == rows.predicted.tolist()
    assert "2 mistakes among 3" in export(cli, file_format, f"wrong.{file_format}", "--mistakes")


def read_conll(path):
    blocks = Path(path).read_text().strip().split("\n\n")
    return [list(zip(*map(str.split, block.splitlines()), strict=True)) for block in blocks]


@pytest.mark.parametrize("file_format", ["conll", "jsonl"])
@pytest.mark.slow
def test_tagged_texts_keep_their_words_and_read_back(cli, file_format):
    pool = entity_pool.write_pool(Path("pool"), 30)
    cli("prioritize", *pool.options(), "--out", "run")
    export(cli, file_format, f"train.{file_format}")
    if file_format == "conll":
        sentences, tags = zip(*read_conll("train.conll"), strict=True)
    else:
        records = list(map(json.loads, Path("train.jsonl").read_text().splitlines()))
        sentences, tags = ([record[key] for record in records] for key in ("tokens", "tags"))
        spans = [
            [{"class": one["label"], "span": [one["start"], one["end"]]} for one in r["spans"]]
            for r in records
        ]
        assert spans == list(map(pool.spans, range(30)))
    assert list(map(list, sentences)) == pool.sentences and list(map(list, tags)) == pool.tags
    cli("prioritize", *pool.options(truth=False), "--truth", f"train.{file_format}", "--out", "again")
    assert summary("again")["regions"] == summary()["regions"]


def tag_plain_texts():
    texts = ["😀 Ann's dog\u2028in Oslobased firms", "Nothing here.", "New\nYork Times"]
    run = distgini.prioritize(
        lambda batch: [np.tile([0.8, 0.1, 0.1], (len(words), 1)) for words in batch],
        texts,
        task="entities",
        classes=["O", "B-PER", "B-LOC"],
        out="run",
    )
    labels = {0: [(2, 5, "PER"), (15, 19, "LOC")], 1: [], 2: [(0, 14, "PER"), (0, 8, "LOC")]}
    run.add_labels(labels)
    return run, texts


def test_spans_in_plain_text_become_tags_that_seqeval_reads(cli):
    run, _ = tag_plain_texts()
    printed = export(cli, "conll", "set")
    assert "cut in 1 place" in printed and "tags leave out 1 span" in printed
    found = [
        {(name, " ".join(words[first : last + 1])) for name, first, last in spans_by_seqeval(tags)}
        for words, tags in read_conll("set/train.conll")
    ]
    assert found == [{("PER", "Ann"), ("LOC", "Oslo")}, set(), {("PER", "New York Times")}]
    assert run.training_set().tags.tolist() == [list(tags) for _, tags in read_conll("set/train.conll")]
    export(cli, "jsonl", "set")
    records = list(map(json.loads, Path("set/train.jsonl").read_text().splitlines()))
    spans = [record["text"][span["start"] : span["end"]] for record in records for span in record["spans"]]
    assert spans == ["Ann", "Oslo", "New\nYork", "New\nYork Times"]


@pytest.mark.slow
def test_hugging_face_loads_the_json_lines(cli):
    import datasets

    _, texts = tag_plain_texts()
    export(cli, "jsonl", "train.jsonl")
    loaded = datasets.Dataset.from_json("train.jsonl", cache_dir="cache")
    assert list(loaded["text"]) == texts and loaded[2]["tags"] == ["B-PER", "I-PER", "I-PER"]
    assert loaded[0]["spans"][0] == {"start": 2, "end": 5, "label": "PER", "text": "Ann"}


@pytest.mark.slow
def test_a_run_without_texts_exports_no_stand_ins(cli):
    pool = entity_pool.write_pool(Path("pool"), 10)
    cli("prioritize", *pool.options(truth=False, inputs=False), "--out", "run")
    distgini.open_run("run").add_labels({distgini.open_run("run").queue.id[0]: True})
    for file_format in ("conll", "label-studio"):
        assert re.search("has no texts. Rank again", export(cli, file_format, "set", status=2))


def test_conll_says_that_it_lacks_a_text_without_words(cli):
    distgini.prioritize(
        predictions=[np.array([[0.2, 0.8]]), np.empty((0, 2))],
        inputs=["Ann", " "],
        classes=["O", "B-PER"],
        labels={0: [(0, 3, "PER")], 1: []},
        out="run",
    )
    assert "lacks 1 text without a word" in export(cli, "conll", "set")
    assert Path("set/train.conll").read_text() == "Ann\tB-PER\n\n"
