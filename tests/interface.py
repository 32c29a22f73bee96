"""Describes the published interface of whichever deepstamp is on the path.

At a release, `python -m tests.interface > tests/samples/released/interface.txt` stores it for the tests.
Each line names a thing and then its parameters, as in a `def`. A parameter that is optional ends in `=`.
"""

import inspect
import typing
from dataclasses import fields, is_dataclass
from importlib import import_module

import typer

from deepstamp.cli import COMMANDS, command_line

PUBLISHED = {
    "deepstamp": "NO_TIME Board DataWarning Decoder Flag InputError Settings Site __version__ configure "
    "decode_archive decode_files find_boards find_ports load load_chunks match_clock read_events "
    "read_metadata read_port record replay selftest",
    "deepstamp.tables": "EventWriter Kind Table describe flag_words follow_events iter_events iter_table "
    "open_writer output_paths read_events read_headerless read_metadata read_table rounding_step write_table",
    "deepstamp.tables.text": "Table iter_table parse_table read_headerless read_table",
    "deepstamp.beam": "Decision Flight Gate Link Measured Period Sender Station Watcher Waveforms load_key "
    "read_waveforms time_of_flight",
    "deepstamp.coincidence": "Coincidences Side find_coincidences",
    "deepstamp.matching": "ClockMap Mapped MatchFlag match_clock",
    "deepstamp.supernova": "Burst BurstFinder Trigger snews_messages watch write_messages",
    "deepstamp.site": "ALWAYS Calibration Channel Delay Site SlaveSite parse_delay parse_fiber_delay "
    "suggestion",
    "deepstamp.monitor.report": "Survey render survey write_report",
    "deepstamp.monitor.diagnose": "diagnose",
    "deepstamp.monitor.diagnoser": "Diagnoser",
    "deepstamp.monitor.live.runner": "monitor",
    "deepstamp.readout.archive": "decode_archive",
    "deepstamp.readout.sources": "Stream by_slave decode_files select slave_chunks",
    "deepstamp.readout.control": "configure Reply",
    "deepstamp.readout.recorder": "record",
    "deepstamp.readout.plan": "find_boards",
    "deepstamp.readout.selftest": "selftest judge Report",
    "deepstamp.readout.recording": "follows_gap read_note",
    "deepstamp.time.delays": "Delays",
    "deepstamp.metrology.allan": "Samples",
    "deepstamp.metrology.stability": "stability",
    "deepstamp.metrology.commonview": "common_view",
    "deepstamp.metrology.ppp": "solve_ppp",
    "deepstamp.metrology.clock_model": "ClockModel Method",
    "deepstamp.metrology.clocks": "read_clock",
    "deepstamp.metrology.correct": "correct_file",
    "deepstamp.metrology.intervals": "measure Measured",
    "deepstamp.metrology.calibrate": "fiber_delay two_way pulse_offset Result",
    "deepstamp.metrology.travelling": "link_constant",
    "deepstamp.metrology.watch": "watch_fiber",
    "deepstamp.metrology.budget": "delay_budget",
    "deepstamp_boards": "BOARDS Board Built Design TimingError build default_addresses",
    "deepstamp_boards.board": "Board",
    "deepstamp_sim": "Fault Scenario simulate",
    "deepstamp_sim.world.rubidium": "Rubidium observe sbf_capture",
}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("deepstamp")


def parameters(function):
    """Words such as `path site= * slave=`. The keys of a typed `**options` are spelt out."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name == "self":
            continue
        if parameter.kind >= parameter.VAR_POSITIONAL and "*" not in words:
            words.append("*")
        if parameter.kind == parameter.VAR_POSITIONAL:
            words.append("*more=")
        elif parameter.kind != parameter.VAR_KEYWORD:
            words.append(parameter.name if parameter.default is parameter.empty else f"{parameter.name}=")
        elif typing.get_origin(parameter.annotation) is typing.Unpack:
            (options,) = typing.get_args(parameter.annotation)
            words += [f"{key}=" for key in options.__annotations__]
        else:
            words.append("**more=")
    return words


def members(cls):
    """The public methods, properties, fields and enum members that deepstamp gives a class."""
    found = {field.name: [] for field in fields(cls)} if is_dataclass(cls) else {}
    for base in filter(is_ours, cls.__mro__):
        for name in (*vars(base), *getattr(base, "__members__", ())):
            if not name.startswith("_"):
                member = getattr(cls, name)
                found[name] = parameters(member) if callable(member) and inspect.isroutine(member) else []
    return {name: words for name, words in found.items() if not name.startswith("_")}


def python_interface():
    interface = {}
    for module, names in PUBLISHED.items():
        for name in names.split():
            thing = getattr(import_module(module), name)
            key = f"{module}:{name}"
            interface[key] = []
            if inspect.isfunction(thing):
                interface[key] = parameters(thing)
            elif inspect.isclass(thing) and is_ours(thing):
                if not issubclass(thing, BaseException) and not hasattr(thing, "__members__"):
                    interface[key] = parameters(thing)
                interface |= {f"{key}.{member}": words for member, words in members(thing).items()}
    return interface


def command_interface():
    """Each command's arguments, as `argument0`, and then each spelling of its options."""
    interface = {}
    for name in COMMANDS:
        command = typer.main.get_command(command_line([name])).commands[name]
        for subcommand, each in getattr(command, "commands", {"": command}).items():
            arguments = []
            options = []
            for parameter in each.params:
                mark = "" if parameter.required else "="
                if parameter.param_type_name == "argument":
                    arguments.append(f"argument{len(arguments)}{mark}")
                else:
                    options += [spelling + mark for spelling in (*parameter.opts, *parameter.secondary_opts)]
            interface[f"command:{name}.{subcommand}".rstrip(".")] = [*arguments, "*", *options]
    return interface


if __name__ == "__main__":
    for key, words in (python_interface() | command_interface()).items():
        print(key, *words)
