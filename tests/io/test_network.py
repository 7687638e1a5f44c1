import json
import pickle

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.io_utils import to_dict_of_dfs

from pp_netsafe.errors import InputError
from pp_netsafe.io.matpower import read_m
from pp_netsafe.io.network import read_network

CASE = """function mpc = two_buses
% Müller's feeder; mpc.bus = [ in a comment ]
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % id type Pd Qd
  1 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
  2, 1, 0.5, 0.2, 0, 0, 1, 1, 0, ...
     20, 1, 1.1, 0.9
];
mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
mpc.branch = [1 2 0.05 0.1 0 0 0 0 0 0 1];
"""
CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def to_excel(net, folder):
    """Write the sheets of pandapower.to_excel, which itself needs one more package."""
    with pd.ExcelWriter(folder / "net.xlsx", engine="openpyxl") as writer:
        for name, sheet in to_dict_of_dfs(net, include_empty_tables=False).items():
            sheet.to_excel(writer, sheet_name=name)
    return folder / "net.xlsx"


def assert_two_buses(net):
    assert net.bus.vn_kv.to_dict() == {0: 20, 1: 20}
    assert net.ext_grid.bus.tolist() == [0]
    np.testing.assert_allclose(net.load[["bus", "p_mw", "q_mvar"]], [[1, 0.5, 0.2]])
    np.testing.assert_allclose(net.line[["r_ohm_per_km", "x_ohm_per_km"]], [[2, 4]])


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")]
)
def test_m_file_however_it_is_saved(save, caplog, encoding, line_end):
    assert_two_buses(read_network(save(CASE.replace("\n", line_end), "case.M", encoding)))
    assert not caplog.records


def test_units_that_the_case_converts_in_code(save):
    in_kw_and_ohms = CASE.replace("0.5, 0.2", "500, 200").replace("0.05 0.1", "2 4")
    assert_two_buses(read_network(save(in_kw_and_ohms + CONVERSION, "case.m")))


def test_loads_given_as_apparent_power(save):
    code = (
        "pf = 0.8;\nmpc.bus(:,QD) = mpc.bus(:,PD)*sin(acos(pf));\nmpc.bus(:,PD) = mpc.bus(:,PD)*pf;"
    )
    np.testing.assert_allclose(read_m(save(CASE + code, "case.m"))["bus"][1, 2:4], [0.4, 0.3])


def test_mat_json_and_excel(save, tmp_path):
    scipy.io.savemat(tmp_path / "case.MAT", {"feeder": read_m(save(CASE, "case.m"))})
    net = read_network(tmp_path / "case.MAT")
    assert_two_buses(net)
    assert_two_buses(read_network(save(pp.to_json(net), "net.JSON", "utf-16")))
    assert_two_buses(read_network(to_excel(net, tmp_path).rename(tmp_path / "net.XLSX")))


@pytest.mark.slow
def test_workbook_edited_by_hand(save, tmp_path):
    path = to_excel(read_network(save(CASE, "case.m")), tmp_path)
    book = openpyxl.load_workbook(path)
    book["bus"].insert_rows(3)
    book.create_sheet("storage").append([None, *pp.create_empty_network().storage.columns])
    load = {header.value: (header, cell) for header, cell in book["load"].iter_cols()}
    load["p_mw"][0].value, load["p_mw"][1].value = "P MW ", "0,5"
    load["in_service"][1].value = "FALSE"
    book["load"].insert_rows(1)
    book["load"]["A1"] = "Loads in winter"
    book.save(path)
    net = read_network(path)
    assert_two_buses(net)
    assert net.load.in_service.tolist() == [False]
    assert net.storage.empty
    load["q_mvar"][1].value = "low"
    book.save(path)
    with pytest.raises(InputError, match="sheet 'load', line 3, column 'q_mvar' holds 'low'"):
        read_network(path)


def test_reference_feeder(data_file):
    net = read_network(data_file("case_ieee123.m"))
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.93350629, abs=1e-7)


REFUSED = [
    ("net.p", "anything", "pickle.*to_json"),
    ("pickled.json", pickle.dumps({}), "pickle"),
    ("net.csv", "a,b", r"\.json or \.xlsx"),
    ("list.json", "[1, 2]", "not a pandapower net"),
    ("other.json", '{"bus": 1}', "not a pandapower net"),
    ("cut.json", '{\n"bus": ', "line 2.*not valid JSON"),
    ("text.xlsx", "a,b", "not an .xlsx"),
    ("text.mat", "a,b", "MATLAB file"),
    ("script.m", "x = 1;", "no MATPOWER case"),
    ("code.m", CASE + "mpc.bus(:, 3) = 2 * mpc.bus(:, 3);", "line 12.*savecase"),
    ("ragged.m", CASE.replace(" 1.1 0.9;", ";"), "line 7 has 13 numbers"),
    ("word.m", CASE.replace("0.05", "r1"), "line 11.*'r1'"),
    ("stray.m", CASE.replace("[1 2 ", "[1 9 "), "bus 9"),
    ("unrated.m", CASE.replace(" 20 ", " 0 "), "bus 1 has no baseKV"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[r[0] for r in REFUSED])
def test_other_files_are_refused(save, name, content, message):
    with pytest.raises(InputError, match=message):
        read_network(save(content, name))


def test_workbook_that_is_no_net_is_refused(save_book):
    with pytest.raises(InputError, match="not a pandapower net"):
        read_network(save_book(Data=[[1]]))


def test_json_of_pandapower_1(save):
    content = {
        "bus": {
            "name": {"0": "x"},
            "vn_kv": {"0": 10.0},
            "type": {"0": "b"},
            "in_service": {"0": True},
        },
        "line": {},
        "sgen": {"bus": {"0": 0}, "p_kw": {"0": -30.0}, "q_kvar": {"0": 0.0}, "type": {"0": "PV"}},
        "gen": {"bus": {"0": 0}, "p_kw": {"0": -1.0}, "in_service": {"0": False}},
        "parameters": {"parameter": {"name": "", "version": 1.5, "f_hz": 50.0, "sn_kva": 1e3}},
    }
    net = read_network(save(json.dumps(content), "old.json"))
    assert net.sgen.p_mw.tolist() == pytest.approx([0.03])
