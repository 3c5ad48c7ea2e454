"""Jobs that wait for a scan which is still being written."""
