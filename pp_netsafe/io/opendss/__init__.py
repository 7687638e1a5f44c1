"""OpenDSS scripts, compiled by the OpenDSS engine and turned into a pandapower net.

`words` splits a script into commands, and `script` gives the engine those that describe a circuit.
`engine` solves that circuit and lists its elements. `branches` takes their primitive admittances,
`power` the loads and plants, `shapes` their profiles, and `buses` the phases and voltage bases.
`net` puts it all together.
"""

from pp_netsafe.io.opendss.net import SUFFIXES, read_script
