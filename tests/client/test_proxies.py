"""The client under the environment's proxy variables. Every connection that these tests make is to loopback."""

import os
import socket
import threading

import httpx
import pytest

from reweigh import Client, Unreachable
from reweigh.proxies import proxy_for

PROXY = "socks5://127.0.0.1:1"


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("url", "rules", "direct"),
    [
        ("http://[fd00::7]:8000", "fd00::/8", True),
        ("http://[fe00::7]:8000", "fd00::/8", False),
        ("http://[fd00::7]", "[fd00::7]", True),
        ("http://10.1.2.3", "fd00::/8, 10.0.0.0/8", True),
        ("http://11.1.2.3", "10.0.0.0/8,1.2.3", False),
        ("http://a.lab.test", "fd00::/8,.LAB.test", True),
        ("http://a.lab.test", "*.lab.test", True),
        ("http://biolab.test", "lab.test", False),
        ("https://lab.test", "lab.test:443", True),
        ("http://lab.test:8000", "lab.test:80,https://lab.test,[,:::", False),
        ("http://lab.test", "*", True),
        ("https://127.0.0.2", "", True),
    ],
)
def test_exceptions_to_the_proxy(monkeypatch, url, rules, direct):
    monkeypatch.setenv("ALL_PROXY", PROXY)
    monkeypatch.setenv("NO_PROXY", rules)
    assert proxy_for(httpx.URL(url)) == (None if direct else PROXY)


@pytest.fixture
def socks(monkeypatch):
    """Starts a SOCKS proxy that answers for the service itself. It gives the addresses that were asked for."""

    def start(greeting=b"\x05\x00"):
        def serve():
            while True:
                try:
                    connection, _ = listener.accept()
                except OSError:
                    return
                with connection:
                    connection.recv(100)
                    connection.sendall(greeting)
                    if request := connection.recv(100):
                        asked.append(request[5:-2])
                        connection.sendall(b"\x05\x00\x00\x01" + bytes(6))
                        connection.recv(10_000)
                        connection.sendall(b'HTTP/1.0 200 OK\r\n\r\n{"jobs": [], "next": null}')

        monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{listener.getsockname()[1]}")
        threading.Thread(target=serve, daemon=True).start()
        return asked

    asked = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield start


def test_a_socks_proxy_is_used(socks, monkeypatch):
    asked = socks()
    monkeypatch.setenv("NO_PROXY", "fd00::/8")
    with Client("http://reweigh.test:8000") as client:
        assert list(client.jobs()) == []
    assert asked == [b"reweigh.test"]


def test_a_proxy_that_talks_nonsense_is_named(socks):
    socks(b"nonsense")
    with pytest.raises(Unreachable, match="through the proxy"), Client("http://reweigh.test") as client:
        list(client.jobs())


@pytest.mark.parametrize("proxy", ["socks4://me:secret@127.0.0.1:1", "http://me:secret@127.0.0.1:port"])
def test_an_unusable_proxy_is_our_error_and_keeps_its_password(monkeypatch, proxy):
    monkeypatch.setenv("ALL_PROXY", proxy)
    with pytest.raises(Unreachable, match="ALL_PROXY") as raised:
        Client("http://reweigh.test")
    assert "secret" not in str(raised.value)


def test_missing_certificates_are_our_error(monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "missing.pem"))
    with pytest.raises(Unreachable, match="SSL_CERT_FILE"):
        Client("https://127.0.0.1:1")
