"""Refusing a model that distgini does not run, with the function that would let it.

Such a *wrapper* takes a batch of rows and returns a probability for each class, or else boxes or tags, and
distgini runs it like any other Python function. Each one here asks an example question, which the user
replaces with their own.
"""

from dataclasses import dataclass
from textwrap import dedent, indent

from distgini.core.errors import InputError

# Tasks that several back ends recognise. Each completes "The model is made for …".
TEXT_GENERATION = "text generation (a language model)"
TOKEN_CLASSIFICATION = "token classification"
DETECTION = "object detection"
ZERO_SHOT_DETECTION = "zero shot object detection"
SEGMENTATION = "segmentation"
SPEECH_RECOGNITION = "speech recognition"
AUDIO_CLASSIFICATION = "audio classification"
MASKED_WORDS = "filling in masked words"
MATCHING = "matching images with texts"
TEXT_EMBEDDING = "embedding texts (a sentence encoder)"
EMBEDDING = "embedding (an encoder)"


_SKELETON = """
    def predict(rows):
        outputs = ...  # run your model on this batch
        return ...  # an array of (rows, classes) probabilities
"""


@dataclass(frozen=True)
class _Wrapper:
    gives: str  # completes "The function gives …"
    code: str = ""  # for a Transformers model, with SOURCE in place of the arguments that name it
    outline: str = _SKELETON  # for any other model
    options: str = ""  # that it needs beside --model


_TAGS = _Wrapper(
    "each word's probability of each tag",
    outline="""
    def predict(texts):  # each is a list of words
        return [...]  # for each text, an array of (words, tags) probabilities

    predict.names = ["O", "B-PER", "I-PER"]  # your tags, in the order of those columns
    """,
    options=" --task entities",
)
_BOXES = _Wrapper(
    "each image's boxes, with scores down to 0.01",
    outline="""
    def predict(images):  # of Pillow
        found = ...  # run your model, and convert its boxes to corners in each image's own pixels
        return [{"boxes": boxes, "scores": scores, "labels": labels} for boxes, scores, labels in found]
    """,
    options=" --task detection",
)
_NAMED_OBJECTS = _Wrapper(
    "the boxes of the objects that you name",
    """
    from transformers import pipeline
    find = pipeline("zero-shot-object-detection", SOURCE)
    names = ["cat", "dog"]

    def detect(image):
        found = find(image, candidate_labels=names, threshold=0.01)
        return {
            "boxes": [list(one["box"].values()) for one in found],
            "scores": [one["score"] for one in found],
            "labels": [names.index(one["label"]) for one in found],
        }

    def predict(images):
        return [detect(image) for image in images]

    predict.names = names
    """,
    _BOXES.outline,
    _BOXES.options,
)
_SEGMENTS = _Wrapper(
    "the probability that an image shows any object",
    """
    from transformers import pipeline
    find = pipeline("image-segmentation", SOURCE, threshold=0.0)

    def predict(images):
        best = [max((part["score"] or 0.0 for part in find(image)), default=0.0) for image in images]
        return [[1 - p, p] for p in best]
    """,
)
_PIXELS = _Wrapper(
    "each class's share of an image's pixels",
    """
    from transformers import AutoImageProcessor, AutoModelForSemanticSegmentation
    processor = AutoImageProcessor.from_pretrained(SOURCE, backend="pil")
    model = AutoModelForSemanticSegmentation.from_pretrained(SOURCE).requires_grad_(False)

    def predict(images):
        pixels = processor([image.convert("RGB") for image in images], return_tensors="pt")
        return model(**pixels).logits.softmax(1).mean((2, 3))
    """,
)
_MASKED_WORD = _Wrapper(
    "the probability of each class's word in a gap",
    """
    from transformers import AutoModelForMaskedLM, AutoTokenizer
    model = AutoModelForMaskedLM.from_pretrained(SOURCE).requires_grad_(False)
    tokenizer = AutoTokenizer.from_pretrained(SOURCE)
    words = [tokenizer.encode(word, add_special_tokens=False)[0] for word in (" bad", " good")]

    def predict(texts):
        prompts = [f"It was {tokenizer.mask_token}. {text}" for text in texts]
        tokens = tokenizer(prompts, padding=True, truncation=True, return_tensors="pt")
        gaps = (tokens["input_ids"] == tokenizer.mask_token_id).int().argmax(1)
        return model(**tokens).logits[range(len(texts)), gaps][:, words].softmax(1)
    """,
)
_SIMILAR_TEXT = _Wrapper(
    "how near a text is to a description of each class",
    """
    import torch
    from transformers import pipeline
    encode = pipeline("feature-extraction", SOURCE, truncation=True, return_tensors=True)

    def embed(texts):
        return torch.nn.functional.normalize(torch.cat([encode(text).mean(1) for text in texts]))

    classes = embed(["a bad review", "a good review"])

    def predict(texts):
        return (20 * embed(texts) @ classes.T).softmax(1)
    """,
)
_CAPTIONS = _Wrapper(
    "how well an image fits a caption for each class",
    """
    from transformers import AutoModel, AutoProcessor
    model = AutoModel.from_pretrained(SOURCE).requires_grad_(False)
    processor = AutoProcessor.from_pretrained(SOURCE)
    captions = ["a photo of a cat", "a photo of a dog"]

    def predict(images):
        inputs = processor(text=captions, images=images, padding="max_length", return_tensors="pt")
        return model(**inputs).logits_per_image.softmax(1)
    """,
)
_TRANSCRIPT = _Wrapper(
    "what a classifier of text says of each transcript",
    """
    from transformers import pipeline
    transcribe = pipeline("automatic-speech-recognition", SOURCE)
    classify = pipeline("text-classification", "YOUR-TEXT-CLASSIFIER", top_k=None)

    def predict(waves):  # an array of (recordings, samples), at the model's sampling rate
        answers = classify([transcribe(wave)["text"] for wave in waves])
        return [[one["score"] for one in sorted(answer, key=lambda one: one["label"])] for answer in answers]
    """,
)
_SOUNDS = _Wrapper(
    "its probabilities for recordings that are saved as arrays",
    """
    from transformers import AutoFeatureExtractor, AutoModelForAudioClassification
    extract = AutoFeatureExtractor.from_pretrained(SOURCE)
    model = AutoModelForAudioClassification.from_pretrained(SOURCE).requires_grad_(False)

    def predict(waves):  # an array of (recordings, samples), at the model's sampling rate
        inputs = extract(list(waves), sampling_rate=extract.sampling_rate, return_tensors="pt")
        return model(**inputs).logits.softmax(1)
    """,
)
_OWN_HEAD = _Wrapper("what a classifier that you have fitted to its vectors says")

# The first entry whose words are in the name of a task serves it.
_WRAPPERS = {
    TOKEN_CLASSIFICATION: _TAGS,
    ZERO_SHOT_DETECTION: _NAMED_OBJECTS,
    "zero shot": _Wrapper("the probability that an image shows what you ask for"),
    DETECTION: _BOXES,
    "semantic segmentation": _PIXELS,
    SEGMENTATION: _SEGMENTS,
    MASKED_WORDS: _MASKED_WORD,
    TEXT_EMBEDDING: _SIMILAR_TEXT,
    EMBEDDING: _OWN_HEAD,
    MATCHING: _CAPTIONS,
    SPEECH_RECOGNITION: _TRANSCRIPT,
    AUDIO_CLASSIFICATION: _SOUNDS,
    "regression": _Wrapper("the probabilities that the value lies below and above a limit"),
    "question answering": _Wrapper("the probability that a text holds an answer"),
}
_ANY_OTHER = _Wrapper("a probability for each answer to your question about a row")


def _wrapper_for(task: str) -> _Wrapper:
    return next((wrapper for words, wrapper in _WRAPPERS.items() if words in task), _ANY_OTHER)


def advice(task: str, source: str | None = None) -> str:
    """Return the wrapper for a model of this task, and how to use it.

    `source` is the arguments by which Transformers loads the model, as Python code. Without it, only the
    outline of the function is given.
    """
    wrapper = _wrapper_for(task)
    code = (
        dedent(wrapper.code).replace("SOURCE", source) if source and wrapper.code else dedent(wrapper.outline)
    )
    return (
        f"Wrap it in a function that gives, say, {wrapper.gives}. "
        f"Adapt this one, save it as wrapper.py, and pass --model wrapper.py::predict{wrapper.options}:\n"
        f"{indent(code, '    ')}"
    )


def refusal(model: object, task: str, source: str | None = None, other_way: str = "") -> InputError:
    """Return the error for a model that is made for another task. `other_way` is a sentence of advice."""
    if task == TEXT_GENERATION and source:
        return InputError(
            f"{model}: is made for {task}. To classify with it, pass --prompt, a file with {{text}} where a "
            "row's text goes, and the answers as --classes. See docs/language-models.md."
        )
    sentences = [f"{model}: is made for {task}, but distgini ranks by classes, boxes or entities."]
    if _wrapper_for(task).options:
        sentences = [f"{model}: is made for {task}, but distgini cannot read this kind of model's results."]
    if task == AUDIO_CLASSIFICATION:
        sentences = [f"{model}: is made for {task}, but distgini prepares only images, texts and tables."]
    if task in (TEXT_EMBEDDING, EMBEDDING, MASKED_WORDS):
        sentences.append("Beside a classifier, it can serve as --embedder.")
    if other_way:
        sentences.append(other_way)
    return InputError(" ".join([*sentences, advice(task, source)]))


def refusal_for_regions(model: object, task: str, made_for: str, source: str | None) -> InputError:
    """Return the error for a model that cannot be run for the `task` "detection" or "entities"."""
    wanted = DETECTION if task == "detection" else TOKEN_CLASSIFICATION
    if wanted in made_for:
        return refusal(model, made_for, source)
    return InputError(f"{model}: distgini cannot run this kind of model for {task}. {advice(wanted)}")
