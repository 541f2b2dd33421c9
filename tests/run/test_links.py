"""Joining, on the loopback address."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from npg_jax.errors import InputError, RunError
from npg_jax.run import hosts
from tests.helpers import write_small


@pytest.fixture
def cluster():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return hosts.Cluster("127.0.0.1", probe.getsockname()[1], 2, 0, None, join_timeout=5)


def test_a_stranger_is_dropped_and_arrays_arrive_whole(cluster):
    with hosts.listen(cluster) as server, ThreadPoolExecutor() as pool:
        assert server.getsockname()[0] == "127.0.0.1"
        accepted = pool.submit(hosts.accept, cluster, server)
        with socket.create_connection(cluster[:2]) as stranger:
            stranger.sendall(b"GET / HTTP/1.1\r\n\r\n")
        other, (first,) = hosts.connect(cluster), accepted.result()
    other.send("tally", [1, "é"], {"mean": np.array([1 / 3])})
    kind, value, arrays = first.receive()
    assert (kind, value, arrays["mean"].item()) == ("tally", [1, "é"], 1 / 3)
    other.close(InputError("the cause"))
    with pytest.raises(InputError, match="the cause"):
        first.receive()
    with pytest.raises(RunError, match="another process has stopped"):
        first.receive()
    first.close()


@pytest.mark.parametrize(("process", "message"), [(0, "only 1 of 2 processes"), (1, "cannot join")])
def test_a_join_that_times_out_says_so(npg, cluster, process, message):
    flags = ["--coordinator", f"127.0.0.1:{cluster.port}", "--num-processes", 2]
    status, _, errors = npg(
        "sweep", write_small(), *flags, "--process-id", process, "--join-timeout", 0
    )
    assert (status, message in errors) == (1, True)


def test_a_name_that_means_loopback_is_warned_of_unless_an_address_is_given(
    npg, cluster, monkeypatch
):
    resolve, asked = socket.getaddrinfo, []

    def as_on_debian(host, *rest, **more):
        asked.append(host)
        return resolve("127.0.0.1", *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", as_on_debian)
    command = [
        "sweep",
        write_small(),
        "--coordinator",
        f"node1:{cluster.port}",
        "--join-timeout",
        0,
    ]
    command += ["--num-processes", 2, "--process-id", 0]
    assert "node1 means 127.0.0.1 here" in npg(*command)[2]
    assert "Warning" not in npg(*command, "--bind-address", "127.0.0.1")[2]
    assert asked == ["node1", "127.0.0.1"]
