"""`python -m pp_netsafe`."""

from pp_netsafe.cli import main

if __name__ == "__main__":
    main(prog_name="pp-netsafe")
