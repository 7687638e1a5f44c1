"""OpenDSS scripts, compiled by the OpenDSS engine and turned into a pandapower net.

`words` splits a script into commands, and `script` gives the engine those that describe a circuit.
`engine` lists that circuit's elements, and `reference` solves it. `branches` takes the primitive
admittances, `power` the loads and plants, `shapes` their profiles, and `buses` the phases and
voltage bases. `net` puts it all together, and `notes` names what is not as in OpenDSS.
"""

from pp_netsafe.io.opendss.net import SUFFIXES, read_script
