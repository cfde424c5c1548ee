"""Finding one file's images among another's, and reading their sizes."""

import io

import pyarrow as pa
import pytest
from PIL import Image

from distgini.core.errors import InputError
from distgini.data.boxes.image_names import ImageNames, find_images
from distgini.data.boxes.image_sizes import size_of
from distgini.data.images import decode_image


def find(wanted, known):
    return find_images(ImageNames.of(wanted), ImageNames.of(known), "boxes.json")[0].tolist()


@pytest.mark.parametrize(
    ("wanted", "known", "found"),
    [
        (["b", "a.v2", "c"], ["a.v2.jpg", "b.PNG"], [1, 0, -1]),
        (["42", "val-7"], ["val-7.jpg", "000042.jpg"], [1, 0]),
        (["000042.jpg"], ["7", "42"], [1]),
        (["42"], ["COCO_val2014_000000000007.jpg", "COCO_val2014_000000000042.jpg"], [1]),
        (["C:\\data\\day1\\a.jpg", "/data/a.jpg"], ["a.jpg", "day1/a.jpg"], [1, 0]),
        (["a"], ["day1/a.jpg", "day1/b.jpg"], [0]),
        (["/elsewhere/a.jpg"], ["images/a.jpg"], [0]),
        (["cafe\u0301"], ["caf\u00e9.jpg"], [0]),
        # A deleted image passes its boxes to no other.
        (["cat/1.jpg", "dog/2.jpg"], ["dog/1.jpg", "dog/2.jpg"], [-1, 1]),
        (["cat/1.jpg", "1.jpg"], ["1.jpg"], [-1, 0]),
        (["1", "2"], ["frame1.jpg", "2.jpg"], [-1, 1]),
    ],
)
def test_images_match_by_name_stem_or_number(wanted, known, found):
    assert find(wanted, known) == found


@pytest.mark.parametrize(
    ("wanted", "known"),
    [(["a"], ["a.jpg", "a.png"]), (["7"], ["x/007.jpg", "y/007.jpg"]), (["x/a", "y/a"], ["a.jpg"])],
)
def test_a_name_that_fits_two_images_is_refused(wanted, known):
    with pytest.raises(InputError, match=r"boxes\.json: the image"):
        find(wanted, known)


def test_coco_ids_come_before_the_numbers_in_names_unless_they_fit_fewer():
    known = ImageNames(pa.array(["2.jpg", "1.jpg", "30.jpg"]), pa.array(["1", "2", "3"]))
    for ids, expected in ((["1", "2"], [0, 1]), (["1", "30"], [1, 2])):
        wanted = ImageNames(pa.array(ids), pa.array(ids), are_only_ids=True)
        assert find_images(wanted, known, "")[0].tolist() == expected


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_a_size_is_that_of_the_image_as_it_is_shown(kind, orientation):
    exif, content = Image.Exif(), io.BytesIO()
    exif[0x0112] = orientation
    Image.new("RGB", (30, 20)).save(content, kind, exif=exif)
    expected = (20, 30) if orientation == 6 else (30, 20)
    assert size_of(content.getvalue()) == decode_image(content.getvalue()).size == expected
