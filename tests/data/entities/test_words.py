import pickle

import pytest

from distgini.data.entities import words
from distgini.data.entities.tagged_words import tag_words


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Ann's (Oslo-based), ok.", "Ann ' s ( Oslo - based ) , ok ."),
        ("我在北京用iPhone15。", "我 在 北 京 用 iPhone15 。"),
        ("नई दिल्ली में", "नई दिल्ली में"),
        ("Zoe\u0308s\u00a0café\r\n👍🏽!", "Zoe\u0308s café 👍🏽 !"),
        ("ที่ไทย", "ที่ ไ ท ย"),
        (" ", ""),
    ],
)
def test_plain_text_is_split_wherever_a_name_may_end(text, expected):
    assert [text[start:end] for start, end in words.split(text)] == expected.split()


def test_a_row_of_words_keeps_them_on_the_way_to_a_worker():
    sentence = ["\ufeff", "New York", "U.S.", "😀"]
    texts, offsets, counts = words.join([["a", "b"], [], sentence])
    row = pickle.loads(pickle.dumps(words.as_row(texts[2], offsets[2:])))
    text, found = words.text_and_words(row)
    assert counts.tolist() == [2, 0, 4]
    assert [text[start:end] for start, end in found] == sentence


def test_tags_cut_a_word_at_a_span_and_leave_out_what_they_cannot_say():
    spans = [(0, 6, "MISC"), (11, 19, "LOC"), (11, 24, "ORG"), (25, 28, "ORG"), (7, 8, "PER")]
    tagged = tag_words("Germans in New York Post CNN.", spans)
    assert tagged.words == ["German", "s", "in", "New", "York", "Post", "CNN", "."]
    assert tagged.tags == ["B-MISC", "O", "O", "B-ORG", "I-ORG", "I-ORG", "B-ORG", "O"]
    assert (tagged.n_cuts, tagged.left_out) == (1, [(7, 8, "PER"), (11, 19, "LOC")])
