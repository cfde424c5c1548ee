"""How well the device is fed, through the real back ends, and from an S3 server that answers late.

The model computes next to nothing. The device here is one core, so the arithmetic that a GPU would do in next
to no time counts against us too.
"""

import os
import sys
import threading
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
from timeit import repeat
from urllib.parse import urlsplit

import numpy as np
import torch
from subjects import WORK, conclude, jpeg_folder, show

from distgini.data.chunks import file_groups, files_chunk
from distgini.models import backends
from distgini.models.base import ModelSpec, Preprocessing, as_float_rows
from distgini.models.predictor import Predictor
from distgini.models.views import views
from distgini.storage.location import File, Location

SHAPE, DELAY = (3, 224, 224), 0.03
PREPROCESSING = Preprocessing(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


class FirstPixel(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = torch.nn.Conv2d(3, 4, 1)

    def forward(self, images):
        return self.convolution(images[:, :, :1, :1]).flatten(1)


def predictors():
    module, example = FirstPixel().eval(), (torch.rand(2, *SHAPE),)
    torch.jit.script(module).save(WORK / "first-pixel.pt")
    torch.onnx.export(
        module,
        example,
        WORK / "first-pixel.onnx",
        dynamo=False,
        input_names=["x"],
        dynamic_axes={"x": {0: "n"}},
    )
    for name in ("first-pixel.pt", "first-pixel.onnx"):
        spec = ModelSpec(backends.inspect(str(WORK / name), None, True), PREPROCESSING, row_shape=SHAPE)
        yield name, Predictor(backends.load(spec))


def on_the_host(images, with_views):
    """The peer: all of the arithmetic in NumPy on the device's thread, for a GPU's batch."""
    for rows in [images, *(views(as_float_rows(images), 2) if with_views else ())]:
        torch.from_numpy(np.array(PREPROCESSING(as_float_rows(rows), SHAPE), order="C"))


def device_thread_seconds():
    """Return the targets for 64 decoded images.

    Their batches are staged beforehand, as on a decoding thread.
    """
    images = np.random.default_rng(0).integers(0, 256, (64, 224, 224, 3), np.uint8).transpose(0, 3, 1, 2)
    lines, targets = [], []
    for (name, predictor), with_views in product(list(predictors()), (False, True)):
        columns = frozenset(["views"] * with_views)
        staged = [predictor.stage(batch) for batch in np.split(images, 64 // predictor.batch_size)]

        def ours(predictor=predictor, staged=staged, columns=columns):
            return [predictor.predict(batch, columns) for batch in staged]

        seconds, peer = (
            min(repeat(run, number=1, repeat=7)) for run in (ours, partial(on_the_host, images, with_views))
        )
        title = name + ", with views" * with_views
        lines.append((title, f"{1000 * seconds:.1f}", f"{1000 * peer:.0f}"))
        targets.append(
            (f"{title}: time over NumPy's on the host, at most 0.1", seconds / peer, seconds <= 0.1 * peer)
        )
    show(("64 images on the device's thread", "ms", "in NumPy"), lines)
    return targets


class SlowStore(BaseHTTPRequestHandler):
    """As much of S3 as reading an object takes."""

    protocol_version, wbufsize = "HTTP/1.1", -1

    def do_HEAD(self):
        time.sleep(DELAY)
        content = (WORK / urlsplit(self.path).path.lstrip("/")).read_bytes()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


def fetching_speed():
    """The peer, which fetches one image at a time, is timed on a twentieth of them."""
    os.environ.update(
        AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true"
    )
    ThreadingHTTPServer.request_queue_size = 128
    with ThreadingHTTPServer(("127.0.0.1", 0), SlowStore) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        folder = jpeg_folder(5000, 400)
        root = Location.parse(
            f"s3://{folder.name}?scheme=http&region=us-east-1&endpoint_override=127.0.0.1:{server.server_port}"
        )
        files = [File(root / path.name, path.stat().st_size, "") for path in sorted(folder.iterdir())]
        start_time = time.perf_counter()
        for file in files[::20]:
            file.read(file.size)
        serial, start_time = 20 * (time.perf_counter() - start_time), time.perf_counter()
        for group in file_groups(files, range(len(files)), 4096):
            assert all(isinstance(one, bytes) for one in files_chunk([files[row] for row in group]).read())
        ours = time.perf_counter() - start_time
        server.shutdown()
    print(f"5,000 images from S3: {serial:.0f} s one at a time, {ours:.1f} s by distgini.")
    return serial / ours


targets = device_thread_seconds()
if "device" not in sys.argv:
    speed = fetching_speed()
    targets.append(("fetching, at least 10 times as fast", speed, speed >= 10))
conclude(*targets)
