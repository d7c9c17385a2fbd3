"""Writes the ROS 2 bag `drive`: a simulated rover's odometry, its fixes and its true path. It needs clgdsl[robots]."""

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

STEP, START = 0.1, 1_750_000_000
# The receiver stamps each fix when it has worked it out.
DELAY = 0.3
store, random = get_typestore(Stores.ROS2_HUMBLE), np.random.default_rng(0)


def made(kind, *parts):
    return store.types[kind.replace("/", "/msg/")](*parts)


def stamped(seconds, kind, *values):
    nanoseconds = START * 10**9 + round(seconds * 1e9)
    header = made("std_msgs/Header", made("builtin_interfaces/Time", *divmod(nanoseconds, 10**9)), "rover")
    return nanoseconds, made(f"geometry_msgs/{kind}Stamped", header, made(f"geometry_msgs/{kind}", *values))


# Positions and heading, and then their rates, which wander.
pose, rates, messages = np.zeros(3), np.array([3, 0, 0.1]), []
for tick in range(600):
    t, (cos, sin) = tick * STEP, (np.cos(pose[2]), np.sin(pose[2]))
    pushes = random.normal(size=(2, 3)) * [0.5, 0.5, 0.05] * STEP**0.5
    change = STEP * (rates + pushes[0] / 2 + pushes[1] / 12**0.5)
    pose, rates = pose + change, rates + pushes[0]
    position, seen = pose[:2], np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ change
    # Ahead, to the left, and the turn, since the last message.
    messages.append(("/odometry", *stamped(t, "Vector3", *random.normal(seen, [0.01, 0.01, 0.002]))))
    messages.append(("/truth", *stamped(t, "Point", *position, 0.0)))
    if tick % 10 == 0:
        messages.append(("/gnss", *stamped(t + DELAY, "Point", *random.normal(position, 0.3), 0.0)))

with Writer("drive", version=8, storage_plugin=StoragePlugin.MCAP) as bag:
    kinds = {topic: message.__msgtype__ for topic, _, message in messages}
    connections = {topic: bag.add_connection(topic, kind, typestore=store) for topic, kind in kinds.items()}
    for topic, nanoseconds, message in sorted(messages, key=lambda own: own[1]):
        bag.write(connections[topic], nanoseconds, store.serialize_cdr(message, kinds[topic]))
