"""Robots' logs of every kind, beside frames of what was written into them."""

import re
import shutil
import sqlite3
import struct
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import clgdsl
from clgdsl.tables.robots import bag
from clgdsl.tables.robots.chunks import ChunkedBag
from support import assert_same, compiled, run

EPOCH = 1_700_000_000_123_456_789
CLIMB = """time timestamp in seconds
state { h ~ normal(0, sd = 9); v ~ normal(0, sd = 1) }
transition { h' = h + v * dt; v' ~ normal(v, var = dt) }
measure { speed ~ normal(v, sd = 1); height ~ normal(h, sd = 0.5) }"""
IN_BAGS = {"speed": "/imu/speed/vector.z", "height": "/baro/levels[1]"}
IN_ULOGS = {"speed": "motion/v[2]", "height": "baro_1/height"}
KINDS = ["a.bag", "bz2.bag", "lz4.bag", "sqlite", "sqlite file", "sqlite message", "mcap", "mcap storage"]
RANDOM = np.random.default_rng(0)
# Microseconds, and values that a float holds exactly.
SPEEDS = pd.DataFrame({"us": 10_000 * np.arange(600), "speed": RANDOM.integers(-99, 99, 600) / 64})
HEIGHTS = pd.DataFrame({"us": 5000 + 97_000 * np.arange(60), "height": RANDOM.integers(-99, 99, 60) / 64})


def expected(speeds=SPEEDS, heights=HEIGHTS):
    result = compiled(CLIMB).infer([own.assign(timestamp=own.us / 1e6) for own in (speeds, heights)])
    return result.mean, result.sd, result.loglik


def write_bag(folder, kind, speeds=SPEEDS, is_stamped=True):
    """The speeds are recorded 30 ms after their stamps. The heights have no header, and a type of their own."""
    path, is_old = folder / kind.split()[0], kind.endswith(".bag")
    store = get_typestore(Stores.ROS1_NOETIC if is_old else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("float32[] levels\nstring name\nbool fresh", "own/msg/Baro"))

    def made(name, *parts):
        return store.types[name.replace("/", "/msg/")](*parts)

    messages = [(EPOCH + 1, "/chatter", made("std_msgs/String", "x"))]
    for row, (us, speed) in enumerate(speeds.itertuples(index=False)):
        stamp = made("builtin_interfaces/Time", *divmod((EPOCH + 1000 * us) * is_stamped, 10**9))
        header, vector = (
            made("std_msgs/Header", *[0] * is_old, stamp, "base"),
            made("geometry_msgs/Vector3", 0, 0, speed),
        )
        recorded = EPOCH + 10**7 * (row + 3 * is_stamped)
        messages.append((recorded, "/imu/speed", made("geometry_msgs/Vector3Stamped", header, vector)))
    for us, height in HEIGHTS.itertuples(index=False):
        messages.append((EPOCH + 1000 * us, "/baro", made("own/Baro", np.float32([0, height]), "roof", True)))
    if is_old:
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 4000
        if kind != "a.bag":
            writer.set_compression(writer.CompressionFormat[kind[:3].upper()])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if "mcap" in kind else "SQLITE3"]
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if " " in kind:
            writer.set_compression(rosbag2.CompressionMode[kind.split()[1].upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        types = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {topic: writer.add_connection(topic, own, typestore=store) for topic, own in types.items()}
        for recorded, topic, message in sorted(messages, key=lambda own: own[0]):
            raw = (store.serialize_ros1 if is_old else store.serialize_cdr)(message, types[topic])
            writer.write(connections[topic], recorded, raw)
    return path


def write_ulog(path):
    def message(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    start = b"ULog\x01\x12\x35\x01" + bytes(8) + message("B", bytes(40))
    start += message("F", b"motion:uint64_t timestamp;uint64_t timestamp_sample;float[3] v;")
    start += message("F", b"baro:uint64_t timestamp;float height;")
    for number, (instance, name) in enumerate([(0, b"motion"), (0, b"baro"), (1, b"baro")]):
        start += message("A", struct.pack("<BH", instance, number) + name)
    rows = [(us, struct.pack("<HQQ3f", 0, 10**6 + us, 10**6 + us - 700, 0, 0, x)) for us, x in SPEEDS.itertuples(False)]
    rows += [(us, struct.pack("<HQf", k, 10**6 + us, x * k - x)) for us, x in HEIGHTS.itertuples(False) for k in (1, 2)]
    path.write_bytes(start + b"".join(message("D", own) for _, own in sorted(rows)))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_bag_gives_what_was_written(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(bag, "BLOCK_MESSAGES", 7)
    path = write_bag(tmp_path, kind)
    for data in [path, *path.glob("*.mcap"), *(path.glob("*.db3") if kind == "sqlite" else [])]:
        result = compiled(CLIMB).infer(data, columns=IN_BAGS)
        assert_same(result, *expected())
        assert not result.warnings and result.to_frame().timestamp[0].value == EPOCH


@pytest.mark.parametrize("disorder", [0, 5, 2000])
def test_a_ros_1_bag_comes_in_the_order_of_its_times_with_little_of_its_index_held(disorder, tmp_path):
    times = 10**9 + np.argsort(np.arange(2000) + disorder * np.random.default_rng(0).random(2000))
    writer = rosbag1.Writer(path := tmp_path / "a.bag")
    writer.chunk_threshold = 4000
    with writer:
        store = get_typestore(Stores.ROS1_NOETIC)
        topics = [writer.add_connection(name, "std_msgs/msg/Int64", typestore=store) for name in ("/even", "/odd")]
        for time in times.tolist():
            writer.write(topics[time % 2], time, struct.pack("<q", time))
    with ChunkedBag(path) as reader:
        assert [own.msgcount for own in reader.connections] == [1000, 1000]
        found = [(time, raw, len(reader.indexes[1])) for _, time, raw in reader.messages(reader.connections[1:])]
    assert [own[:2] for own in found] == [(time, struct.pack("<q", time)) for time in sorted(times)[1::2]]
    assert disorder or max(own[2] for own in found) < 50


def test_empty_headers_leave_the_times_of_recording(tmp_path):
    assert_same(compiled(CLIMB).infer(write_bag(tmp_path, "mcap", is_stamped=False), columns=IN_BAGS), *expected())


def test_labels_flags_and_lists_that_are_too_short(tmp_path):
    model = compiled("""time stamp in milliseconds
        data y = column("/baro/levels[1]"); data z = column("baro/levels[5]")
        state { x ~ diffuse }
        transition { x' = x }
        measure { [y, z] ~ normal(x, sd = 1) when column("name") == "roof" and column("fresh") }""")
    result = model.infer(write_bag(tmp_path, "sqlite"))
    assert result.mean[-1, 0] == pytest.approx(HEIGHTS.height.mean()) and result.summary["missing"] == 60


def test_a_ulog_has_its_instances_and_its_microseconds(tmp_path):
    model, path = compiled(CLIMB), write_ulog(tmp_path / "flight.ulg")
    assert_same(result := model.infer(path, columns=IN_ULOGS), *expected())
    assert not result.warnings
    sampled = model.infer(path, columns=IN_ULOGS | {"timestamp": {"timestamp_sample"}})
    assert_same(sampled, *expected(SPEEDS.assign(us=SPEEDS.us - 700)))
    heights = HEIGHTS.assign(timestamp=1 + HEIGHTS.us / 1e6)
    assert_same(model.infer([path, heights], columns={"speed": "motion/v[2]"}), *expected())


@pytest.mark.parametrize("kind", ["ulog", "a.bag", "lz4.bag", "mcap"])
def test_a_log_that_was_cut_off_gives_its_rows_so_far(kind, tmp_path):
    path = write_ulog(tmp_path / "flight.ulg") if kind == "ulog" else write_bag(tmp_path, kind)
    file = next(path.glob("*.mcap")) if path.is_dir() else path
    content, counts = file.read_bytes(), []
    for size in np.linspace(0.5, 0.7, 4) * len(content):
        # In a ULog this is just after a message's header, and never between two messages.
        file.write_bytes(content[: content.find(b"\x1e\0D", int(size)) + 4 if kind == "ulog" else int(size)])
        result = compiled(CLIMB).infer(path, columns=IN_ULOGS if kind == "ulog" else IN_BAGS)
        assert "was cut off" in result.warnings[0]
        # The last few rows may lack one that was recorded later.
        np.testing.assert_allclose(result.mean[:-5], expected()[0][: len(result.mean) - 5], atol=1e-8)
        counts.append(len(result.mean))
    assert counts == sorted(counts) and 200 < counts[0] < counts[-1] < 660


def test_a_database_that_is_cut_anywhere_gives_only_what_was_written(tmp_path):
    file, counts = next(write_bag(tmp_path, "sqlite").glob("*.db3")), []
    content = file.read_bytes()
    for size in np.linspace(0.55, 0.99, 23) * len(content):
        file.write_bytes(content[: int(size)])
        log = bag.Bag(file.parent)
        (block,) = log.blocks({"/imu/speed": ["vector.z"]})
        counts.append(len(speeds := block["/imu/speed"]["vector.z"]))
        assert speeds.to_pylist() == list(SPEEDS.speed[: len(speeds)]) and "was cut off" in str(log.findings[0])
        assert file.read_bytes() == content[: int(size)]
    assert counts == sorted(counts) and 0 < counts[0] < 300 and counts[-1] > 500


@pytest.mark.parametrize("part", ["", "killed.db3"])
def test_the_rows_in_a_write_ahead_log_are_read(part, tmp_path):
    file, folder = next(write_bag(tmp_path, "sqlite").glob("*.db3")), tmp_path / "killed"
    folder.mkdir()
    with closing(sqlite3.connect(file)) as database:
        database.executescript("""CREATE TEMP TABLE later AS SELECT * FROM messages WHERE id > 300;
            DELETE FROM messages WHERE id > 300;
            PRAGMA journal_mode = WAL;
            INSERT INTO messages SELECT * FROM later""")
        for ending in "", "-wal":
            shutil.copy(f"{file}{ending}", folder / f"killed.db3{ending}")
    assert_same(result := compiled(CLIMB).infer(folder / part, columns=IN_BAGS), *expected())
    assert "was cut off" in result.warnings[0] and len(list(folder.iterdir())) == 2


def test_a_bag_may_be_named_by_its_metadata(tmp_path):
    assert_same(compiled(CLIMB).infer(write_bag(tmp_path, "mcap") / "metadata.yaml", columns=IN_BAGS), *expected())


@pytest.mark.parametrize("kind", ["sqlite", "mcap"])
def test_a_folder_with_no_metadata_is_read_and_warned_of(kind, tmp_path):
    (write_bag(tmp_path, kind) / "metadata.yaml").unlink()
    assert_same(result := compiled(CLIMB).infer(tmp_path / kind, columns=IN_BAGS), *expected())
    assert "was cut off" in result.warnings[0]


@pytest.mark.parametrize("kind", ["ulog", "a.bag", "sqlite", "mcap"])
def test_a_ruined_log_is_an_error_that_names_it(kind, tmp_path):
    path = write_ulog(tmp_path / "flight.ulg") if kind == "ulog" else write_bag(tmp_path, kind)
    file = next(own for own in path.iterdir() if own.suffix != ".yaml") if path.is_dir() else path
    content = file.read_bytes()
    for ruined in content[:16], content[:60], content[:20] + np.random.default_rng(1).bytes(len(content)):
        file.write_bytes(ruined)
        with pytest.raises(clgdsl.DataError, match=re.escape(path.name)):
            compiled(CLIMB).infer(path, columns=IN_ULOGS if kind == "ulog" else IN_BAGS)


def test_stamps_out_of_order_need_late(tmp_path):
    path = write_bag(tmp_path, "mcap", SPEEDS.iloc[[1, 0, *range(2, 600)]])
    with pytest.raises(clgdsl.DataError, match=r"(?s)/imu/speed, message 2: time runs backwards.*late="):
        compiled(CLIMB).infer(path, columns=IN_BAGS)
    assert_same(compiled(CLIMB).infer(path, columns=IN_BAGS, late=0.02), *expected())


def test_what_is_missing_or_ambiguous_is_named(tmp_path, monkeypatch):
    model, log, path = compiled(CLIMB), write_ulog(tmp_path / "flight.ulg"), write_bag(tmp_path, "a.bag")
    for data, columns, words in (
        (path, IN_BAGS | {"speed": "/imu/sped/vector.z"}, "nearest names are '/imu/speed/vector.z'"),
        (log, IN_ULOGS | {"height": "baro/hight"}, "nearest names are 'baro/height'"),
        (log, {"speed": "v[2]"}, "the topics 'baro' and 'baro_1' each have 'height'"),
        ([log, path], IN_BAGS, "reads none of its topics"),
        (path, {}, "there is no column 'speed' or 'height'"),
    ):
        with pytest.raises(clgdsl.DataError, match=words):
            model.infer(data, columns=columns)
    monkeypatch.delitem(sys.modules, "clgdsl.tables.robots.ulog")
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(clgdsl.DataError, match=r"clgdsl\[robots\]"):
        model.infer(log)


@pytest.mark.parametrize("form", ["seconds", "epoch", "dates", "topic"])
def test_a_shift_moves_one_table(form, tmp_path):
    """The first height then falls on the time of a speed, and shares its row."""
    options = {"shift": {"heights": 0.015}}
    if form == "topic":
        data, options = write_bag(tmp_path, "mcap"), {"shift": {"/baro": 0.015}, "columns": IN_BAGS}
    else:
        data = [tmp_path / "speeds.csv", tmp_path / "heights.csv"]
        for path, own in zip(data, (SPEEDS, HEIGHTS), strict=True):
            numbers = [f"{1_700_000_000 * (form == 'epoch') + us // 10**6}.{us % 10**6:06}" for us in own.us]
            own.assign(timestamp=pd.to_datetime(own.us + 10**15, unit="us") if form == "dates" else numbers).to_csv(
                path
            )
    result = compiled(CLIMB).infer(data, **options)
    assert_same(result, *expected(heights=HEIGHTS.assign(us=HEIGHTS.us + 15_000)), tolerance=1e-7)
    assert result.to_frame().timestamp.is_monotonic_increasing
    with pytest.raises(clgdsl.OptionError, match="no table that is read"):
        compiled(CLIMB).infer(data, **options | {"shift": {"gnss": 1}})


def test_the_columns_of_any_data_are_listed(tmp_path):
    frame = pd.DataFrame({"day": ["2024-01-01", "2024-01-02"], "y (m)": [1.5, None], "who": ["a", "b"], "none": None})
    frame.to_csv(tmp_path / "a.csv", sep=";", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for name in "a.csv", "a.xlsx":
        listed = " ".join(run("columns", tmp_path / name).stdout.split())
        assert listed == "title type rows day time 2 y (m) number 2 who text 2 none empty 2"
    listed = " ".join(run("columns", write_bag(tmp_path, "a.bag")).stdout.split())
    assert "/baro/levels[] float32 60" in listed and "/imu/speed/timestamp time 600" in listed
