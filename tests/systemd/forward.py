"""Joins one connection of the guest, which qemu gives as standard input, to a loopback port."""

import select
import socket
import sys

guest, stub = socket.socket(fileno=0), socket.create_connection(("127.0.0.1", int(sys.argv[1])))
guest.setblocking(True)
try:
    while data := (ready := select.select([guest, stub], [], [])[0][0]).recv(65536):
        (stub if ready is guest else guest).sendall(data)
except ConnectionError:
    pass  # a power cut
