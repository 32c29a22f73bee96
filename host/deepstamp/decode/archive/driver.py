"""Runs every Slave's legs, as many at a time as there are workers."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import product
from pathlib import Path
from typing import Any, Unpack

from ...errors import InputError
from ...files import STDIO, locked_folder
from ...raw.find import by_slave
from ...raw.folder import check_name
from ...site import Site
from ..decoder import Decoder
from ..loading import Options, Paths, as_paths
from . import workers
from .job import Job
from .ledger import Result
from .partition import Partition
from .relay import Relay

TASK_BYTES = 64 << 20
UNNAMED = "unnamed"


def _run(relays: list[Relay], pool: workers.Workers, progress: Callable[[float], None]) -> None:
    """Legs that are sure to count go first. Only workers that would idle run those that begin on a guess."""
    running: dict[Future[list[Result]], Relay] = {}
    while any(relay.partition.todo for relay in relays):
        for may_guess, relay in product((False, True), relays):
            while len(running) < pool.slots and (leg := relay.next_leg(may_guess)):
                if pool.submit:
                    running[pool.submit(leg.run)] = relay
                    continue
                for result in leg.results():
                    relay.commit(result)
                    progress(_fraction_done(relays))
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            running.pop(future).take(future.result())
            progress(_fraction_done(relays))


def _fraction_done(relays: list[Relay]) -> float:
    done = sum(relay.committed for relay in relays)
    return done / max(done + sum(len(relay.partition.todo) for relay in relays), 1)


def decode_archive(
    archive: Paths,
    out: str | os.PathLike[str],
    site: Site | str | os.PathLike[str] | None = None,
    slave: str | None = None,
    *,
    raw_columns: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    redo: bool = False,
    task_bytes: int = TASK_BYTES,
    progress: Callable[[float], None] = lambda done: None,
    **options: Unpack[Options],
) -> dict[str, dict[str, Any]]:
    """Decodes a long recording into Parquet files, `out/slave=NAME/day=DATE/*.parquet`.

    `archive` is a raw file, a folder from `record`, or a list of these. `site` is a `Site` or the path of a
    site.toml. `slave` chooses one Slave; by default all are decoded. `raw_columns` adds the board's own
    fields to the tables, and `options` are keyword arguments of `Decoder`.

    Only what is new since an earlier run, or would now get other times, is decoded; `redo` replaces all
    earlier results. The work is cut into tasks of up to about `task_bytes` bytes. They run in `jobs`
    processes, by default one for each core, or on the Dask cluster whose address is `scheduler`. `progress`
    is called with the share that is done, from 0 to 1.

    Returns a dictionary from each Slave's name to its summary, as `Decoder.summary` gives it.
    """
    paths, folder = as_paths(archive), Path(out).absolute()
    if scheduler and jobs:
        raise InputError("--jobs is for this computer's cores; leave it out with --scheduler")
    if (jobs is not None and jobs < 1) or task_bytes < 1:
        raise InputError("jobs and task_bytes must be at least 1")
    for path in paths:
        if path == STDIO or not (path.is_file() or path.is_dir()):
            raise InputError(
                f"{path}: it is no file or folder; an archive cannot be decoded from a pipe, so save the "
                "stream to a file first"
            )
    known = site if site is None or isinstance(site, Site) else Site.load(Path(site).absolute())
    owned = by_slave([path.absolute() for path in paths], known, slave)
    if len(owned) > 1 and options.get("fiber_delay") is not None:
        raise InputError(
            "--fiber-delay is one Slave's delay, and there are several Slaves; give their delays with "
            "--site, or choose one with --slave"
        )
    planned = {}
    for owner, files in owned.items():
        in_site = Decoder(site=known, slave=owner, **options).choices.slave
        check_name(name := in_site or UNNAMED)
        job = Job(
            folder=folder / f"slave={name}",
            site=known,
            slave=in_site,
            options=options,
            raw_columns=raw_columns,
            alone=len(files) == 1,
        )
        planned[name] = job, files

    with locked_folder(
        folder,
        ".decode.lock",
        f"{folder} is being written by another `deepstamp decode`; wait for that to end, or name another "
        "folder",
    ):
        partitions = {name: Partition(*plan, task_bytes, redo) for name, plan in planned.items()}
        busy = [partition for partition in partitions.values() if partition.todo]
        left = sum(bool(partition.tasks[number]) for partition in busy for number in partition.todo)
        jobs = max(min(jobs or workers.cores(), left), 1)
        with workers.cluster(scheduler) if scheduler else workers.local(jobs) as pool:
            for partition in partitions.values():
                partition.prepare()
            share = -(-pool.slots // max(len(busy), 1))
            _run([Relay(partition, share, whole=not pool.submit) for partition in busy], pool, progress)
        return {name: partition.conclude() for name, partition in partitions.items()}
