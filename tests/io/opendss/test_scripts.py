"""A script is read, and nothing else that it asks for is done."""

import os
from pathlib import Path

import opendssdirect
import pytest
from opendss_cases import END, START, read, written

import pp_netsafe as ns
from pp_netsafe.errors import InputError

LOAD = "New Load.a bus1=m kv=12.47 kw=300\n"


def load_kw(net):
    return 1e3 * net.asymmetric_load.filter(regex="^p_._mw").sum().sum()


def test_reading_writes_nothing_runs_nothing_and_stays_in_its_folder(tmp_path, monkeypatch):
    feeder, elsewhere = tmp_path / "feeder", tmp_path / "elsewhere"
    for folder in (feeder, elsewhere):
        folder.mkdir()
    monkeypatch.chdir(elsewhere)
    opendssdirect.Basic.AllowChangeDir(True)  # as it is at first
    path = written(
        feeder,
        f"""{START}{LOAD}{END}
        New EnergyMeter.e element=line.one action=save
        New Monitor.m element=line.one
        New Loadshape.s npts=2 interval=1 mult=[1 2] action=dblsave
        ~ act=sngsave
        Loadshape.s.action=dblsave
        Edit Loadshape.s useactual=no action=d
        New Generator.g bus1=m kv=12.47 kw=1 debug=yes
        Set DemandInterval=true TraceControl=yes Log=yes Recorder=yes QueryLog=yes
        Set Editor="touch" DataPath="{feeder / "made"}"
        Solve mode=daily
        var @do=Export
        @do voltages
        exp currents
        Show voltages
        Save circuit
        Dump
        Plot profile
        FileEdit master.dss
        DOScmd touch {feeder / "ran"}
        CD "{tmp_path}"
        """,
    )
    net = read(path)
    assert Path.cwd() == elsewhere
    assert sorted(tmp_path.rglob("*")) == [elsewhere, feeder, path]
    assert load_kw(net) == pytest.approx(300)
    assert "set mode, export, show, save" in net.opendss["notes"][-1]


def test_the_users_own_engine_is_left_alone(tmp_path):
    opendssdirect.Text.Commands("clear\nnew circuit.theirs")
    read(written(tmp_path, START + LOAD + END))
    assert opendssdirect.Circuit.Name() == "theirs"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Redirect lost.dss", "the file 'lost.dss' is not in"),
        ("Redirect part.dss", "do not end"),
        ("Redirect .", "is a folder"),
        ("Nwe Line.x", "'Nwe' is not a command"),
        ("New Lime.x", "'lime' is not a class"),
        ("New Line.x bus1=m bus2=n lenght=2", 'Unknown parameter "lenght"'),
        ("New Line.x bus1=m bus2=n length=two", "two"),
        ("New Line.x bus1=m bus2=n linecode=none_such", "none_such"),
        ("New Line.one bus1=m bus2=n", "Duplicate"),
        ("New Loadshape.s npts=2 mult=(file=lost.csv)", "the file 'lost.csv' is not in"),
        ("New Generator.g bus1=m userm=model.dll", "would load a program library"),
        ("Set Voltagebasis=[1]", "is not an option"),
        ("MakePosSeq", "makeposseq is not followed"),
    ],
)
def test_a_mistake_names_its_file_and_line(line, words, tmp_path):
    written(tmp_path, f"! a part\n\n{line}\n", "part.dss")
    with pytest.raises(InputError, match=rf"^\S*part\.dss, line 3: .*{words}"):
        ns.read_network(written(tmp_path, f"{START}Redirect part.dss{END}"))


def test_a_part_of_a_circuit_is_not_taken_for_its_master(tmp_path):
    with pytest.raises(InputError, match="makes no circuit"):
        ns.read_network(written(tmp_path, "New Loadshape.s npts=1 mult=[1]"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_are_read(encoding, tmp_path):
    parts = tmp_path / "my feeder" / "Teile für Süd"
    parts.mkdir(parents=True)
    (parts / "Shape.CSV").write_bytes(b"0.5\r\n1.0\r\n")
    loads = (
        "/* Lasten\nim Süden */\nNew Loadshape.s npts=2 interval=1 mult=(file=shape.csv)\n"
        "New Line.two bus1=m bus2=Süd ! Straße\nNew\tLoad.a, 3, Süd, 12.47, 300 daily = s\n\x1a"
    )
    master = f'{START}Redirect ".\\teile für süd\\LOADS.dss"{END}BusCoords lost.csv\n'
    for path, text in ((parts / "Loads.DSS", loads), (parts.parent / "MASTER.DSS", master)):
        path.write_text(text, encoding=encoding, newline="\r\n")
    net = read(os.fspath(path))
    assert net.bus.name.tolist() == ["s", "m", "süd"]
    assert load_kw(net) == pytest.approx(300)
    assert net.profiles["shapes"].s_p.tolist() == [0.5, 1.0]


def test_compile_moves_to_its_folder_and_redirect_comes_back(tmp_path):
    (tmp_path / "inner").mkdir()
    written(tmp_path / "inner", START, "start.dss")
    written(tmp_path / "inner", LOAD, "load.dss")
    written(tmp_path, LOAD.replace("300", "(100 2 *)"), "load.dss")
    for command, kw in (("Compile", 300), ("Redirect", 200)):
        net = read(written(tmp_path, f"{command} (inner/start.dss)\nRedirect load{END}"))
        assert load_kw(net) == pytest.approx(kw)
