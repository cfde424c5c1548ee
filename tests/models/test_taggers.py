"""Token classifiers of Transformers, against that library's own tokenizers and pipeline."""

from pathlib import Path

import numpy as np
import pytest
from entity_pool import write_conll, write_json_lines
from region_models import TAGS, run_model, save, stored_outputs
from support import summary

from distgini import InputError, prioritize
from distgini.models.regions.shared_tokens import continue_spans
from distgini.models.regions.windows import windows

pytestmark = pytest.mark.filterwarnings("ignore")
SENTENCES = [["Ada", "met", "Gödel", "in", "Oslo", "."], ["Noether's", "😀", "letters"], ["in"]]
TEXTS = ["Ada met Gödel, in  Oslo.", "😀 Noether's letters", "in"]


def tagger(family="Bert", tags=TAGS, max_tokens=64):
    """Return a model and a tokenizer whose vocabulary is so small that most words take several tokens."""
    import tokenizers
    import torch
    import transformers

    if family == "Bert":
        letters = sorted(set("".join(TEXTS)) - set("😀 "))
        tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "in", *letters, *(f"##{c}" for c in letters)]
        vocabulary = {token: index for index, token in enumerate(tokens)}
        tokenizer = transformers.BertTokenizer(vocab=vocabulary, do_lower_case=False)
    else:
        tokens = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", "Ġi", "Ġin", "ĠA", "ĠO", "!?"]
        tokens += sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
        vocabulary = {token: index for index, token in enumerate(tokens)}
        merges = [("Ġ", "i"), ("Ġi", "n"), ("Ġ", "A"), ("Ġ", "O"), ("!", "?")]
        tokenizer = transformers.RobertaTokenizer(
            vocab=vocabulary, merges=merges, add_prefix_space=family == "RobertaWithSpace"
        )
    torch.manual_seed(0)
    name = "Bert" if family == "Bert" else "Roberta"
    config = getattr(transformers, f"{name}Config")(
        vocab_size=len(tokens),
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
        initializer_range=0.5,
        max_position_embeddings=max_tokens,
        id2label=dict(enumerate(tags)),
    )
    return getattr(transformers, f"{name}ForTokenClassification")(config).eval(), tokenizer


def at_first_tokens(model, tokenizer, words):
    encoded = tokenizer(words, is_split_into_words=True, return_tensors="pt")
    first_tokens = [encoded.word_ids().index(word) for word in range(len(words))]
    return model(**encoded).logits[0, first_tokens].softmax(1).detach().numpy()


def as_conll(sentences):
    return write_conll(Path("pool.conll"), sentences, [["O"] * len(words) for words in sentences])


def as_texts(texts):
    return write_json_lines(Path("pool.jsonl"), [{"text": text} for text in texts])


@pytest.mark.parametrize(("family", "trained_as"), [("Bert", "Bert"), ("Roberta", "RobertaWithSpace")])
def test_words_get_the_probabilities_of_their_first_tokens(family, trained_as):
    file, outputs = run_model(save(tagger(family)), as_conll(SENTENCES))
    assert (file.task, file.tags, file.class_names) == ("entities", TAGS, ("PER", "LOC"))
    for words, of_text in zip(SENTENCES, outputs, strict=True):
        assert [" ".join(words)[int(start) : int(end)] for start, end in of_text[:, :2]] == words
        np.testing.assert_allclose(of_text[:, 2:], at_first_tokens(*tagger(trained_as), words), atol=1e-5)


@pytest.mark.parametrize("family", ["Bert", "Roberta"])
def test_a_plain_text_is_tagged_as_the_pipeline_does(family):
    import transformers

    model, tokenizer = tagger(family)
    pipeline = transformers.pipeline(
        "token-classification", model=model, tokenizer=tokenizer, ignore_labels=[]
    )
    _, outputs = run_model(pipeline, as_texts(TEXTS))
    for text, of_text in zip(TEXTS, outputs, strict=True):
        tokens = [token for token in pipeline(text) if token["start"] < token["end"]]
        assert len(of_text)
        for start, _, *probabilities in of_text:
            token = next(token for token in tokens if token["start"] == start)
            assert TAGS[np.argmax(probabilities)] == token["entity"]
            assert max(probabilities) == pytest.approx(token["score"], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["XLNet", "DebertaV2", "ConvBert", "DistilBert", "GPT2"])
def test_a_texts_neighbours_do_not_matter(family):
    import torch
    import transformers

    _, tokenizer = tagger()
    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "initializer_range": 0.5}
    more = {"XLNet": {"d_model": 8, "n_head": 2, "d_head": 4}, "DebertaV2": {"relative_attention": True}}
    config = getattr(transformers, f"{family}Config")(
        vocab_size=len(tokenizer), id2label=dict(enumerate(TAGS)), **sizes, **more.get(family, {})
    )
    torch.manual_seed(0)
    model = getattr(transformers, f"{family}ForTokenClassification")(config).eval()
    # The first batch is square: 5 texts of up to 5 tokens.
    for sentences in ([list("Ada"[:count]) for count in (3, 1, 2, 1, 2)], SENTENCES):
        for words, of_text in zip(
            sentences, run_model((model, tokenizer), as_conll(sentences))[1], strict=True
        ):
            np.testing.assert_allclose(of_text[:, 2:], at_first_tokens(model, tokenizer, words), atol=1e-4)


def test_a_word_without_a_token_is_outside_and_an_empty_text_has_no_word():
    parts = tagger()
    _, [of_text] = run_model(parts, as_conll([["Ada", "\u200b", "met"]]))
    assert of_text[1].tolist() == [4, 5, 1, 0, 0, 0, 0]
    np.testing.assert_allclose(of_text[[0, 2], 2:], at_first_tokens(*parts, ["Ada", "met"]), atol=1e-5)
    _, outputs = run_model(parts, as_texts(["", "\u200b", "in"]))
    assert [of_text.shape for of_text in outputs] == [(0, 7), (1, 7), (1, 7)]
    assert outputs[1][0, 2] == 1


def test_a_long_text_is_read_in_windows():
    parts, words = tagger(max_tokens=10), list("AdametGdelinOslo" * 2)[:20]
    _, [of_text] = run_model(parts, as_conll([words]))
    # Windows of 8 tokens begin at 0, 6 and 12, and each answers for the words nearest to its middle.
    expected = [at_first_tokens(*parts, words[start : start + 8]) for start in (0, 6, 12)]
    np.testing.assert_allclose(
        of_text[:, 2:], np.r_[expected[0][:7], expected[1][1:7], expected[2][1:]], atol=1e-5
    )


def test_every_word_is_in_the_window_in_which_it_is_most_central():
    rng = np.random.default_rng(0)
    for _ in range(300):
        counts = rng.choice([0, 1, 1, 1, 2, 3, 40], rng.integers(1, 60))  # 0: it shares the next one's token
        counts[-1] += 1
        first_tokens, length = np.cumsum(counts) - counts, int(rng.integers(1, 30))
        found = windows(first_tokens, counts.sum(), length)
        assert np.concatenate([window.words for window in found]).tolist() == list(range(len(counts)))
        middles = np.array([window.tokens.start + (length - 1) / 2 for window in found])
        for (tokens, words), middle in zip(found, middles, strict=True):
            own = first_tokens[words]
            assert tokens.start <= own.min() <= own.max() < tokens.stop <= tokens.start + length
            assert (np.abs(own - middle) == np.abs(own[:, None] - middles).min(axis=1)).all()


@pytest.mark.parametrize(
    ("tag", "expected"),
    [("B-X", "B-X I-X I-X"), ("S-X", "B-X I-X E-X"), ("E-X", "I-X I-X E-X"), ("O", "O O O")],
)
def test_words_that_share_a_token_stay_one_span(tag, expected):
    tags = ["O", "B-X", "I-X", "E-X", "S-X"]
    divided = continue_spans(np.eye(5)[[tags.index(tag)] * 4], np.array([0, 0, 0, 1]), tags)
    assert [tags[index] for index in divided.argmax(axis=1)] == [*expected.split(), tag]


def test_a_token_that_covers_two_words_begins_one_span():
    _, [[first, second]] = run_model(tagger("Roberta"), as_texts(["!?"]))
    outside, b_per, i_per, b_loc, i_loc = first[2:]
    assert second[2:] == pytest.approx([outside, 0, b_per + i_per, 0, b_loc + i_loc])


def test_tags_without_names_must_be_named():
    folder, pool = save(tagger(tags=[f"LABEL_{index}" for index in range(3)])), as_conll(SENTENCES)
    with pytest.raises(InputError, match="does not name its tags"):
        run_model(folder, pool)
    with pytest.raises(InputError, match="has 3 outputs for each token, but 2 tags are named"):
        run_model(folder, pool, classes="O,B-X")
    assert run_model(folder, pool, classes="O,B-X,I-X")[0].class_names == ("X",)


@pytest.mark.slow
def test_an_adapter_of_a_tagger():
    import peft

    model, tokenizer = tagger()
    save((model, tokenizer), "base")
    model.name_or_path = "base"
    config = peft.LoraConfig(task_type="TOKEN_CLS", target_modules=["value"], init_lora_weights=False)
    adapted = peft.get_peft_model(model, config).eval()
    file, outputs = run_model(save([adapted], "adapter"), as_conll(SENTENCES))
    assert file.tags == TAGS
    np.testing.assert_allclose(
        outputs[0][:, 2:], at_first_tokens(adapted, tokenizer, SENTENCES[0]), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_actors_run_a_tagger_and_other_words_of_the_same_text_get_other_shards():
    parts = tagger()
    for words in (["Ada met", "Oslo"], ["Ada", "met Oslo"]):
        write_json_lines(Path("pool.jsonl"), [{"tokens": one} for one in (words, *SENTENCES)])
        prioritize(parts, "pool.jsonl", out="run", workers=2, shard_rows=2)
        np.testing.assert_allclose(stored_outputs()[0][:, 2:], at_first_tokens(*parts, words), atol=1e-5)
    assert (summary()["rows_inferred"], summary()["checked"][0]["result"]) == (2, "agrees")


@pytest.mark.slow
def test_bert_from_the_hub_on_real_sentences(real_data):
    import transformers

    try:
        pipeline = transformers.pipeline("token-classification", "dslim/bert-base-NER")
    except OSError:
        pytest.skip("the Hub cannot be reached")
    blocks = (real_data / "tasks/wnut17-bert/truth.conll").read_text().split("\n\n")[:12]
    sentences = [[line.split()[0] for line in block.splitlines()] for block in blocks]
    file, outputs = run_model("hf:dslim/bert-base-NER", as_conll(sentences))
    assert file.class_names == ("MISC", "PER", "ORG", "LOC")
    for words, of_text in zip(sentences, outputs, strict=True):
        expected = at_first_tokens(pipeline.model, pipeline.tokenizer, words)
        np.testing.assert_allclose(of_text[:, 2:], expected, atol=1e-4)
