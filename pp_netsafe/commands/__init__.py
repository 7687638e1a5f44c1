"""What each command of `pp-netsafe` does. `cli` declares them, and imports these only when run."""
