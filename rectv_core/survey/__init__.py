"""What a bounded sample of a scan says of it: its axis, edges, motion, noise and best weights."""
