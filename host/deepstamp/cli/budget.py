"""`deepstamp budget`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ._analysis import Json, Plot, print_json, warn
from ._time_scale import in_plain_words

if TYPE_CHECKING:
    from ..metrology.budget import Budget


def _of_site(
    path: Path, slave: str | None, channel: int | None, minus: str | None, at: str | None
) -> tuple[list["Budget"], list[Path]]:
    """The budgets, and the files that they were read from."""
    from ..metrology.budget import delay_budget, difference_of_slaves
    from ..metrology.intervals import split_channel
    from ..site import Site
    from ..site.chain import table_of, terms_of
    from ..time.text import parse_option

    if path.suffix.lower() in (".csv", ".parquet", ".h5", ".npy"):
        raise InputError(f"{path} is a table, not a site.toml; for its budget, write --events {path}")
    site = Site.load(path)
    unix_ns = None if at is None else parse_option(at, "--at")
    entries = (entry for own in site.slaves.values() for term in terms_of(site, own) for entry in term.delay)
    inputs = [path, *(table.path for table in map(table_of, entries) if table)]
    if minus is not None:
        name, other_channel = (minus, None) if minus in site.slaves else split_channel(minus)
        ours = delay_budget(site, slave, channel, unix_ns)
        return [difference_of_slaves(ours, delay_budget(site, str(name), other_channel, unix_ns))], inputs
    names = list(site.slaves) if slave is None and site.slaves else [slave]
    return [delay_budget(site, name, channel, unix_ns) for name in names], inputs


def _of_tables(
    path: Path, slave: str | None, channel: int | None, minus: str | None
) -> tuple[list["Budget"], list[Path]]:
    """The budget, and the files that it was read from."""
    from ..metrology.budget import difference_of_tables, table_budget
    from ..metrology.intervals import split_channel
    from ..tables import output_paths, read_metadata

    def described(table: Path, name: str | None) -> dict[str, Any]:
        if not (metadata := read_metadata(table, name)).get("summary", metadata.get("correction")):
            raise InputError(
                f"{table} does not say which delays it has; give a table as decode or correct wrote it, "
                "and keep a CSV's .json file beside it"
            )
        return metadata

    if minus is None:
        return [table_budget(described(path, slave), channel)], output_paths(path)
    other, other_channel = split_channel(minus)
    found = difference_of_tables(described(path, slave), described(other, None), (channel, other_channel))
    return [found], [*output_paths(path), *output_paths(other)]


def budget(
    file: Annotated[
        Path | None, typer.Argument(metavar="[SITE]", help="The site file. [default: site.toml]")
    ] = None,
    site_file: Annotated[
        Path | None, typer.Option("--site", metavar="FILE", help="Another way to name the site file.")
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(
            metavar="TABLE",
            help="Give the budget of the times in this table, from `decode` or `correct`, and not of a site "
            "file.",
        ),
    ] = None,
    slave: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Show only this Slave. [default: every Slave of the site]"),
    ] = None,
    channel: Annotated[
        int | None, typer.Option(metavar="N", help="Include this channel's own delays in the total.")
    ] = None,
    minus: Annotated[
        str | None,
        typer.Option(
            metavar="NAME[:N]",
            help="Give the budget of a time difference: subtract the Slave NAME, or its channel N. With "
            "--events, NAME is a second table.",
        ),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Use the delays that held at this date. [default: the newest]"),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write the budget as a table: .csv or .tex."),
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """List the delays that are applied, and add up their uncertainties.

    Give a site.toml for the budget of an installation, or --events for that of a decoded table.
    """
    from ..metrology.budget import SIGN
    from ..metrology.budget_tables import as_text, write_budgets
    from ..metrology.plots import plot_budget

    if sum(map(bool, (file, site_file, events))) > 1:
        raise InputError("give either one site file, or a table with --events")
    if events and at:
        raise InputError(
            "--at goes with a site file; leave it out with --events, since a table's budget is for the time "
            "of its events"
        )
    if as_json and output == STDIO:
        raise InputError("--json and the table cannot both go to standard output; give -o FILE")
    check_plot(plot)
    if events:
        budgets, inputs = _of_tables(events, slave, channel, minus)
    else:
        budgets, inputs = _of_site(file or site_file or Path("site.toml"), slave, channel, minus, at)
    refuse_overwrite((output, plot), inputs)
    if plot and len(budgets) > 1:
        raise InputError("--plot draws one Slave's budget; name it with --slave")

    if plot:
        plot_budget(plot, budgets[0])
    if output:
        write_budgets(output, budgets)
    warnings = list(dict.fromkeys(text for found in budgets for text in found.warnings))
    for text in warnings:
        warn(text)
    if as_json and len(budgets) > 1:
        print_json({"slaves": {found.slave: found.summary() for found in budgets}, "warnings": warnings})
    elif as_json:
        print_json(budgets[0].summary())
    elif output != STDIO:
        for found in budgets:
            print(f"{found.slave}\n{as_text(found)}\n" if len(budgets) > 1 or minus else as_text(found))
            for number, ns in found.jitters_ns.items():
                print(f"channel {number} has a jitter of {ns:.3f} ns, which is in each event's sigma_ns")
        print(f"sign: {SIGN}\ntime scale: {in_plain_words(budgets[0].time_scale)}")
