import pytest

from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.io.devices import COLUMNS, read_device_list


def test_headers_text_and_line_numbers(save):
    text = (
        "Our devices\nBUS,Kind,Set point (°C),Fleet\n7.0,Heat Pump,21.5,NA\n\n007,waterHeater,,\n"
    )
    devices = read_device_list(save(text))
    assert tuple(devices.columns) == COLUMNS
    assert devices.index.name == "line"
    assert devices.bus.to_dict() == {3: "7", 5: "007"}
    assert devices.kind.tolist() == ["heat_pump", "water_heater"]
    assert devices.fleet.dropna().to_dict() == {3: "NA"}
    assert devices.setpoint_c.dropna().to_dict() == {3: 21.5}
    assert devices.cop.isna().all()


def test_phases_are_named_alike_and_a_blank_one_is_unknown(save):
    devices = read_device_list(save("bus,Phase\n1,L2\n2,3\n3,\n4,A\n5,ABC\n"))
    assert devices.phase.tolist() == ["b", "c", "unknown", "a", "abc"]
    assert read_device_list(save("bus,cop\n1,2\n")).phase.tolist() == ["abc"]


def test_workbook_with_a_total(save_book):
    rows = [["bus", "count"], [7.0, 3], ["Mill lane", "2"], ["Total", 5]]
    devices = read_device_list(save_book(Notes=[["Read me"]], Devices=rows))
    assert devices.set_index("bus")["count"].to_dict() == {"7": 3, "Mill lane": 2}


def test_unknown_column_is_ignored_with_a_warning(save):
    with pytest.warns(NetSafeWarning, match="'owner' and 'county'"):
        assert len(read_device_list(save("bus,owner,county\n1,Ann,Kent\n"))) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,setpoint_f\n1,70\n", "'setpoint_f'.*'setpoint_c'"),
        ("bus,deadbnad_c\n1,1\n", "'deadband_c'"),
        ("bus,type\n1,heat_pump\n", "'kind'"),
        ("bus,setpoint_c\n,°F\n1,70\n", "'setpoint_c' in '°F'"),
        ("bus,cop,COP\n1,2,3\n", "twice"),
        ("bus,Power (kW)\n1,2\n", "'rated_kw' if.*'p_transfer_kw' if"),
        ("bus,rated power\n1,2\n", "no single unit"),
        ("bus,rated_kw\n,W\n1,2000\n", "no single unit"),
        ("node,cop\n1,2\n", "no column 'bus'"),
        ("bus,cop\n1,2\n,3\n", r"no bus in line\(s\) 3"),
        ("bus,cop\n1,high\n", "line 2, column 'cop': 'high'"),
    ],
)
def test_doubtful_list_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_device_list(save(content))


@pytest.mark.parametrize(
    "column",
    [
        "rated_kw\n1,2.5", "RatedkW\n1,2.5", "Rated power (W)\n1,2500 W", "P_el [kW]\n1,2.5",
        "p_rated_mw\n1,0.0025", "Electrical power\n,W\n1,2500", "kW input\n1,2.5",
    ],
)  # fmt: skip
def test_the_electrical_rating_is_read_in_kw(save, column):
    assert read_device_list(save(f"bus,{column}\n")).rated_kw.tolist() == [pytest.approx(2.5)]


def test_every_unused_column_is_named_and_none_is_taken_for_the_rating(save):
    others = ["rated_v", "rated_kwh", "rated_heat_kw", "make", "model", "street", "town"]
    with pytest.warns(NetSafeWarning, match=".*".join(others)):
        devices = read_device_list(save(f"bus,{','.join(others)}\n1{',2' * 7}\n"))
    assert devices.rated_kw.isna().all()
