import pytest
from language_server import completion

from distgini.core.logprobs import NoAnswer, NoLogprobs, Step, Token, read_answer

YES, NO = Token(b"yes", -0.25), Token(b" no", -2.0)
LISTED = [{"token": "yes", "logprob": -0.25}, {"token": " no", "logprob": -2.0}]
BY_TOKEN = {"yes": -0.25, " no": -2.0}
STEP = LISTED[0] | {"top_logprobs": LISTED}
OLD_FORM = {"tokens": ["yes"], "token_logprobs": [-0.25], "top_logprobs": [BY_TOKEN]}


@pytest.mark.parametrize(
    "record",
    [
        completion(STEP),
        {"custom_id": "a", "response": {"status_code": 200, "body": completion(STEP)}, "error": None},
        {"custom_id": "a", "response": completion(STEP)},
        {"choices": [{"text": "yes", "logprobs": OLD_FORM}]},
        {
            "top_logprobs": 2,
            "output": [{"type": "message", "content": [{"text": "yes", "logprobs": [STEP]}]}],
        },
        {"logprobs": {"content": [STEP]}},
        {"logprobs": [STEP], "response": "yes"},
    ],
)
def test_each_form_of_an_api_gives_the_written_token_once_and_the_others(record):
    assert read_answer(record) == [Step(YES, [NO])]


@pytest.mark.parametrize("record", [{"logprobs": BY_TOKEN}, {"logprobs": LISTED}, {"top_logprobs": LISTED}])
def test_bare_candidates_have_no_written_token(record):
    assert read_answer(record) == [Step(None, [YES, NO])]


def test_a_class_may_be_called_content():
    assert read_answer({"logprobs": {"content": -0.25}}) == [Step(None, [Token(b"content", -0.25)])]


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (
            {"response": None, "error": {"code": "batch_expired", "message": "Too\nlate."}},
            "failed: Too late.",
        ),
        ({"response": {"status_code": 400, "body": {"error": {"message": "Too long"}}}}, "400: Too long"),
        ({"choices": [{"message": {"content": None}, "logprobs": None}]}, "is empty"),
        ({"choices": [{"message": {"content": "", "reasoning_content": "Hm"}}]}, "began to reason"),
        ({"logprobs": {"yes": 0.9, "no": 0.1}}, "at most 0"),
        ({"logprobs": {"yes": float("nan")}}, "at most 0"),
        ({"logprobs": [-0.1, -2.3]}, "no known form"),
        ([1, 2], "no known form"),
    ],
)
def test_a_record_without_an_answer_says_why(record, reason):
    with pytest.raises(NoAnswer, match=reason) as raised:
        read_answer(record)
    assert not isinstance(raised.value, NoLogprobs)


@pytest.mark.parametrize("logprobs", [None, {"content": [LISTED[0] | {"top_logprobs": []}]}])
def test_an_answer_without_other_tokens_is_told_from_a_failure(logprobs):
    with pytest.raises(NoLogprobs):
        read_answer({"choices": [{"message": {"content": "yes"}, "logprobs": logprobs}]})
