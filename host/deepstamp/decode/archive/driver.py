"""Runs every Slave's tasks, as many at a time as there are workers."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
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
from .partition import Partition
from .tasks import Job, Task

TASK_BYTES = 64 << 20
UNNAMED = "unnamed"


def _run(partitions: list[Partition], pool: workers.Workers, progress: Callable[[float], None]) -> None:
    """A task needs the checkpoint before it. Where workers would idle, a scout runs ahead to make them."""
    ready = deque((p, p.tasks[len(p.done)]) for p in partitions if len(p.done) < len(p.tasks))
    running: dict[Future[Any], tuple[Partition, Task, Future[Any]]] = {}  # each with the task's `write`
    scouts: dict[Future[Any], Future[Any] | None] = {}  # by `write`
    while ready or running:
        while ready and len(running) < pool.slots + (pool.slots > 1):
            partition, task = ready.popleft()
            spare = pool.slots > sum(len(p.done) < len(p.tasks) for p in partitions)
            scout = pool.submit(task.scout) if spare and task.parts else None
            write = pool.submit(task.write, scout is None)
            scouts[write] = scout
            running |= dict.fromkeys(filter(None, (scout, write)), (partition, task, write))
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            future.result()
            partition, task, write = running.pop(future)
            if future is (scouts[write] or write) and task.parts:
                ready.append((partition, partition.tasks[task.number + 1]))
            if write not in running and scouts[write] not in running:
                del scouts[write]
                partition.add(task, write.result())
                progress(sum(len(p.done) for p in partitions) / sum(len(p.tasks) for p in partitions))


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
    """Decodes raw files or folders to `out/slave=NAME/day=DATE/*.parquet`; returns each Slave's summary.

    It carries on from an earlier run, or with `redo` replaces that. Tasks of about `task_bytes` run in
    `jobs` processes, by default one for each core, or on the Dask cluster at `scheduler`. `progress` is
    told the fraction done. `options` are those of `Decoder`.
    """
    paths, folder = as_paths(archive), Path(out).absolute()
    if scheduler and jobs:
        raise InputError("--jobs is for this computer's cores; leave it out with --scheduler")
    if (jobs is not None and jobs < 1) or task_bytes < 1:
        raise InputError("jobs and task_bytes must be at least 1")
    for path in paths:
        if path == STDIO or not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: it is no file or folder, as the inputs of an archive must be")
    known = site if site is None or isinstance(site, Site) else Site.load(Path(site).absolute())
    owned = by_slave([path.absolute() for path in paths], known, slave)
    if len(owned) > 1 and options.get("fiber_delay") is not None:
        raise InputError("--fiber-delay is one Slave's, and there are several; give --site, or --slave")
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

    with locked_folder(folder, ".decode.lock", f"{folder} is being written by another `deepstamp decode`"):
        partitions = {name: Partition(*plan, task_bytes, redo) for name, plan in planned.items()}
        left = sum(bool(task.parts) for p in partitions.values() for task in p.tasks[len(p.done) :])
        jobs = max(min(jobs or workers.cores(), left), 1)
        with workers.cluster(scheduler) if scheduler else workers.local(jobs) as pool:
            for partition in partitions.values():
                partition.prepare()
            _run(list(partitions.values()), pool, progress)
        return {name: partition.conclude() for name, partition in partitions.items()}
