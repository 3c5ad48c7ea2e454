"""From the angles that were stored or given to the angle and the time of each projection."""
