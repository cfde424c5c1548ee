"""What `--help` says around the options: each command's purpose and example, and the panels of options."""

COMMANDS = {
    "prioritize": "Rank a pool: which rows to label first.",
    "label": "Label a run's queue in the browser, while it learns from your labels.",
    "nightly": "Rank a changing pool again, inferring only what is new.",
    "inspect": "Show how the files of a run would be read, without running it.",
    "check": "Test a run's accuracy, its model beside a baseline, and drift, as a gate for CI.",
    "export": "Write a run's labelled rows as a table or for a trainer, or its queue to label elsewhere.",
    "doctor": "Check a machine or a cluster: versions, GPUs and paths.",
    "attack": "Make adversarial rows that fool a model.",
    "retrain": "Measure what training on a ranking's first rows gains.",
    "train": "Train one of the paper's models.",
    "reproduce": "Produce the paper's tables and curves for one subject.",
    "methods": "List the methods and what each needs.",
    "layers": "List a model's layers, and which of them count as neurons.",
    "demo": "Train a small model on MNIST and find its mistakes.",
}

EXAMPLES = {
    "prioritize": "--model model.keras --inputs pool/ --out run",
    "label": "--run run",
    "nightly": "--model model.keras --inputs pool/ --out nights",
    "inspect": "--probabilities outputs.csv --truth truth.csv",
    "check": "--run nights --min-accuracy 0.9 --not-worse 1 --no-drift",
    "export": "--run run --format csv --mistakes --out mistakes.csv",
    "doctor": "--inputs /data/pool --out /data/nights",
    "attack": "--model model.keras --inputs test.npz --out attacked",
    "retrain": "--model m.keras --train train.npz --inputs pool/ --labels run/labels --out better",
    "train": "--dataset mnist --architecture lenet5 --out model.keras",
    "reproduce": "--dataset mnist --architecture lenet5 --out paper",
    "methods": "",
    "layers": "--model model.keras",
    "demo": "--out demo",
}

# Panels, and the options in each, stand with the commonest first.
_PANELS = {
    "Start here": "run dataset architecture model inputs probabilities out method budget margin config",
    "Labelling page": "port browser blind",
    "Export": "format mistakes draws document_root",
    "Tests": "min_accuracy min_precision min_recall not_worse max_regressions no_drift baseline junit",
    "Nights": "keep prometheus reference accept_drift accept_model",
    "Attacks": "attack epsilon steps bounds",
    "Training": "epochs learning_rate optimizer train_batch_size best_epoch train_on_sample clean",
    "Downloading": "data mirror",
    "Comparing methods": "prefix seeds rounds selection split protocol retrain_method retrain_epochs",
    "Labels and classes": "labels classes truth metadata task threshold hypothesis_template",
    "Object detection": "iou box_format first_class",
    "Named entities": "types offsets",
    "Language models": "prompt base_url concurrency check_answers",
    "Estimating the accuracy": "random_share window trained_on",
    "Finding more mistakes": "second_opinion train train_labels embedder embeddings train_embeddings",
    "Reading files": (
        "id_column label_column text_column predictions output_columns prediction_column outputs trust"
    ),
    "Loading and feeding the model": "scale mean std resize input_shape model_code model_output batch_size",
    "Tuning the methods": "thin thin_distance seed approximate layer features cam_memory",
    "Running the model faster": "screen engine precision",
    "Workers and Ray": "workers gpus_per_worker cpus_per_worker address wait shard_rows",
}
PANEL_OF_OPTION = {name: title for title, names in _PANELS.items() for name in names.split()}
