"""Every register has a name, and every component's docstring lists its ports."""

import importlib
import inspect
import pkgutil
import re
from collections import defaultdict

import pytest
from amaranth import Module, Signal
from amaranth.back import rtlil, verilog
from amaranth.lib import memory, wiring

import deepstamp_boards
import deepstamp_gateware
from deepstamp.formats.records import Format
from deepstamp.formats.settings import Settings
from deepstamp_boards import BOARDS, Design, default_addresses, toolchain
from deepstamp_boards.export import export
from deepstamp_gateware.slave.sampler import FabricDdr
from deepstamp_gateware.verilog import to_verilog

pytestmark = [
    pytest.mark.xdist_group("names"),
    pytest.mark.filterwarnings("ignore::amaranth.hdl.UnusedElaboratable"),
]

# Between them they have each role, each receiver and each kind of port.
DESIGNS = {
    "master-sbf-ethernet": Design(role="master", addresses=default_addresses("master")),
    "master-nmea": Design(role="master", receiver="nmea"),
    "slave-ethernet": Design(
        role="slave", settings=Settings(format=Format.NATIVE), addresses=default_addresses("slave")
    ),
    "solo-ubx": Design(role="solo", receiver="ubx"),
}
ON_BOARDS = DESIGNS | {"slave-fine": Design(role="slave", fine=True)}  # delay lines cannot be exported


def board_for(design):
    return BOARDS["ecpix5-45f" if design.addresses else "ulx3s-85f"]


def nameless(registers):
    """Those of the (module, name) pairs that a tool named: `$signal`, `$12`, `_0_`, or in a module `U$3`."""
    return sorted(
        f"{module}: {name}"
        for module, name in registers
        if re.match(r"\$|_\d+_$", name) or re.search(r"(^|\.)U\$\d", module)
    )


def check_named(registers):
    assert len(registers) > 100, "the search itself is broken"
    if lost := nameless(registers):
        pytest.fail("give each of these a line and a variable of its own:\n" + "\n".join(lost), pytrace=False)


def modules_of(text, end):
    return re.findall(rf"^module \\?([^\s(]+)(.*?)^{end}$", text, re.DOTALL | re.MULTILINE)


def netlist_registers(text):
    """The flip-flops, memories and read ports of Amaranth's netlist, from which Yosys takes its names."""
    found = []
    for module, body in modules_of(text, "end"):
        names = re.findall(r"^ *memory .* \\?(\S+)$", body, re.MULTILINE)
        for cell in re.findall(r"^ *cell \$(?:a?dff|memrd_v2) .*?^ *end$", body, re.DOTALL | re.MULTILINE):
            names.append(re.search(r"connect \\(?:Q|DATA) \\?(\S+)", cell)[1])
        found += [(module, name) for name in names]
    return found


def verilog_registers(text):
    """Whatever is assigned on a clock edge."""
    assigned = re.compile(r"^ *(?:else |if \(.*?\) )*(?:\\(\S+)|([\w$]+)) *(?:\[.*\])? *<= ", re.MULTILINE)
    return [
        (module, escaped or plain)
        for module, body in modules_of(text, "endmodule")
        for escaped, plain in set(assigned.findall(body))
    ]


@pytest.fixture(scope="module")
def elaborated(tmp_path_factory):
    """Each design's netlist on a board, and the ports that each class of component had in any of them."""
    netlists = {}
    ports = defaultdict(set)
    construct = wiring.Component.__init__

    def note_ports(component, *args, **kwargs):
        construct(component, *args, **kwargs)
        ports[type(component)] |= set(component.signature.members)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wiring.Component, "__init__", note_ports)
        FabricDdr()  # only the testbench has one
        for name, design in ON_BOARDS.items():
            folder = tmp_path_factory.mktemp(name)
            toolchain.elaborate(design, board_for(design), folder)
            netlists[name] = (folder / toolchain.SOURCE).read_text()
    return netlists, ports


@pytest.mark.parametrize("name", ON_BOARDS)
def test_every_register_of_the_netlist_has_a_name(elaborated, name):
    netlists, _ = elaborated
    check_named(netlist_registers(netlists[name]))


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("name", DESIGNS)
def test_every_register_of_the_exported_verilog_has_a_name(name):
    check_named(verilog_registers(export(DESIGNS[name])))


def careless_design():
    """A design with one well-named register and read port, and each way of losing a name."""
    m = Module()
    named = Signal(4)
    first, second = Signal(4), Signal(4)  # Amaranth finds neither name
    half = Signal(8)  # only a part is a register, and a part has no name
    m.submodules.table = table = memory.Memory(shape=4, depth=16, init=range(16))
    reader = table.read_port()
    (lost_reader,) = [table.read_port() for _ in range(1)]
    m.submodules += (unnamed := Module())
    inner = Signal(4)
    unnamed.d.sync += inner.eq(named)
    m.d.sync += [named.eq(named + 1), first.eq(reader.data), half[:4].eq(lost_reader.data)]
    m.d.comb += [reader.addr.eq(named), lost_reader.addr.eq(inner), second.eq(first), half[4:].eq(second)]
    return m, [half]


def test_each_kind_of_nameless_register_is_found():
    def kinds(registers):
        return sorted(re.sub(r"\d+", "N", found) for found in nameless(registers))

    design, ports = careless_design()
    assert kinds(netlist_registers(rtlil.convert(design, ports=ports))) == [
        "top.U$N: inner",
        "top: $N",
        "top: $signal",
        "top: $signature__data",
    ]
    design, ports = careless_design()
    assert kinds(verilog_registers(verilog.convert(design, ports=ports))) == [
        "top.U$N: inner",
        "top: $N",
        "top: $signal",
        "top: _N_",
        "top: _N_",
    ]


def test_a_read_ports_register_takes_the_ports_name():
    design, ports = careless_design()
    assert ("top", "reader__data_reg") in verilog_registers(to_verilog(design, "top", ports))


def components():
    for package in (deepstamp_gateware, deepstamp_boards):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for _, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
                if issubclass(kind, wiring.Component) and kind.__module__ == found.name:
                    yield kind


def listed_ports(docstring):
    """The names in the lines `name: meaning` and `name, name: meaning` under `Ports:`."""
    section = re.search(r"^Ports:\n((?: +.*\n?)+)", inspect.cleandoc(docstring or ""), re.MULTILINE)
    if not section:
        return set()
    indent = re.match(" +", section[1])[0]
    lines = re.findall(rf"^{indent}([\w`][\w`, ]*): +\S", section[1], re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(lines)))


def test_only_the_ports_section_lists_ports():
    docstring = """Adds `a` to `carry`.

    Ports:
        a, b: the terms,
            note: unsigned
        o: their sum
        unexplained:

    latency: one cycle
    """
    assert listed_ports(docstring) == {"a", "b", "o"}
    assert listed_ports("Adds `a` to `b`.") == set()


@pytest.mark.parametrize("kind", list(components()), ids=lambda kind: f"{kind.__module__}.{kind.__name__}")
def test_a_components_docstring_lists_its_ports(elaborated, kind):
    _, ports = elaborated
    assert kind in ports, "no design of ON_BOARDS has this component"
    assert listed_ports(kind.__doc__) == ports[kind]
