"""Read back what the W&B client recorded in an offline run."""

import json
import struct
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

# The file is a LevelDB log: blocks of chunks, each after a checksum, a length and a type.
BLOCK, HEADER, ENDS_A_RECORD = 32768, 7, (1, 4)


def records(content):
    at, parts = HEADER, b""
    while at + HEADER <= len(content):
        if -at % BLOCK < HEADER:
            at += -at % BLOCK
        _, length, kind = struct.unpack_from("<IHB", content, at)
        parts += content[at + HEADER : at + HEADER + length]
        at += HEADER + length
        if kind in ENDS_A_RECORD:
            yield Record.FromString(parts)
            parts = b""


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def read_run(folder):
    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    run = SimpleNamespace(files=file.parent / "files", history=[], config={}, artifacts=[])
    for record in records(file.read_bytes()):
        kind = record.WhichOneof("record_type")
        if kind == "history":
            run.history.append(values(record.history.item))
        elif kind == "config":
            run.config |= values(record.config.update)
        elif kind == "artifact":
            run.artifacts.append(record.artifact)
        elif kind == "run":
            run.project = record.run.project
    run.last = {key: value for row in run.history for key, value in row.items()}
    return run
