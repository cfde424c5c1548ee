"""How well the device is fed: a stand-in for it behind JPEG files, and an S3 server that answers late."""

import os
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
from subjects import WORK, conclude, jpeg_folder

from distgini.data import images
from distgini.data.chunks import file_groups, files_chunk
from distgini.data.dataset import Dataset
from distgini.execution.resources import Request
from distgini.execution.runner import RayRunner
from distgini.inference.extraction import Extraction
from distgini.models.base import Model, ModelFile, ModelSpec
from distgini.storage.folder import Folder
from distgini.storage.location import File, Location

SHAPE, DELAY = (224, 224, 3), 0.03


class Sleeper(Model):
    name, input_shape = "the stand-in", SHAPE

    def __init__(self, seconds_a_row):
        self._seconds = seconds_a_row

    def forward(self, batch, columns):
        time.sleep(self._seconds * len(batch))
        return {"outputs": np.ones((len(batch), 2), np.float32)}

    def device(self):
        return "a stand-in"

    describe = is_out_of_memory = None


def use_sleeper(seconds_a_row):
    from distgini.models import backends

    backends.load = lambda spec: Sleeper(seconds_a_row)


def busy_share():
    """Of one actor with two decoding threads, from its first chunk's start to its last one's end."""
    chunks = [chunk for _, chunk in Dataset([str(jpeg_folder(5000, 400))]).chunks(4096)]
    contents, start_time = chunks[0].read(), time.perf_counter()
    for content in contents:
        images.fitted(images.decode_image(content), *SHAPE)
    seconds_a_row = (time.perf_counter() - start_time) / len(contents)
    folder = Folder(Location.parse(WORK / "feeding"), "prioritize")
    folder.location.delete_tree()
    spec = ModelSpec(ModelFile(folder.location, "stand-in", "", (), None, False, "stand-in"))
    with RayRunner(folder, [], None, Request(workers=1)) as runner:
        actors = runner.actors(1)
        list(actors.map(use_sleeper, [seconds_a_row]))
        job = Extraction(spec, frozenset(), folder.cache.location, decoders=2)
        list(actors.map(job, [files_chunk(chunks[0].data.files[:8])]))  # for the imports
        start_time = time.perf_counter()
        list(actors.map(job, chunks))
        seconds = time.perf_counter() - start_time
    print(f"Decoding takes {1000 * seconds_a_row:.2f} ms an image; 5,000 took {seconds:.1f} s.")
    return 5000 * seconds_a_row / seconds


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


speed, busy = fetching_speed(), busy_share()
conclude(
    ("the device is busy, at least 0.85", busy, busy >= 0.85),
    ("fetching, at least 10 times as fast", speed, speed >= 10),
)
