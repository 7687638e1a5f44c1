"""The utility's side: from meter readings to a certified set of commands."""
