"""The wording that error messages share."""

import json

import pytest

from distgini.core.errors import InputError, did_you_mean, format_list, format_shape, one_line, parsing


def test_only_a_near_word_is_suggested():
    assert did_you_mean("Margn", ["entropy", "margin"]) == " Did you mean 'margin'?"
    assert did_you_mean("xyz", ["entropy", "margin"]) == ""


def test_a_long_list_is_cut_short():
    assert format_list(range(3), limit=3) == "0, 1, 2"
    assert format_list(range(2003), limit=3) == "0, 1, 2 and 2,000 more"


def test_shapes_are_written_as_people_write_them():
    assert format_shape((None, 32, 3)) == "any×32×3"
    assert format_shape(()) == "a single number"


def test_an_exception_becomes_one_short_line_with_both_its_ends():
    assert one_line(ValueError("two\n  lines")) == "two lines"
    assert one_line(MemoryError()) == "MemoryError"
    assert one_line(ValueError("a" * 500 + "z" * 500)) == "a" * 200 + " … " + "z" * 200


def test_a_parsers_error_names_the_file_and_a_refusal_passes_unchanged():
    with pytest.raises(InputError, match=r"^a\.json: cannot be read as JSON"), parsing("a.json", "JSON"):
        json.loads("{")
    with pytest.raises(InputError, match=r"^refused$"), parsing("a.json", "JSON"):
        raise InputError("refused")
