"""What a careful user would run in place of distgini: `peers.py NAME MODEL INPUTS OUT` saves an order."""

import os
import sys
from pathlib import Path

os.environ.update(TF_ENABLE_ONEDNN_OPTS="1", TF_CPP_MIN_LOG_LEVEL="3")

import numpy as np

BATCH = 256


def compiled(path, threads=None):
    import keras
    import tensorflow as tf

    if threads:
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        tf.config.threading.set_inter_op_parallelism_threads(threads)
    model = keras.saving.load_model(path, compile=False)
    signature = [tf.TensorSpec((None, 32, 32, 3), tf.uint8)]
    return tf.function(lambda batch: model(tf.cast(batch, tf.float32) / 255), input_signature=signature)


def gini(p):
    return 1 - np.square(p, dtype=np.float64).sum(axis=1)


def script(model, folder, out):
    """Memory-mapped, in batches through one compiled call, on all cores."""
    forward, scores = compiled(model), []
    for file in sorted(Path(folder).glob("*.npy")):
        rows = np.load(file, mmap_mode="r")
        scores += [
            gini(forward(rows[start : start + 2 * BATCH]).numpy()) for start in range(0, len(rows), 2 * BATCH)
        ]
    np.save(out, np.argsort(-np.concatenate(scores)))


def ray_data(model, folder, out):
    """Two single-threaded actors, and spare logical CPUs for reading, without which it stalls."""
    from distgini.execution import cluster

    class Scorer:
        def __init__(self):
            self.forward = compiled(model, threads=1)

        def __call__(self, batch):
            return {"score": gini(self.forward(batch.get("data", batch.get("image"))).numpy())}

    with cluster.connected("local", 4):  # which keeps it on loopback, and starts sooner than ray.init does
        import ray

        ray.data.DataContext.get_current().enable_progress_bars = False
        if files := sorted(map(str, Path(folder).glob("*.npy"))):
            rows = ray.data.read_numpy(files)
        else:
            rows = ray.data.read_images(folder, size=(32, 32), mode="RGB")
        scored = rows.map_batches(
            Scorer, batch_size=BATCH, compute=ray.data.ActorPoolStrategy(size=2), num_cpus=1
        )
        scores = np.concatenate([batch["score"] for batch in scored.iter_batches(batch_size=None)])
    np.save(out, np.argsort(-scores))


def saved(_model, file, out):
    """Load, score and argsort, then write the same Parquet file."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    p = np.load(file)
    score = gini(p)
    order = np.argsort(-score)
    ids = pc.binary_join_element_wise(Path(file).name, pa.array(order).cast(pa.string()), "#")
    columns = {"rank": np.arange(1, len(p) + 1), "id": ids, "row": order, "score": score[order]}
    columns |= {"predicted": p.argmax(axis=1)[order], "confidence": p.max(axis=1)[order].astype(float)}
    pq.write_table(pa.table(columns), out, use_dictionary=["predicted"])


if __name__ == "__main__":
    {one.__name__: one for one in (script, ray_data, saved)}[sys.argv[1]](*sys.argv[2:])
