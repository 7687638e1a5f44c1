import pandapower.networks as pn

import pp_netsafe as ns
from pp_netsafe.grid import grid_of


def test_the_graph_is_searched_again_only_if_other_places_are_joined():
    net = pn.create_cigre_network_mv()
    first = grid_of(net).topology
    net.trafo["vk_percent"] *= 1.1
    assert grid_of(net).topology is first
    net.ext_grid["vm_pu"] = 1.01
    assert grid_of(net).topology.parent is first.parent
    assert ns.cross_check(net).max_vm_error_pu < 1e-8
    net.switch["closed"] = True
    assert len(grid_of(net).topology.links) > len(first.links)
    assert ns.cross_check(net).max_vm_error_pu < 1e-8
