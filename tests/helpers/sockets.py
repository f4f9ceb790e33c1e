"""Requests byte by byte, as no client library would send them."""

import socket
from contextlib import contextmanager

import httpx


@contextmanager
def raw(server, data=b"", buffer=None):
    with socket.socket() as connection:
        if buffer:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        connection.settimeout(30)
        connection.connect(("127.0.0.1", httpx.URL(server.url).port))
        connection.sendall(data)
        yield connection


def head(link, line, *headers):
    lines = [f"{line} HTTP/1.1", "Host: x", f"Authorization: Bearer {link.partition('#')[2]}", *headers]
    return ("\r\n".join(lines) + "\r\n\r\n").encode()


def read_to_the_end(connection):
    with connection.makefile("rb") as file:
        try:
            return file.read()
        except ConnectionResetError:
            return b""
