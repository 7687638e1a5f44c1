import pandapower as pp
import pytest
from cases import chain

import pp_netsafe as ns
from pp_netsafe.io import read_sensors

HEADER = "measurement_type,element_type,element,side,std_dev"


@pytest.fixture(scope="module")
def net():
    net = chain(5)
    net.bus.name = ["Station", "Süd", "twin", "twin", "1"]
    net.line.name = ["head", "b", "c", "700"]
    pp.create_measurement(net, "p", "line", 1.0, 0.005, 0, side="from", index=4)
    pp.create_measurement(net, "v", "bus", 1.0, 0.0005, 1, index=9)
    return net


def rows(sensors):
    return sensors.to_numpy().tolist()


EXPECTED = [["p", "line", 0, "from", 0.005, 0, 0], ["v", "bus", 1, "", 0.0005, 0, 0]]


@pytest.mark.parametrize("form", ["table.csv", "table.xlsx", "net.json"])
def test_what_pandas_and_pandapower_write_keeps_its_index(net, tmp_path, form):
    write = {
        "table.csv": net.measurement.to_csv,
        "table.xlsx": net.measurement.to_excel,
        "net.json": lambda path: pp.to_json(net, str(path)),
    }
    write[form](tmp_path / form)
    sensors = read_sensors(tmp_path / form, net)
    assert (rows(sensors), sensors.index.tolist()) == (EXPECTED, [4, 9])


def test_a_typed_list_with_names_a_title_and_decimal_commas(net, save):
    text = (
        "Feeder 7\n\nMeasurement type;Element type;Element;Side;Std dev;Delay (s);Value\n"
        "P;Line; HEAD ;From;0,005;;broken\n\nv;bus;süd;n/a;0,0005;900;\n"
    )
    sensors = read_sensors(save(text, encoding="utf-16"), net)
    assert rows(sensors) == [EXPECTED[0], [*EXPECTED[1][:-1], 900]]
    assert sensors.index.tolist() == [0, 1]


def test_external_grids_and_three_winding_transformers_are_found_by_name(save):
    net = chain(3)
    net.ext_grid.name = "Infeed"
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", name="T1", index=7)
    text = f"{HEADER}\np,ext_grid,infeed,,0.1\nq,Trafo3W,T1,MV,0.1\ni,trafo3w,7,2,0.1\n"
    found = read_sensors(save(text), net)[["element_type", "element", "side"]]
    assert rows(found) == [["ext_grid", 0, ""], ["trafo3w", 7, "mv"], ["trafo3w", 7, "lv"]]


def test_a_number_is_an_index_unless_the_column_says_name(net, save):
    text = f"{HEADER}\nv,bus,1,,0.001\n"
    with pytest.warns(ns.NetSafeWarning, match="line 2: 1 is read as an index.*name of bus 4"):
        assert read_sensors(save(text), net).element.tolist() == [1]
    by_name = save(text.replace("element,", "element_name,"))
    assert read_sensors(by_name, net).element.tolist() == [4]


@pytest.mark.parametrize(
    ("more", "row", "words"),
    [
        ("", "v,bus,77,,0.001", "line 3: element is 77.*index of net.bus"),
        ("", "v,bus,,,0.001", "line 3: element is"),
        ("", "v,bus,North,,0.001", "line 3.*'North' is the name of no row"),
        ("", "v,bus,twin,,0.001", "line 3.*rows 2 and 3. Give the index"),
        ("", "p,line,700,to,0.001", "line 3.*element_name"),
        ("", "p,line,0,hv,0.001", "line 3: side is 'hv'.*'from' and 'to'"),
        ("", "va,bus,0,,0.001", "line 3: measurement_type is 'va'"),
        ("", "v,bus,0,,0", "line 3: std_dev is 0.0.*above 0"),
        ("", "v,bus,0,,", "line 3, column 'std_dev'.*Give the sensor's noise"),
        (",delay_s", "v,bus,0,,0.001,-5", "line 3: delay_s is -5"),
        (",delay_min", "v,bus,0,,0.001,15", "If it means 'delay_s'"),
        (",unit", "p,bus,2,,5,kW", "line 3.*'kW' is not pandapower's unit"),
        (",element_name", "v,bus,0,,0.001,Süd", "line 3.*is bus 1, and element is 0"),
        (",index", "v,bus,0,,0.001,x", "line 2.*whole number"),
    ],
)
def test_an_error_names_the_line_and_the_remedy(net, save, more, row, words):
    with pytest.raises(ns.NetSafeError, match=f"data.csv.*{words}"):
        read_sensors(save(f"{HEADER}{more}\np,line,0,from,0.005\n{row}\n"), net)


def test_a_row_of_foreign_units_is_refused(net, save):
    with pytest.raises(ns.NetSafeError, match="'interval_s' in 'min'"):
        read_sensors(save(f"{HEADER},interval_s\n,,,,MW,min\np,bus,2,,0.001,15\n"), net)


def test_a_net_without_measurements_is_refused(net, tmp_path):
    pp.to_json(chain(), path := str(tmp_path / "net.json"))
    with pytest.raises(ns.NetSafeError, match="create_measurement"):
        read_sensors(path, net)


def test_a_phase_is_read_under_its_usual_names(net, save):
    lines = "".join(f"p,bus,2,,0.001,{phase}\n" for phase in ("A", "L2", "3", "", "abc"))
    assert read_sensors(save(f"{HEADER},Phase\n{lines}"), net).phase.tolist() == [*"abc", "", ""]
    with pytest.raises(ns.NetSafeError, match="line 2: phase is 'n'"):
        read_sensors(save(f"{HEADER},phase\np,bus,2,,0.001,N\n"), net)
    with pytest.raises(ns.NetSafeError, match="If it means 'phase'"):
        read_sensors(save(f"{HEADER},phase_id\n{lines}"), net)
