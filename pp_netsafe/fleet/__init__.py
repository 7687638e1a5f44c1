"""The TCL element: its tables on the net, and the physics of each device."""
