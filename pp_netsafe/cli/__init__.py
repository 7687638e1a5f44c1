"""The `pp-netsafe` command.

`program` and `live_program` declare the commands, with the shared `options`. Each other file does
the work of one command, and is imported only when that is run. `live` opens the utility for `bound`
and `serve`, and `runs` serves the commands that may run on a cluster. It offers `main`.
"""

from pp_netsafe.cli.program import main
