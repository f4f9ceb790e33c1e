"""A throwaway PostgreSQL on a free port of the loopback. Nothing here uses a default socket, port or PG* variable."""

import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

PASSWORD = "made-up-for-tests"

# Without fsync a cluster still survives its own crash, though not the machine's.
_QUICK = {"fsync": "off", "shared_buffers": "32MB", "max_connections": "200", "jit": "off"}

# The folder with the programs of PostgreSQL 17 or later, for the few tests that need them. .ci/run installs them.
RECENT_PROGRAMS = os.environ.get("TALLYSTICK_TEST_POSTGRES")


def find_programs():
    """The folder with PostgreSQL's server programs, or None."""
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda folder: -float(folder.parent.name))
    folders += [Path(found).resolve().parent for found in [shutil.which("initdb")] if found]
    return next((folder for folder in folders if (folder / "postgres").exists()), None)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Cluster:
    """`admin` is its superuser. The databases belong to `owner`, who has no special rights."""

    def __init__(self, programs=None, **settings):
        self._programs = Path(programs or find_programs())
        self.settings, self.port = _QUICK | settings, free_port()
        self._home = Path(tempfile.mkdtemp(prefix="tallystick-postgres-"))
        self.data, self.log_file = self._home / "data", self._home / "log"
        self._numbers, self._process = itertools.count(), None
        self._popen = {"env": {"LC_ALL": "C"}, "cwd": self._home}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(self._home, nobody.pw_uid, nobody.pw_gid)
            self._popen |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def initialise(self):
        (self._home / "password").write_text(PASSWORD)
        (self._home / "password").chmod(0o644)
        options = ["-U", "admin", "--pwfile", "password", "-A", "md5", "-E", "UTF8", "--no-locale", "--no-sync"]
        self.run("initdb", "-D", self.data, *options)
        self.start()
        # SCRAM would spend most of a short test on logging in.
        self.sql("postgres", f"SET password_encryption = md5; CREATE ROLE owner LOGIN PASSWORD '{PASSWORD}'")

    def run(self, program, *arguments, **options):
        command = [self._programs / program, *arguments]
        return subprocess.run(command, check=True, capture_output=True, **self._popen, **options).stdout

    def start(self):
        settings = self.settings | {"listen_addresses": "127.0.0.1", "port": self.port, "unix_socket_directories": ""}
        command = [self._programs / "postgres", "-D", self.data, *(f"--{n}={v}" for n, v in settings.items())]
        if setpriv := shutil.which("setpriv"):  # So that it ends even if the tests are killed.
            command = [setpriv, "--pdeathsig", "QUIT", *command]
        for _ in range(3000):
            # After a crash it refuses to start until the last of the old processes has gone.
            if self._process is None or self._process.poll() is not None:
                with self.log_file.open("ab") as log:
                    self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._popen)
            with suppress(psycopg.OperationalError):
                return psycopg.connect(self.url("postgres", "admin"), connect_timeout=5).close()
            time.sleep(0.02)
        raise AssertionError(f"PostgreSQL did not start: {self.log_file.read_text()[-2000:]}")

    def crash(self, *, kill=False):
        """Stop with no checkpoint or goodbye: by an immediate shutdown, or by kill -9 of each of its processes."""
        if self._process is None:
            return
        pid = self._process.pid
        if kill:
            self._process.send_signal(signal.SIGSTOP)
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                os.kill(int(child), signal.SIGKILL)
        self._process.send_signal(signal.SIGKILL if kill else signal.SIGQUIT)
        self._process.wait()
        self._process = None

    def close(self):
        self.crash()
        shutil.rmtree(self._home)

    def url(self, database, user="owner", *, port=None):
        return f"postgresql://{user}:{PASSWORD}@127.0.0.1:{port or self.port}/{database}"

    def new_database(self, options="", *, like="template0"):
        """Create a database, and return its URL."""
        name = f"test{next(self._numbers)}"
        self.sql(
            "postgres", f"CREATE DATABASE {name} OWNER owner TEMPLATE {name_in(like)} STRATEGY file_copy {options}"
        )
        return self.url(name)

    def drop_database(self, url):
        self.sql("postgres", f"DROP DATABASE {name_in(url)} WITH (FORCE)")

    def connect(self, database):
        """Connect as the superuser, with Tallystick's schema on the search path. `database` is a name or a URL."""
        url = self.url(name_in(database), "admin")
        return psycopg.connect(url, autocommit=True, options="-c search_path=tallystick")

    def sql(self, database, statements, bindings=()):
        """The rows of the last statement. Bindings are written as ?."""
        with self.connect(database) as connection:
            cursor = psycopg.ClientCursor(connection)
            cursor.execute(statements.replace("?", "%s") if bindings else statements, bindings or None)
            return [result.fetchall() if result.description else [] for result in cursor.results()][-1]

    def files(self, database):
        """Return the bytes of a database's files: tables, TOAST, indexes and statistics, with their free space."""
        [(oid,)] = self.sql(database, "CHECKPOINT; SELECT oid FROM pg_database WHERE datname = current_database()")
        # Of the catalogs, only those with samples are read, since the others are full of English words.
        samples = "SELECT pg_relation_filenode(oid) FROM pg_class WHERE relname ~ '^pg_(statistic|toast_2619)$'"
        catalogs = {str(number) for (number,) in self.sql(database, samples)}
        found = b""
        for path in (self.data / "base" / str(oid)).iterdir():
            number = path.name.partition(".")[0]
            if number in catalogs or (number.isdigit() and int(number) >= 16384):
                with suppress(FileNotFoundError):
                    found += path.read_bytes()
        return found


def name_in(database):
    return database.partition("?")[0].rpartition("/")[2]


@contextmanager
def running_cluster(programs=None, **settings):
    cluster = Cluster(programs, **settings)
    try:
        cluster.initialise()
        yield cluster
    finally:
        cluster.close()
