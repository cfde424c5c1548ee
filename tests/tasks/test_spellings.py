import math

import numpy as np
import pytest

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.logprobs import Step, Token
from distgini.tasks.spellings import ClassScorer


def step(written, candidates):
    tokens = {
        text: Token(text if isinstance(text, bytes) else text.encode(), math.log(p))
        for text, p in candidates.items()
    }
    return Step(tokens.pop(written, None), list(tokens.values()))


def assert_probabilities(classes, steps, expected):
    answer = [step(*one) for one in steps]
    np.testing.assert_allclose(np.exp(ClassScorer(classes).logprobs(answer)), expected, atol=1e-12)


def test_spellings_are_summed_and_other_words_count_for_no_class():
    candidates = {"yes": 0.3, " Yes": 0.2, "YES.": 0.1, "▁no": 0.15, "not": 0.1, "yesterday": 0.05, "\n": 0.1}
    assert_probabilities(["no", "yes", "maybe"], [("yes", candidates)], [0.15, 0.6, 0])


def test_a_first_token_counts_for_the_only_class_that_it_begins():
    assert_probabilities(["sports", "technology"], [(None, {"Tech": 0.5, "Sports": 0.4})], [0.4, 0.5])


def test_a_word_that_only_looks_like_the_start_of_a_class_does_not_count():
    candidates = {"business": 0.5, "bus": 0.2, "I": 0.2, "Ins": 0.1}
    assert_probabilities(["business", "insult"], [("business", candidates)], [0.5, 0.1])


def test_classes_that_share_their_first_token_are_told_apart_by_the_next():
    steps = [("very", {"very": 0.8, "fine": 0.2}), (" bad", {" bad": 0.7, " good": 0.2, " odd": 0.1})]
    assert_probabilities(["very good", "very bad", "fine"], steps, [0.16, 0.56, 0.2])


def test_a_class_that_begins_another_gets_only_the_answers_that_end_there():
    steps = [("1", {"1": 0.9, "2": 0.1}), ("0", {"0": 0.6, "": 0.3, "5": 0.1})]
    assert_probabilities(["1", "2", "10"], steps, [0.27, 0.1, 0.54])


def test_what_follows_a_whole_class_changes_nothing():
    steps = [("no", {"no": 0.6, "yes": 0.4}), (",", {",": 0.5, " yes": 0.5}), (" yes", {" yes": 1})]
    assert_probabilities(["no", "yes"], steps, [0.6, 0.4])


@pytest.mark.parametrize("lead_in", [["**"], ["\n", '"'], ['{"', "no", '":', ' "'], ["```json", '\n{"a": "']])
def test_markup_before_the_class_is_passed_over(lead_in):
    steps = [(token, {token: 1}) for token in lead_in] + [("yes", {"yes": 0.7, "no": 0.3})]
    assert_probabilities(["no", "yes"], steps, [0.3, 0.7])


def test_a_character_may_take_several_tokens():
    good = "好".encode()
    steps = [(good[:2], {good[:2]: 0.8, "坏": 0.2}), (good[2:], {good[2:]: 1})]
    assert_probabilities(["坏", "好"], steps, [0.2, 0.8])


def test_a_token_that_begins_several_classes_is_divided_and_warned_of():
    scorer = ClassScorer(["very good", "very bad", "fine"])
    logprobs = scorer.logprobs([step("fine", {"fine": 0.6, "very": 0.4})])
    np.testing.assert_allclose(np.exp(logprobs), [0.2, 0.2, 0.6])
    with console.collected_warnings() as warnings:
        scorer.warn_about_shared_tokens("answers")
    assert "40%" in warnings[0]
    assert "'fine'" not in warnings[0]


@pytest.mark.parametrize("classes", [["yes"], ["yes", "Yes"], ["yes", "**"]])
def test_classes_that_no_answer_can_tell_apart_are_refused(classes):
    with pytest.raises(InputError, match="--classes"):
        ClassScorer(classes)
