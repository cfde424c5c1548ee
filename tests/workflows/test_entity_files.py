"""The files of a tagger, from their many forms to one pool, one truth and one set of outputs."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from entity_pool import TAGS, write_conll, write_json_lines, write_pool

from distgini.core import console, limits
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.entities.words import text_and_words
from distgini.data.row_digests import read_digests
from distgini.options.ranking import QueueOptions
from distgini.workflows.steps.files import Files, open_files
from distgini.workflows.steps.labels import merge_labels, read_labels


@dataclass
class Opened:
    files: Files
    ids: list[str]
    texts: list[str]
    words: list[list[str]]  # that the outputs are for
    p: np.ndarray
    truth: list | None  # for each row, the covered text and the type of each span
    labels: list | None
    warnings: str


def opened(predictions, **options) -> Opened:
    options = {name: str(value) if isinstance(value, Path) else value for name, value in options.items()}
    values = QueueOptions.from_values({"predictions": str(predictions), "out": "run"} | options)
    with console.collected_warnings() as warnings:
        files = open_files(values, wants_train=False, watches_content=False)
        task = files.regions.make_task(None)
        known = merge_labels(files, read_labels(files, task, must_match=True), None).known
    pool = files.pool
    texts = [text_and_words(row)[0] for _, chunk in pool.chunks(100) for row in chunk.read()]
    outputs = files.regions.read_saved(0, len(pool))

    def spans(labels):
        if labels is None:
            return None
        return [
            None
            if label == UNKNOWN
            else [(text[slice(*one["span"])], one["class"]) for one in json.loads(task.describe_label(label))]
            for text, label in zip(texts, labels.tolist(), strict=True)
        ]

    words = [
        [text[start:end] for start, end in row[:, :2].astype(int)]
        for text, row in zip(texts, outputs, strict=True)
    ]
    ids = pool.ids(np.arange(len(pool))).to_pylist()
    p = np.concatenate(outputs)[:, 2:]
    return Opened(files, ids, texts, words, p, spans(known.truth), spans(known.collected), " ".join(warnings))


def even(*lengths, name="p.npz", **arrays):
    """Save probabilities that say nothing, for texts of these lengths."""
    p = np.full((sum(lengths), len(TAGS)), 1 / len(TAGS))
    np.savez(name, probabilities=p, lengths=lengths, classes=TAGS, **arrays)
    return name


def written(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def lines(name, *records):
    return str(write_json_lines(Path(name), records))


def refused(message, predictions, **options):
    with pytest.raises(InputError, match=re.escape(message)):
        opened(predictions, **options)


WORDS = [["Ada", "King", "met", "Bo", "in", "Oslo", "."], ["#", "1", "CERN"]]
IOB2 = [["B-PER", "I-PER", "O", "B-PER", "O", "B-LOC", "O"], ["O", "O", "B-ORG"]]
SPANS = [[("Ada King", "PER"), ("Bo", "PER"), ("Oslo", "LOC")], [("CERN", "ORG")]]
CONLL = "Ada B-PER\nKing I-PER\nmet O\nBo B-PER\nin O\nOslo B-LOC\n. O\n\n# O\n1 O\nCERN B-ORG\n"
TEXTS = [" ".join(words) for words in WORDS]
OFFSETS = [[[0, 8, "PER"], [13, 15, "PER"], [19, 23, "LOC"]], [[4, 8, "ORG"]]]


def numbered(content):
    blocks = [block.splitlines() for block in content.split("\n\n")]
    return "\n\n".join("\n".join(f"{n} {line}" for n, line in enumerate(block, 1)) for block in blocks)


CONLL_FORMS = {
    "a.conll": CONLL,
    "tabs.tsv": CONLL.replace(" ", "\t").replace("\n\n", "\n\t\n"),
    "header.tsv": "word\ttag\n" + CONLL.replace(" ", "\t"),
    "reversed.tsv": "Tag\tToken\n" + re.sub(r"(\S+) (\S+)", r"\2\t\1", CONLL),
    "scores.conll": re.sub(r"(.)\n", r"\1 0.9\n", CONLL),
    "windows.txt": "\ufeff" + CONLL.replace("\n", "\r\n"),
    "utf-16.txt": CONLL.encode("utf-16"),
    "eng.testb": "-DOCSTART- -X- -X- O\n\n" + CONLL.replace(" ", " NN I-NP "),
    "comments.iob": "# made by a tool\n" + CONLL.replace("\n\n", "\n\n\n# text = # 1 CERN\n"),
    "lined-up.bio": CONLL.replace(" ", "    "),
    "numbered.tsv": numbered(CONLL).replace(" ", "\t"),
    "iob1.conll": CONLL.replace("B-", "I-"),
    "bioes.conll": CONLL.replace("B-", "S-").replace("Ada S", "Ada B").replace("I-", "E-"),
    "bilou.conll": CONLL.replace("B-", "U-").replace("Ada U", "Ada B").replace("I-", "L-"),
    "types-only.txt": CONLL.replace("B-", "").replace("I-", ""),
}


@pytest.mark.parametrize("name", CONLL_FORMS)
def test_conll_is_a_pool_with_its_truth(name):
    found = opened(even(7, 3), inputs=written(name, CONLL_FORMS[name]))
    assert (found.ids, found.texts, found.words) == ([f"{name}#0", f"{name}#1"], TEXTS, WORDS)
    assert found.truth == SPANS


def test_conll_keeps_odd_words_and_takes_ids_from_comments():
    content = "# id = a\n#go\tO\nNew York\tB-LOC\n\u00a0\tO\n\tO\nx\u2028y\tB-PER\n\n# id = b\n#\tO\n"
    found = opened(even(5, 1), inputs=written("a.conll", content))
    assert found.words == [["#go", "New York", "\u00a0", " ", "x\u2028y"], ["#"]]
    assert (found.ids, found.truth) == (["a", "b"], [[("New York", "LOC"), ("x\u2028y", "PER")], []])


@pytest.mark.parametrize("tag", ["", " O", " _"])
def test_conll_without_real_tags_has_no_truth_and_the_same_digests(tag):
    untagged = opened(even(7, 3), inputs=written("a.conll", re.sub(r" \S+", tag, CONLL)))
    tagged = opened("p.npz", inputs=written("b.conll", CONLL))
    assert (untagged.words, untagged.truth) == (WORDS, None)
    digests = [read_digests(found.files.pool, np.arange(2)).tolist() for found in (untagged, tagged)]
    assert digests[0] == digests[1] and len(set(digests[0])) == 2


def test_a_folder_of_txt_files_holds_documents_or_conll():
    for name, text in zip("ab", TEXTS, strict=True):
        written(f"documents/{name}.txt", text)
    for name, block in zip("ab", CONLL.split("\n\n"), strict=True):
        written(f"tagged/{name}.txt", block)
    documents, tagged = opened(even(7, 3), inputs="documents"), opened("p.npz", inputs="tagged")
    assert (documents.ids, documents.words) == (["a.txt", "b.txt"], WORDS)
    assert (tagged.ids, tagged.truth) == (["a.txt#0", "b.txt#0"], SPANS)


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.txt", "so do I\ngo plan B\n"), ("a.tsv", "id\ttext\tgroup\na\tso do I\tO\nb\tgo plan B\tB\n")],
)
def test_other_texts_are_not_taken_for_conll(name, content):
    assert opened(even(3, 3), inputs=written(name, content)).texts == ["so do I", "go plan B"]


def test_a_table_with_a_line_for_each_word_may_name_a_sentence_only_once():
    content = "Sentence #,Word,POS,Tag\nS1,Ada,NN,B-PER\n,King,NN,I-PER\nS2,in,IN,O\n,Oslo,NN,B-LOC\n"
    found = opened(even(2, 2), inputs=written("a.csv", content))
    assert (found.ids, found.truth) == (["S1", "S2"], [[("Ada King", "PER")], [("Oslo", "LOC")]])


def test_other_columns_are_not_taken_for_ids_or_texts():
    lines("a.jsonl", {"text": TEXTS[0], "source": "mail"}, {"text": TEXTS[1], "source": "chat"})
    labels = lines("b.jsonl", {"id": "a.jsonl#1", "note": "not sure", "spans": OFFSETS[1]}, {"id": "gone"})
    found = opened(even(7, 3), inputs="a.jsonl", labels=labels)
    assert (found.ids, found.labels, found.warnings) == (["a.jsonl#0", "a.jsonl#1"], [None, SPANS[1]], "")


def test_a_truth_need_not_list_blank_lines():
    texts = written("a.txt", "\n\n".join(TEXTS))
    found = opened(even(7, 0, 3), inputs=texts, truth=written("t.conll", CONLL))
    assert found.truth == [SPANS[0], None, SPANS[1]]


def test_label_studio_goes_by_the_text_of_a_task_without_an_id():
    value = {"start": 4, "end": 8, "text": "CERN", "labels": ["group"]}
    task = {"id": 1, "data": {"text": TEXTS[1]}, "annotations": [{"result": [{"value": value}]}]}
    given = {"inputs": written("a.txt", "\n".join(TEXTS)), "labels": written("ls.json", json.dumps([task]))}
    assert opened(even(7, 3), **given, types="group=ORG").labels == [None, SPANS[1]]


def _objects(row, *keys):
    return [dict(zip(keys, span, strict=True)) for span in OFFSETS[row]]


RECORD_FORMS = {
    "tokens": lambda row: {"tokens": WORDS[row], "ner_tags": IOB2[row], "spans": ["PER: Ada"]},
    "spacy": lambda row: [TEXTS[row], {"entities": OFFSETS[row]}],
    "doccano": lambda row: {"text": TEXTS[row], "label": OFFSETS[row]},
    "relations": lambda row: {
        "text": TEXTS[row],
        "entities": _objects(row, "start_offset", "end_offset", "label"),
    },
    "prodigy": lambda row: {
        "text": TEXTS[row],
        "spans": _objects(row, "start", "end", "label"),
        "answer": "accept",
    },
    "own": lambda row: {
        "text": TEXTS[row],
        "label": [{"class": c, "span": [a, b]} for a, b, c in OFFSETS[row]],
    },
}


@pytest.mark.parametrize("form", RECORD_FORMS)
def test_json_is_a_pool_a_truth_or_labels(form):
    records = [RECORD_FORMS[form](row) for row in range(2)]
    assert opened(even(7, 3), inputs=lines("a.jsonl", *records)).truth == SPANS
    texts = written("texts.txt", "Ada King met Bo in  Oslo.\n#1 CERN\n")
    assert opened("p.npz", inputs=texts, truth=written("a.json", json.dumps(records[::-1]))).truth == SPANS
    assert opened("p.npz", inputs=texts, labels=lines("b.jsonl", records[1])).labels == [None, SPANS[1]]


@pytest.mark.parametrize(
    "cells",
    [
        {"tokens": WORDS, "tags": IOB2},
        {"tokens": list(map(np.array, WORDS)), "tags": list(map(np.array, IOB2))},
        {"sentence": TEXTS, "labels": list(map(" ".join, IOB2))},
        {"body": TEXTS, "entities": [list(map(tuple, row)) for row in OFFSETS]},
    ],
)
def test_a_table_may_write_its_lists_out_and_other_columns_are_metadata(cells):
    pd.DataFrame({"id": ["a", "b"], **cells, "label": ["news", "chat"]}).to_csv("a.csv", index=False)
    found = opened(even(7, 3), inputs="a.csv")
    assert (found.ids, found.words, found.truth) == (["a", "b"], WORDS, SPANS)
    assert list(found.files.pool.sources[0].other_columns) == ["label"]


def test_numbered_tags_go_by_the_names_of_hugging_face_or_by_types():
    names = ["O", "B-ORG", "B-LOC", "I-PER", "B-PER"]
    table = pa.table({"tokens": WORDS, "ner_tags": [list(map(names.index, tags)) for tags in IOB2]})
    features = {"ner_tags": {"feature": {"names": names, "_type": "ClassLabel"}, "_type": "List"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(table.replace_schema_metadata(metadata), "a.parquet")
    assert opened(even(7, 3), inputs="a.parquet").truth == SPANS
    lines("a.jsonl", *table.to_pylist())
    assert "numbers without names" in opened("p.npz", inputs="a.jsonl").warnings
    assert opened("p.npz", inputs="a.jsonl", types="1=B-ORG,2=B-LOC,3=I-PER,4=B-PER").truth == SPANS


def test_a_truth_is_aligned_to_texts_that_are_spelt_and_divided_in_another_way():
    truth = "`` O\nZoe\u0308 I-PER\n'' O\n-LRB- O\nU.S. I-LOC\n\nOslo I-LOC\n-RRB- O\n\nBo I-PER\n's O\n"
    lines("a.jsonl", {"text": "Bo's"}, {"text": '"Zoë" (U.S.\nOslo)'})
    found = opened(even(2, 7), inputs="a.jsonl", truth=written("t.conll", truth))
    assert found.truth == [[("Bo", "PER")], [("Zoë", "PER"), ("U.S.", "LOC"), ("Oslo", "LOC")]]
    assert found.words == [["Bo", "'s"], ['"', "Zoë", '"', "(", "U.S.", "Oslo", ")"]]


@pytest.mark.parametrize(
    ("spans", "warning"),
    [
        ([[2, 5], [9, 13]], ""),
        ([[3, 6], [10, 14]], "count UTF-16 units"),
        ([[5, 9], [13, 17]], "count bytes"),
        ([[2, 4], [9, 12]], "end inside the span"),
        ([[1, 6], [8, 13]], "space at an edge"),
    ],
)
def test_what_offsets_count_is_noticed(spans, warning):
    record = {"text": "😀 Zoë in Oslo, today", "label": [[*spans[0], "PER"], [*spans[1], "LOC"]]}
    found = opened(even(5), inputs=lines("a.jsonl", record))
    assert found.truth == [[("Zoë", "PER"), ("Oslo", "LOC")]]
    assert warning in found.warnings and bool(warning) == bool(found.warnings)


def test_the_user_can_overrule_what_offsets_count():
    record = {"text": "Germans and Italians", "label": [[0, 6, "LOC"], [12, 19, "LOC"]]}
    found = opened(even(3), inputs=lines("a.jsonl", record), offsets="characters")
    assert found.truth == [[("German", "LOC"), ("Italian", "LOC")]] and "inside a word" in found.warnings


def test_other_types_are_refused_with_a_way_on():
    written("a.conll", CONLL.replace("PER", "person").replace("LOC", "loc").replace("ORG", "group"))
    refused("a.conll: line 1 has a span of the type 'person'", even(7, 3), inputs="a.conll")
    refused("'person=PER,group=O'", "p.npz", inputs="a.conll")
    assert opened("p.npz", inputs="a.conll", types="person=PER,group=O").truth == [SPANS[0], []]
    assert opened("p.npz", inputs="a.conll", types="person=PER,group=group").truth[1] == [("CERN", "group")]
    assert opened("p.npz", inputs="a.conll", label_column="none").truth is None
    refused("no file has that column", "p.npz", inputs="a.conll", label_column="column 3")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.conll", CONLL.replace("Oslo B-LOC", "Oslo LOC"), "t.conll: line 6 has 'LOC', which is no tag"),
        ("t.conll", CONLL.replace("met O", "met"), "t.conll: line 3 is 'met'"),
        ("t.conll", CONLL.replace("Oslo", "Rome"), "t.conll: line 1 reads 'Ada King met Bo in Rome .'"),
        ("t.conll", CONLL.split("\n\n")[0], "has the texts of 1 of the 2 rows"),
        (
            "t.csv",
            'id,label\na,[]\nb,"[{""class"": ""ORG"", ""span"": [4, 30]}]"',
            "line 3 has a span from 4 to 30",
        ),
        (
            "t.jsonl",
            '{"id": "a", "spans": []}\n\n{"id": "b", "spans": [[4, "x", "ORG"]]}',
            "line 3 has the span",
        ),
        (
            "t.jsonl",
            '{"id": "a", "tags": null}\n{"id": "b", "tags": ["O", "B-PER"]}',
            "line 2 has tags for 2 words",
        ),
        (
            "t.jsonl",
            '{"spans": []}\n{"spans": [{"start": 2, "end": 3, "label": "ORG", "text": "CERN"}]}',
            "has '1'",
        ),
    ],
)
def test_a_faulty_truth_is_refused_with_its_line(name, content, message):
    lines("a.jsonl", {"id": "a", "tokens": WORDS[0]}, {"id": "b", "tokens": WORDS[1]})
    refused(message, even(7, 3), inputs="a.jsonl", truth=written(name, content))


def test_a_row_past_the_limit_of_spans_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "REGIONS", 2)
    refused("a.conll: line 1: 3 spans is past the limit of 2", even(7, 3), inputs=written("a.conll", CONLL))


def test_labels_go_by_their_texts_where_their_ids_do_not_fit():
    lines("a.jsonl", *({"id": row, "text": text} for row, text in enumerate([*TEXTS, TEXTS[1]])))
    lines("anew.jsonl", {"id": 0, "text": TEXTS[1], "label": OFFSETS[1]})
    found = opened(even(7, 3, 3), inputs="a.jsonl", labels="anew.jsonl")
    assert found.labels == [None, SPANS[1], SPANS[1]] and "matched by its texts" in found.warnings

    lines(
        "old.jsonl", {"id": 0, "text": "Ada", "label": []}, {"id": 1, "text": TEXTS[1], "label": OFFSETS[1]}
    )
    found = opened("p.npz", inputs="a.jsonl", labels="old.jsonl")
    assert found.labels == [None, SPANS[1], None] and "another text are not used: 1" in found.warnings


def _padded(rows, fill):
    padded = np.full((len(rows), max(map(len, rows)), *np.shape(rows[0])[1:]), fill)
    for place, row in zip(padded, rows, strict=True):
        place[: len(row)] = row
    return padded


def _save_in_form(form, pool, p):
    lengths = list(map(len, pool.sentences))
    rows = np.split(p, np.cumsum(lengths)[:-1])
    records = [
        {"tokens": words, "probabilities": row.tolist()}
        for words, row in zip(pool.sentences, rows, strict=True)
    ]
    mask = _padded([np.ones(length, bool) for length in lengths], False)
    noisy = np.where(mask[..., None], _padded(rows, 0.0), p[0])
    arrays = {
        "logits": {"logits": np.log(p) + 3, "lengths": lengths},
        "no lengths": {"probabilities": p},
        "padded": {"probabilities": noisy},
        "padded with lengths": {"probabilities": noisy, "lengths": lengths},
        "padded with NaN": {"probabilities": _padded(rows, np.nan)},
        "sub-words": {"probabilities": noisy.repeat(2, axis=1), "mask": np.kron(mask, [1, 0])},
    }
    if form in arrays:
        np.savez("p.npz", **arrays[form])
        return "p.npz"
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(records[::-1]), "p.parquet")
        return "p.parquet"
    if form == "table":
        table = pd.DataFrame(p, columns=[f"p_{tag}" for tag in TAGS])
        table.insert(0, "word", np.concatenate(pool.sentences))
        table.insert(0, "sentence", np.repeat([f"s{row}" for row in range(len(rows))], lengths))
        table.to_csv("p.csv", index=False)
        return "p.csv"
    return lines("p.jsonl", *records[::-1])


@pytest.mark.parametrize(
    "form",
    [
        "logits",
        "no lengths",
        "padded",
        "padded with lengths",
        "padded with NaN",
        "sub-words",
        "parquet",
        "table",
        "json",
    ],
)
def test_saved_probabilities_in_any_form(form, tmp_path):
    pool = write_pool(tmp_path, 8)
    p = np.load(pool.good)["probabilities"]
    found = opened(_save_in_form(form, pool, p), inputs=pool.inputs, truth=pool.truth, classes=",".join(TAGS))
    assert found.words == pool.sentences
    np.testing.assert_allclose(found.p, p, atol=1e-6)


def test_the_labels_of_a_trainer_mark_the_words_and_are_the_truth():
    labels = np.array([[-100, 1, -100, 0, 3, -100], [-100, 5, -100, -100, -100, -100]])
    np.savez("p.npz", predictions=9.0 * np.eye(7)[labels.clip(0)] - 1, label_ids=labels)
    found = opened("p.npz", inputs=written("a.txt", "Ada in Oslo\nCERN"), classes=",".join(TAGS))
    assert found.truth == [[("Ada", "PER"), ("Oslo", "LOC")], [("CERN", "ORG")]]
    assert found.p.argmax(axis=1).tolist() == [1, 0, 3, 5]


def test_files_of_predictions_may_order_their_tags_differently():
    Path("p").mkdir()
    np.savez("p/1.npz", probabilities=[[0.7, 0.3]], lengths=[1], classes=["O", "B-PER"])
    np.savez("p/2.npz", probabilities=[[0.9, 0.1]], lengths=[1], classes=["B-PER", "O"])
    np.testing.assert_allclose(opened("p", task="entities").p, [[0.7, 0.3], [0.1, 0.9]], atol=1e-6)


def test_faulty_probabilities_are_refused_with_their_row():
    inputs = written("a.conll", CONLL)
    refused(
        "p.npz: row 1 has probabilities for 4 words, but a.conll: line 9 has 3", even(7, 4), inputs=inputs
    )
    p = np.full((10, 7), 1 / 7)
    np.savez("p.npz", probabilities=p, lengths=[7, 2], classes=TAGS)
    refused("add up to 9 words", "p.npz", inputs=inputs)
    np.savez("p.npz", probabilities=p, lengths=[7, 3])
    refused("does not name its 7 tags", "p.npz", inputs=inputs)
    p[8, 2] = np.nan
    np.savez("p.npz", probabilities=p, lengths=[7, 3], classes=TAGS)
    refused("p.npz: row 1, word 2 holds nan", "p.npz", inputs=inputs)
    lines("p.jsonl", {"tokens": ["a", "b", "c"], "probabilities": [[1, 0], [1, 0]]})
    refused("p.jsonl: line 1 has 3 words, but probabilities for 2", "p.jsonl", classes="O,B-PER")


def test_without_any_words_tags_count_but_offsets_are_refused():
    found = opened(even(7, 3), truth=lines("t.jsonl", *({"tags": tags} for tags in IOB2)))
    assert found.truth == [[("1 2", "PER"), ("4", "PER"), ("6", "LOC")], [("3", "ORG")]]
    labels = lines("labels.jsonl", {"id": "p.npz#1", "spans": OFFSETS[1]})
    refused("the predictions come without their texts", "p.npz", labels=labels)


def test_tags_in_the_wrong_order_are_noticed(tmp_path):
    pool = write_pool(tmp_path)
    assert not opened(pool.good, truth=pool.truth).warnings
    swapped = [
        [tag.replace("PER", "X").replace("LOC", "PER").replace("X", "LOC") for tag in tags]
        for tags in pool.tags
    ]
    truth = write_conll(Path("swapped.conll"), pool.sentences, swapped)
    assert "have another type" in opened(pool.good, truth=truth).warnings


def test_a_classifiers_files_are_not_taken_for_a_taggers():
    np.savez("p.npz", probabilities=np.full((3, 2), 0.5), length=[5, 9, 2])
    truth = written("t.tsv", "id\tlabel\n0\tO\n1\tB-PER\n2\tO\n")
    options = QueueOptions.from_values({"predictions": "p.npz", "truth": truth, "out": "run"})
    assert open_files(options, wants_train=False, watches_content=False).regions is None
