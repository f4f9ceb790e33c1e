"""A `tallystick` for shell scripts that spares each command the loading of the library, which is most of its time.

It is still a process of its own, forked from one that has loaded it, with the caller's streams, folder and environment.
The first use of each command is the installed program, which shows that it also loads from nothing. So is each server,
which must get the signals that are sent to it.
"""

import marshal
import os
import socket
import sys

STREAMS = [0, 1, 2]


def call(folder, arguments):
    installed, used = f"{os.path.dirname(sys.executable)}/tallystick", f"{folder}/used-{arguments[0]}"  # noqa: PTH120
    if "serve" in arguments or not os.access(used, os.F_OK):
        os.close(os.open(used, os.O_CREAT))
        os.execv(installed, [installed, *arguments])
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(f"{folder}/socket")
        socket.send_fds(connection, [b"."], STREAMS)
        connection.sendall(marshal.dumps((arguments, os.getcwd(), dict(os.environ))))  # noqa: PTH109
        connection.shutdown(socket.SHUT_WR)
        os._exit(int.from_bytes(connection.recv(1) or b"\xff"))


def serve(folder):
    import signal

    import tallystick.cli
    import tallystick.log.api  # noqa: F401

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.create_server(f"{folder}/socket", family=socket.AF_UNIX) as listener:
        print("ready", flush=True)
        while True:
            with listener.accept()[0] as connection:
                if os.fork() == 0:
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    connection.sendall(bytes([run(connection)]))
                    os._exit(0)


def run(connection):
    from tallystick.cli import main

    for stream, given in zip(STREAMS, socket.recv_fds(connection, 1, len(STREAMS))[1], strict=True):
        os.dup2(given, stream)
        os.close(given)
    sys.stdin, sys.stdout, sys.stderr = map(os.fdopen, STREAMS, "rww")
    sys.argv[1:], directory, environment = marshal.load(connection.makefile("rb"))
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    try:
        main()
    except SystemExit as end:
        return end.code or 0
    finally:
        sys.stdout.flush()
        sys.stderr.flush()


if __name__ == "__main__":
    _, role, folder, *arguments = sys.argv
    if role == "serve":
        serve(folder)
    else:
        call(folder, arguments)
