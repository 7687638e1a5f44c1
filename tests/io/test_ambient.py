import pytest

from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.io.ambient import read_ambient

DAY = "time,humidity,temp\n11:00,40,28\n12:00,41,30\n13:30,42,33\n14:00,43,32\n"


def test_sample_before_the_start_is_kept(save):
    assert read_ambient(save(DAY), start="13:00").to_dict() == {-3600: 30, 1800: 33, 3600: 32}
    assert read_ambient(save(DAY), start="13:30").to_dict() == {0: 33, 1800: 32}
    assert read_ambient(save(DAY)).index[0] == 0


@pytest.mark.parametrize(
    ("header", "value"),
    [("T (°F)", 50), ("temp_f", 50), ("degF", 50), ("T [K]", 283.15), ("T", 10)],
)
def test_units(save, header, value):
    ambient = read_ambient(save(f"hour,{header}\n0,{value}\n1,{value}\n"))
    assert ambient.to_dict() == pytest.approx({0: 10, 3600: 10})


def test_day_of_a_longer_record(save):
    path = save("time,temp\n2024-07-01 18:00,25\n2024-07-02 06:00,15\n")
    assert read_ambient(path, day=2).to_dict() == {-21600: 25, 21600: 15}


def test_missing_value_is_left_out_with_a_warning(save):
    with pytest.warns(NetSafeWarning, match="line 3"):
        assert read_ambient(save(DAY.replace(",30\n", ",\n"))).tolist() == [28, 33, 32]


@pytest.mark.parametrize(
    ("content", "start", "message"),
    [
        (DAY, "10:00", "covers 11:00:00 to 14:00:00"),
        (DAY, "noon", "--start"),
        (DAY.replace("33", "91"), None, "line 4.*°F"),
        ("time,temp\n0,20\n1,21\n", None, "seconds, minutes or hours"),
        ("temp\n20\n21\n", None, "no column of times"),
    ],
)
def test_doubtful_record_is_refused(save, content, start, message):
    with pytest.raises(InputError, match=message):
        read_ambient(save(content), start=start)
