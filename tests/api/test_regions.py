"""Detection and entities from Python: objects in, and a `Run` that a notebook can label with."""

import base64
import io
import re
from pathlib import Path

import entity_pool
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from region_oracles import counts_by_pycocotools, random_detections, spans_by_seqeval

import distgini
from distgini import InputError

N_IMAGES = 16
TRUTH, RESULTS = random_detections(1, n_images=N_IMAGES)
COUNTS = np.sum(list(counts_by_pycocotools(TRUTH, RESULTS).values()), axis=0).tolist()
CLASSES = ["__background__", "class 1", "class 2", "class 3"]
PIXELS = [np.full((130, 140 + number % 2, 3), number, np.uint8) for number in range(N_IMAGES)]
IMAGES = list(map(Image.fromarray, PIXELS))


def as_torchvision(entries, **keys):
    by_image = [[one for one in entries if one["image_id"] == image["id"]] for image in TRUTH["images"]]
    return [
        {"boxes": np.array([[*one["bbox"][:2], *np.add(one["bbox"][:2], one["bbox"][2:])] for one in own])}
        | {name: np.array([one[key] for one in own]) for name, key in keys.items()}
        for own in by_image
    ]


PREDICTED = as_torchvision(RESULTS, labels="category_id", scores="score")
TARGETS = as_torchvision(TRUTH["annotations"], labels="category_id", iscrowd="iscrowd")


def counts(run):
    return [run.regions[key] for key in ("right", "false", "missed")]


def detector(images):
    return [PREDICTED[np.asarray(image)[0, 0, 0]] for image in images]


def paths_in_reverse():
    Path("images").mkdir()
    paths = [f"images/{N_IMAGES - number:02}.png" for number in range(N_IMAGES)]
    for path, image in zip(paths, IMAGES, strict=True):
        image.save(path)
    return paths


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"predictions": RESULTS, "truth": TRUTH},
        lambda: {"predictions": pd.DataFrame(RESULTS), "truth": TRUTH},
        lambda: {"predictions": TRUTH | {"annotations": RESULTS}, "truth": TRUTH},
        lambda: {"predictions": PREDICTED, "truth": TARGETS},
        lambda: {"predictions": PREDICTED, "truth": TARGETS, "inputs": IMAGES, "classes": CLASSES},
        lambda: {
            "predictions": dict(list(enumerate(PREDICTED))[::-1]),
            "inputs": list(zip(PIXELS, TARGETS, strict=True)),
        },
        lambda: {
            "predictions": (
                np.c_[one["boxes"].reshape(-1, 4), one["scores"], one["labels"]] for one in PREDICTED
            ),
            "truth": TARGETS,
        },
        lambda: {"model": detector, "inputs": PIXELS, "truth": TARGETS, "classes": CLASSES},
    ],
)
def test_boxes_in_any_form_are_counted_as_pycocotools_counts_them(arguments):
    run = distgini.prioritize(**arguments())
    assert run["rows"] == N_IMAGES and counts(run) == COUNTS


def test_a_list_of_results_goes_by_the_order_of_the_callers_paths():
    paths = paths_in_reverse()
    queue = distgini.prioritize(predictions=PREDICTED, inputs=paths).queue
    n_shown = {Path(row_id).name: len(boxes) for row_id, boxes in zip(queue.id, queue.predicted, strict=True)}
    assert [n_shown[Path(path).name] for path in paths] == [sum(one["scores"] >= 0.5) for one in PREDICTED]


def test_a_dict_of_classes_leaves_no_doubt_about_their_numbers():
    result = {"boxes": [[1, 2, 30, 40]], "scores": [0.9], "labels": [1]}
    for classes in ({0: "cat", 1: "dog"}, {"1": "dog", "5": "cat"}):
        run = distgini.prioritize(predictions=[result], classes=classes)
        assert run.queue.predicted_name.tolist() == ["1 dog"] and set(run["classes"]) == {"cat", "dog"}


@pytest.mark.slow
def test_a_torch_data_set_brings_its_targets():
    import torch

    class Pool(torch.utils.data.Dataset):
        def __len__(self):
            return N_IMAGES

        def __getitem__(self, index):
            target = {key: torch.from_numpy(value) for key, value in TARGETS[index].items()}
            return torch.from_numpy(PIXELS[index]).permute(2, 0, 1) / 255, target

    predicted = [{key: torch.from_numpy(value) for key, value in one.items()} for one in PREDICTED]
    assert counts(distgini.prioritize(predictions=predicted, inputs=Pool())) == COUNTS
    assert counts(distgini.prioritize(detector, Pool(), task="detection", classes=CLASSES)) == COUNTS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"predictions": PREDICTED[1:]}, "has 15 entries, but there are 16 images"),
        ({"predictions": [*PREDICTED[:-1], {"boxes": [[0, 0, 1, 1]]}]}, "the row '15' must have `boxes`"),
        (
            {"predictions": [*PREDICTED[:-1], {"boxes": [[0, 0, np.nan, 1]], "scores": [1], "labels": [1]}]},
            "the row '15' has the box .* not finite",
        ),
        ({"labels": {3: True}}, "does not say which prediction"),
        ({"labels": {3: {"boxes": [[0, 0, 1, 1]]}}}, "labels: the row 3 has 1 `boxes`"),
    ],
)
def test_faulty_boxes_are_refused_by_their_row(change, message):
    with pytest.raises(InputError, match=message):
        distgini.prioritize(**{"predictions": PREDICTED, "inputs": IMAGES} | change)


def test_rank_names_the_way_on():
    words = [np.full((length, 3), 1 / 3) for length in (2, 5)]
    for arguments, task in (((PREDICTED,), "detection"), ((RESULTS,), "detection"), ((words,), "entities")):
        with pytest.raises(InputError, match=re.escape(f"distgini.prioritize(predictions=…, task='{task}')")):
            distgini.rank(*arguments)
    with pytest.raises(InputError, match="Call distgini"):
        distgini.rank(np.eye(2), task="detection")


def pictures_in(html):
    return [Image.open(io.BytesIO(base64.b64decode(one))) for one in re.findall(r'base64,([^"]+)"', html)]


@pytest.mark.slow
def test_a_notebook_shows_the_boxes_and_takes_them_back_corrected():
    images = [image.resize((1400, 1300)) for image in IMAGES[:4]]
    result = {"boxes": [[350, 325, 1050, 975], [0, 0, 9, 9]], "scores": [0.9, 0.1], "labels": [0, 1]}
    options = {"predictions": [result] * 4, "inputs": images, "classes": ["<cat>", "dog"], "out": "run"}
    run = distgini.prioritize(**options, random_share=0)
    rows, cat = run.next(4), {"class": "<cat>", "box": [350, 325, 1050, 975]}
    assert rows.predicted.tolist() == run.queue.predicted.tolist() == [[cat]] * 4
    assert rows.image[0].size == (1400, 1300) and run.ranking.predicted[0] == "1 <cat>"
    for html in (rows._repr_html_(), run._repr_html_()):
        picture = np.asarray(pictures_in(html)[0])
        assert picture[180, 100:102].max() > 150 > picture[180, 200].max() and "<cat>" not in html

    dog = {"class": "dog", "box": np.array([1, 2, 30, 40], np.float32)}
    labelled = rows.assign(label=pd.Series([True, "wrong", [cat, dog], []], dtype=object))
    assert len(pictures_in(labelled._repr_html_())) == 6
    run.add_labels(labelled)
    assert run.results.set_index("id").correct[rows.id].tolist() == [True, False, False, False]
    full_labels = run.training_set().set_index("id").label.to_dict()
    assert full_labels == {
        rows.id[0]: [cat],
        rows.id[2]: [cat, dog | {"box": [1, 2, 30, 40]}],
        rows.id[3]: [],
    }
    run.add_labels([rows.id[1]], [[cat]])
    assert (run.regions["precision"], run.regions["recall"]) == (0.75, 0.75)
    assert run.class_errors.set_index("name").recall.to_dict() == {"<cat>": 1, "dog": 0}
    assert "precision is 75.0%, and the recall is 75.0%" in run._repr_html_()
    assert run.report()._repr_html_().count("75.0%") >= 2 > Path("run/report.html").read_text().count("75.0%")

    for labels in (labelled, run.results):
        again = distgini.prioritize(**options | {"out": None}, labels=labels)
        assert again["rows_labelled"] == 4
    with pytest.raises(InputError, match="its `predicted` is not what this run predicts"):
        run.add_labels(rows.assign(label=True, predicted=[[]] * 4))


POOL_SIZE = 20


@pytest.fixture
def pool():
    return entity_pool.write_pool(Path("pool"), POOL_SIZE)


def matrices_of(pool):
    with np.load(pool.worse) as saved:
        return np.split(saved["probabilities"], np.cumsum(saved["lengths"])[:-1])


def padded(matrices):
    return np.stack([np.pad(one, ((0, 40 - len(one)), (0, 0))) for one in matrices])


def tagger_of(pool):
    by_text = dict(zip(pool.texts, matrices_of(pool), strict=True))
    return lambda batch: [by_text[" ".join(words)] for words in batch]


def span_tuples(pool):
    return [[(*span["span"], span["class"]) for span in pool.spans(row)] for row in range(POOL_SIZE)]


@pytest.mark.parametrize(
    "arguments",
    [
        lambda pool: {"predictions": matrices_of(pool), "inputs": pool.sentences, "truth": pool.tags},
        lambda pool: {"predictions": matrices_of(pool), "truth": pool.tags},
        lambda pool: {"predictions": matrices_of(pool), "inputs": pool.texts, "truth": span_tuples(pool)},
        lambda pool: {
            "predictions": list(zip(pool.sentences, matrices_of(pool), strict=True)),
            "truth": dict(enumerate(pool.tags)),
        },
        lambda pool: {
            "predictions": padded(matrices_of(pool)),
            "inputs": pd.DataFrame({"tokens": pool.sentences}),
            "truth": pd.Series(map(pool.spans, range(POOL_SIZE))),
        },
        lambda pool: {
            "predictions": matrices_of(pool),
            "inputs": [
                {"tokens": words, "tags": tags} for words, tags in zip(pool.sentences, pool.tags, strict=True)
            ],
        },
        lambda pool: {"model": tagger_of(pool), "inputs": pool.sentences, "truth": pool.tags},
    ],
)
def test_spans_in_any_form_are_counted_as_seqeval_counts_them(pool, arguments):
    pairs = [
        (spans_by_seqeval(predicted), spans_by_seqeval(true))
        for predicted, true in zip(pool.predicted_tags(pool.worse), pool.tags, strict=True)
    ]
    expected = np.sum(
        [[len(said & true), len(said - true), len(true - said)] for said, true in pairs], axis=0
    )
    assert counts(distgini.prioritize(**arguments(pool), classes=entity_pool.TAGS)) == expected.tolist()


@pytest.mark.parametrize("option", ["labels", "truth"])
@pytest.mark.parametrize(
    "labels",
    [
        [["B-PER", "I-PER", "O"], [(2, 6, "LOC")], []],
        [[{"class": "PER", "span": [0, 7]}], ["O", "B-LOC"], ["O", "O"]],
        [["B-PER", "I-PER", "O"], ["O", "B-LOC"], []],
    ],
)
def test_each_row_may_have_tags_or_spans(option, labels):
    run = distgini.prioritize(
        predictions=[np.eye(4)[indexes] * 0.6 + 0.1 for indexes in ([1, 2, 0], [0, 0], [1, 0])],
        inputs=["Ann Lee left", "😀 Oslo", "Nobody came"],
        classes=["O", "B-PER", "I-PER", "B-LOC"],
        **{option: dict(enumerate(labels))},
    )
    assert counts(run) == [1, 1, 1] and run.regions["rows_counted"] == 3


def test_a_notebook_marks_the_spans_and_takes_spans_or_tags():
    sentences = [["<b>", "Ann", "Lee", "left"], ["😀", "Oslo"], ["Nobody", "came", "."]]
    tags = ["O", "B-PER", "I-PER", "B-LOC"]
    predictions = [np.eye(4)[indexes] * 0.6 + 0.1 for indexes in ([0, 1, 2, 0], [0, 1], [0, 0, 0])]
    options = {"predictions": predictions, "inputs": sentences, "classes": tags}
    run = distgini.prioritize(**options, random_share=0)
    rows = run.next(3).sort_values("row")
    assert rows.predicted.tolist()[:2] == [
        [{"class": "PER", "span": [4, 11], "text": "Ann Lee"}],
        [{"class": "PER", "span": [2, 6], "text": "Oslo"}],
    ]
    assert re.search("&lt;b&gt; <mark[^>]*>Ann Lee <small><b>PER", rows._repr_html_())

    for label, message in (
        ([(2, 7, "LOC")], "ends at 7"),
        (["O"], "1 tag, but 2 words"),
        (["O", "x"], "no tag"),
    ):
        with pytest.raises(InputError, match=f"The id '1' .*{message}"):
            run.add_labels({0: True, 1: label})
    run.add_labels({0: rows.predicted.iloc[0], 1: ["O", "B-LOC"], 2: []})
    assert counts(run) == [1, 1, 1] and run.regions["wrong_class"] == 1
    assert run.training_set().tags.tolist() == [["O", "B-PER", "I-PER", "O"], ["O", "B-LOC"], ["O"] * 3]
    corrected = rows.assign(label=pd.Series([True, [(2, 6, "LOC")], []], rows.index, object))
    for labels in (dict(enumerate(run.training_set().tags)), run.results, corrected):
        assert counts(distgini.prioritize(**options, labels=labels)) == [1, 1, 1]


def test_a_group_of_mistakes_marks_the_spans_that_were_missed():
    run = distgini.prioritize(
        predictions=[np.eye(3)[[1, 0, 0]] * 0.7 + 0.1] * 8,
        inputs=[f"Ann left Town{number}" for number in range(8)],
        classes=["O", "B-PER", "B-LOC"],
        labels={row: ["B-PER", "O", "B-LOC"] for row in range(6)},
    )
    marks = re.findall('<mark data-type="([^"]*)">([^<]*)', Path(run.report().path).read_text())
    missed = {words for name, words in marks if name == "missed LOC"}
    assert ("PER", "Ann") in marks and missed and missed <= {f"Town{number}" for number in range(6)}
