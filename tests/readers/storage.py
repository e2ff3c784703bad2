"""An S3-compatible server on loopback."""

import logging
import os
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

# With these, no client looks for a region or for keys anywhere else.
ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
}


class Bucket(NamedTuple):
    endpoint: str

    def uri(self, key):
        return f"s3://data/{key}?endpoint_override={self.endpoint}&scheme=http&region=us-east-1"

    def upload(self, folder, key):
        from pyarrow.fs import FileSystem

        system, top = FileSystem.from_uri(f"{self.uri('')}&allow_bucket_creation=true")
        system.create_dir(top)
        for file in filter(Path.is_file, Path(folder).rglob("*")):
            name = f"{top}/{key}/{file.relative_to(folder)}"
            with system.open_output_stream(name, compression=None) as stream:
                stream.write(file.read_bytes())
        return self.uri(key)


@contextmanager
def s3_bucket():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with mock.patch.dict(os.environ, ENVIRONMENT):
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            yield Bucket("{}:{}".format(*server.get_host_and_port()))
        finally:
            server.stop()
