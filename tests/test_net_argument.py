"""Every public call that takes a net says what to do when it is given something else."""

import inspect
from operator import attrgetter

import pandas as pd
import pytest
from cases import chain
from pandapower.control.basic_controller import Controller

import pp_netsafe as ns

# For the other arguments that have no default.
HISTORY = pd.DataFrame({0: 0.5}, pd.date_range("2024-07-01", periods=200, freq="15min"))
OTHERS = {"history": HISTORY, "bus": 1, "n_devices": 5, "reference_mw": [0.1]}


def public_names():
    """All functions, classes and methods, but for those that only pandapower's loop calls."""
    for name in ns.__all__:
        yield name
        owner = getattr(ns, name)
        for member, value in inspect.getmembers(owner, inspect.isroutine):
            is_ours = (getattr(value, "__module__", None) or "").startswith("pp_netsafe")
            is_imported = inspect.ismodule(owner) and value.__module__ != owner.__name__
            if is_ours and member[0] != "_" and not (is_imported or hasattr(Controller, member)):
                yield f"{name}.{member}"


def takes_a_net(name):
    found = attrgetter(name)(ns)
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    return callable(found) and not is_error and "net" in inspect.signature(found).parameters


NAMES = list(filter(takes_a_net, public_names()))


def call(function, net, **more):
    needed = {
        name: OTHERS.get(name)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
    }
    return function(**needed | more | {"net": net})


def test_the_walk_finds_functions_classes_and_methods():
    assert {"simulate", "Feeder", "Utility.update_net", "plots.feeder"} <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_anything_but_a_net_is_refused_with_the_remedy(name):
    function, more = attrgetter(name)(ns), {}
    if "self" in inspect.signature(function).parameters:
        ns.create_tcl_fleet(net := chain(), 1, 5)
        owner = getattr(ns, name.partition(".")[0])
        more["self"] = call(owner, net) if owner is ns.Utility else ns.NormalLoads(net)
    for wrong in ("net.json", None, dict(chain()), HISTORY):
        with pytest.raises(ns.NetSafeError, match=r"net is a \w+; pass a pandapower net"):
            call(function, wrong, **more)
