"""Finding the rotation axis. `finder` weighs the estimates of the other modules."""
