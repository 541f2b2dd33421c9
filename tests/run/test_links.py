"""Joining, on the loopback address."""

import io
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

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


def join(npg, address, *flags, process=0):
    flags += ("--num-processes", 2, "--process-id", process, "--join-timeout", 0)
    return npg("sweep", write_small(), "--coordinator", address, *flags)


@pytest.mark.parametrize(("process", "message"), [(0, "only 1 of 2 processes"), (1, "cannot join")])
def test_a_join_that_times_out_says_so(npg, cluster, process, message):
    status, _, errors = join(npg, f"127.0.0.1:{cluster.port}", process=process)
    assert (status, message in errors, "Warning" in errors) == (1, True, False)


def test_a_name_that_means_loopback_is_warned_of_unless_an_address_is_given(
    npg, cluster, monkeypatch
):
    resolve, asked = socket.getaddrinfo, []

    def as_on_debian(host, *rest, **more):
        asked.append(host)
        return resolve("127.0.0.1", *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", as_on_debian)
    assert "node1 means 127.0.0.1 here" in join(npg, f"node1:{cluster.port}")[2]
    assert "Warning" not in join(npg, f"node1:{cluster.port}", "--bind-address", "127.0.0.1")[2]
    assert asked == ["node1", "127.0.0.1"]


@pytest.mark.parametrize("bound", ["0.0.0.0", "::", "192.0.2.1", "::1"])
def test_a_port_beyond_loopback_is_warned_of(npg, monkeypatch, bound):
    server = mock.MagicMock(getsockname=lambda: (bound, 1), **{"accept.side_effect": TimeoutError})
    monkeypatch.setattr(hosts, "listen", lambda cluster: nullcontext(server))  # Nothing is bound.
    errors = join(npg, "127.0.0.1:1", "--bind-address", bound)[2]
    assert (f"Port 1 of {bound} has no authentication" in errors) == (bound != "::1")


@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="Only Linux has this limit.")
def test_a_send_that_is_never_taken_ends_at_the_time_limit(cluster, monkeypatch):
    limits = hosts._TIME_LIMITS
    silent = limits["TCP_KEEPIDLE"] + limits["TCP_KEEPINTVL"] * limits["TCP_KEEPCNT"]
    assert max(silent, limits["TCP_USER_TIMEOUT"] / 1000) < 180  # As the manual says.
    monkeypatch.setitem(limits, "TCP_USER_TIMEOUT", 500)
    with hosts.listen(cluster) as server, ThreadPoolExecutor() as pool:
        sender, (deaf,) = hosts.connect(cluster), hosts.accept(cluster, server)
        sending = pool.submit(sender.send, "progress", None, {"states": np.zeros(10**7)})
        try:
            assert isinstance(sending.exception(timeout=30), RunError)
        finally:
            deaf.close()
            sender.close()


def test_a_pickle_from_a_stranger_is_not_run(cluster, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    content = io.BytesIO()
    np.savez(content, np.array([Trap()], object))
    with hosts.listen(cluster) as server, socket.create_connection(cluster[:2]) as stranger:
        stranger.sendall(hosts._GREETING + hosts._LENGTH.pack(content.tell()) + content.getvalue())
        (link,) = hosts.accept(cluster, server)
        with pytest.raises(RunError, match="another process sent a message that cannot be read"):
            link.receive()
        link.close()
    assert not (tmp_path / "ran").exists()
