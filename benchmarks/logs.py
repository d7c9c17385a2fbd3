"""Whole runs on robots' logs, beside the least that they could take: the library's reading, and then the filter."""

import struct
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyulog
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

import clgdsl
from benchmarks.common import COMMAND, duration, peak_megabytes, publish, side_by_side

MODEL = """time timestamp in seconds
data speed = column("speed/vector.z"); data height = column("height/vector.z")
state { h ~ normal(0, sd = 9); v ~ normal(0, sd = 1) }
transition { h' = h + v * dt; v' ~ normal(v, var = dt) }
measure { speed ~ normal(v, sd = 1); height ~ normal(h, sd = 0.5) }"""
READ = "speed", "height"
TOPICS = *READ, "unread"


def messages(rows: int) -> list[tuple[int, str, float]]:
    """Microseconds, topic and value. One row in ten is a height, and as many messages again are of no use."""
    values = np.random.default_rng(0).normal(size=2 * rows).tolist()
    return [(1000 * (n + 1), TOPICS[2 if n % 2 else n % 20 == 0], value) for n, value in enumerate(values)]


def write_ulog(path: Path, rows: int) -> None:
    def message(kind: bytes, content: bytes) -> bytes:
        return struct.pack("<H", len(content)) + kind + content

    parts = [
        b"ULog\x01\x12\x35\x01" + bytes(8),
        message(b"B", bytes(40)),
        message(b"F", b"xyz:float x;float y;float z;"),
    ]
    parts += [message(b"F", f"{topic}:uint64_t timestamp;xyz vector;".encode()) for topic in TOPICS]
    parts += [message(b"A", struct.pack("<BH", 0, n) + topic.encode()) for n, topic in enumerate(TOPICS)]
    parts += [message(b"D", struct.pack("<HQ3f", TOPICS.index(own), us, 0, 0, z)) for us, own, z in messages(rows)]
    path.write_bytes(b"".join(parts))


def write_bag(path: Path, rows: int) -> None:
    is_old, kind = path.suffix == ".bag", "geometry_msgs/msg/Vector3Stamped"
    store = get_typestore(Stores.ROS1_NOETIC if is_old else Stores.ROS2_HUMBLE)
    types, serialize = store.types, store.serialize_ros1 if is_old else store.serialize_cdr
    plugin = None if is_old else rosbag2.StoragePlugin[path.name.upper()]
    with rosbag1.Writer(path) if is_old else rosbag2.Writer(path, version=8, storage_plugin=plugin) as bag:
        connections = {topic: bag.add_connection(f"/{topic}", kind, typestore=store) for topic in TOPICS}
        for us, topic, z in messages(rows):
            stamp = types["builtin_interfaces/msg/Time"](*divmod(1000 * us, 10**9))
            header = types["std_msgs/msg/Header"](*[0] * is_old, stamp, "base")
            message = types[kind](header, types["geometry_msgs/msg/Vector3"](0, 0, z))
            bag.write(connections[topic], 1000 * us, serialize(message, kind))


def read_ulog(path: Path) -> None:
    pyulog.ULog(str(path), READ)


def read_bag(path: Path) -> None:
    with AnyReader([path]) as bag:
        for connection, _, raw in bag.messages([own for own in bag.connections if own.topic[1:] in READ]):
            bag.deserialize(raw, connection.msgtype)


def runs(rows: int = 200_000) -> None:
    model, table = clgdsl.compile(MODEL), []
    us, topics, values = map(np.array, zip(*(own for own in messages(rows) if own[1] in READ), strict=True))
    ready = {"timestamp": us / 1e6} | {f"{own}/vector.z": np.where(topics == own, values, np.nan) for own in READ}
    for title, name, write, read in (
        ("ULog", "flight.ulg", write_ulog, read_ulog),
        ("ROS 1 bag", "drive.bag", write_bag, read_bag),
        ("ROS 2 bag, SQLite", "sqlite3", write_bag, read_bag),
        ("ROS 2 bag, MCAP", "mcap", write_bag, read_bag),
    ):
        with tempfile.TemporaryDirectory() as short, tempfile.TemporaryDirectory() as long:
            write(path := Path(short, name), rows)
            write(longer := Path(long, name), 5 * rows)
            works = partial(model.infer, path), partial(read, path), partial(model.infer, ready)
            whole, reading, filtering = side_by_side(*works, rounds=3)
            (source := Path(short, "climb.clg")).write_text(MODEL)
            command = *COMMAND, "infer", source, "-o", Path(short, "estimates.parquet")
            # The first run compiles.
            peaks = [peak_megabytes(*command, own)[0] for own in (path, path, longer)][1:]
        times = map(duration, (whole, reading, filtering))
        table.append(
            [title, *times, f"**{(reading + filtering) / whole:.2f}×**", "{:.0f} and {:.0f} MB".format(*peaks)]
        )
    publish("logs", ["Log", "A whole run", "The library's reading", "The filter", "Faster by", "Peak memory"], table)


PARTS = [runs]
