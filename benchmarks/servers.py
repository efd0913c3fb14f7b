"""A Postgres server and a Spark session of our own, each on the loopback address alone."""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def start_postgres() -> Iterator[str]:
    """Gives its URL."""
    programs = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    assert programs, "Postgres is missing. .ci/rigs installs it."
    user = "postgres" if os.geteuid() == 0 else None  # it will not run as root
    port = free_port()
    with TemporaryDirectory(prefix="forme_postgres_") as folder:
        if user:
            shutil.chown(folder, user)

        def run(program: str, *arguments: str) -> None:
            command = [str(programs[-1] / program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-h {HOST} -p {port} -k {folder} -c fsync=off -c timezone=UTC"
        run("pg_ctl", "-o", options, "-l", f"{folder}/log", "-w", "start")
        try:
            yield f"postgresql://postgres@{HOST}:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@contextmanager
def start_spark(folder: Path, more: dict[str, str] | None = None) -> Iterator[Any]:
    os.environ["SPARK_LOCAL_IP"] = HOST
    from pyspark.sql import SparkSession

    settings = {
        "spark.master": "local[2]",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": HOST,
        "spark.driver.bindAddress": HOST,
        "spark.driver.memory": "4g",
        "spark.sql.shuffle.partitions": "16",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(folder),
    }
    with SparkSession.builder.config(map=settings | (more or {})).getOrCreate() as session:
        session.sparkContext.setLogLevel("OFF")
        yield session
