"""Files in: scans as beamlines save them. `opening` makes a `Scan` of any of them."""
