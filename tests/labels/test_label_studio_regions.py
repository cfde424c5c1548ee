"""Boxes and spans in Label Studio's exports, written here as its documentation shows them."""

import pytest

from distgini import InputError
from distgini.labels.label_studio_names import ids_of_images, path_in
from distgini.labels.label_studio_regions import annotated_rows
from distgini.tasks.region_text import BOXES, SPANS

SIZE = {"original_width": 200, "original_height": 100}


def rectangle(x=10, y=20, width=30, height=40, name="dog", **more):
    value = {"x": x, "y": y, "width": width, "height": height, "rotation": 0, "rectanglelabels": [name]}
    return {"from_name": "label", "type": "rectanglelabels", "value": value | more} | SIZE


def span(start, end, words, name="PER"):
    value = {"start": start, "end": end, "text": words, "labels": [name]}
    return {"from_name": "label", "type": "labels", "value": value}


def task(*annotations, **data):
    listed = [one if isinstance(one, dict) else {"result": one} for one in annotations]
    return {"id": 7, "data": data or {"image": "a.jpg"}, "annotations": listed}


def read(*tasks, form=BOXES):
    return {row.id: row.entries for row in annotated_rows("export.json", tasks, form)}


DOG = [{"class": "dog", "box": [20, 20, 80, 60]}]


def test_only_submitted_annotations_are_labels_and_an_empty_one_says_that_nothing_is_there():
    skipped = {"result": [rectangle()], "was_cancelled": True}
    unfinished = task(image="d.jpg") | {"drafts": [{"result": [rectangle()]}], "predictions": [skipped]}
    tasks = [task([rectangle()]), task([], image="b.jpg"), task(skipped, image="c.jpg"), unfinished]
    assert read(*tasks) == {"a.jpg": DOG, "b.jpg": []}


def test_the_flat_export_reads_as_the_full_one():
    flat = [
        {"id": 1, "image": "a.jpg", "annotation_id": 1, "label": [rectangle()["value"] | SIZE]},
        {"id": 2, "image": "b.jpg", "annotation_id": 2},
        {"id": 3, "image": "c.jpg", "annotation_id": ""},
    ]
    assert read(*flat) == {"a.jpg": DOG, "b.jpg": []}
    words = {"id": 4, "review": "Ann went", "annotation_id": 3, "ner": [span(0, 3, "Ann")["value"]]}
    assert read(words, form=SPANS) == {"Ann went": [{"class": "PER", "span": [0, 3]}]}


def test_a_rotated_rectangle_becomes_the_box_around_it(capsys):
    # 60 × 40 pixels, turned a quarter clockwise about (100, 20): its top edge now points down.
    assert read(task([rectangle(x=50, rotation=90)]))["a.jpg"][0]["box"] == [60, 20, 100, 80]
    assert "1 rotated rectangle" in capsys.readouterr().err


def test_a_rectangle_may_get_its_class_from_another_control():
    shape = {"x": 10, "y": 20, "width": 30, "height": 40}
    parts = [{"value": shape | more} | SIZE for more in ({}, {"labels": ["dog"]}, {"choices": ["blurred"]})]
    assert read(task(parts)) == {"a.jpg": DOG}
    with pytest.raises(InputError, match=r"export.json: task 0 \('a.jpg'\) has a box without a class"):
        read(task(parts[:1]))


def test_annotations_agree_if_their_boxes_match_and_a_starred_one_overrules(capsys):
    assert read(task([rectangle(x=11)], [rectangle()])) == {"a.jpg": DOG}
    assert not capsys.readouterr().err
    for other in ([rectangle(x=60)], [rectangle(name="cat")], [], [rectangle(), rectangle(y=50)]):
        assert read(task(other, [rectangle()])) == read(task(other), task([rectangle()])) == {}
        assert "disagree on 1 row, left unlabelled: 'a.jpg'" in capsys.readouterr().err
        assert read(task({"result": [rectangle()], "ground_truth": True}, other)) == {"a.jpg": DOG}
    assert read(task([span(0, 3, "Ann")], [span(0, 7, "Ann Lee")], text="Ann Lee"), form=SPANS) == {}


@pytest.mark.parametrize(
    ("text", "start", "end", "words"),
    [
        ("😀😀 Ann Lee x", 3, 10, "Ann Lee"),
        ("😀😀 Ann Lee x", 5, 12, "Ann Lee"),  # in UTF-16
        ("😀😀 Ann Lee", 5, 12, "Ann Lee"),
        ("\r\n\r\nAnn Lee x", 2, 9, "Ann Lee"),
        ("x Ann Lee x", 1, 10, " Ann Lee "),
        ("x Ann\nLee", 2, 9, "Ann\\nLee"),
    ],
)
def test_a_span_lands_on_its_words_whatever_its_offsets_count(text, start, end, words):
    [[entry]] = read(task([span(start, end, words)], text=text), form=SPANS).values()
    assert entry["span"] == [text.index("Ann"), text.index("Lee") + 3]


@pytest.mark.parametrize(
    ("tasks", "form", "message"),
    [
        ([task([{"value": {"choices": ["dog"]}}])], BOXES, "hold no boxes"),
        ([task([rectangle()])], SPANS, "hold no spans"),
        ([task([]), task([rectangle(x=float("nan"))])], BOXES, "task 1 .* whose x is nan"),
        ([task([rectangle() | {"original_width": None}])], BOXES, "original_width is None"),
        ([task([span(0, 3, "Lee")], text="Ann Lee")], SPANS, "'Lee' at 0 to 3, where its text has 'Ann'"),
        ([task([rectangle()], number=3)], BOXES, "task 0 has no `image`"),
    ],
)
def test_a_faulty_export_is_refused_with_its_task(tasks, form, message):
    with pytest.raises(InputError, match=message):
        read(*tasks, form=form)


def test_an_image_is_found_by_its_address_unless_several_fit():
    pool = ["cats/1.jpg", "dogs/1.jpg", "my dog (2).png", "a%20b.jpg", "x/deadbeef-3.jpg"]
    addresses = {
        "/data/local-files/?d=pool/dogs/1.jpg": "dogs/1.jpg",
        "https://host/bucket/cats/1.jpg?signature=a/b": "cats/1.jpg",
        "/data/upload/12/0a1b2c3d-my_dog_2.png": "my dog (2).png",
        "http://host/my%20dog%20(2).png": "my dog (2).png",
        "s3://bucket/a%20b.jpg": "a%20b.jpg",
        "/data/upload/1/0a1b2c3d-deadbeef-3.jpg": "x/deadbeef-3.jpg",
        "/data/upload/12/0a1b2c3d-1.jpg": "1.jpg",
        "s3://bucket/birds/1.jpg": "bucket/birds/1.jpg",
    }
    assert ids_of_images(list(map(path_in, addresses)), pool) == list(addresses.values())
