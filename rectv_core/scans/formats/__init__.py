"""A reader for each way to save a scan. Each gives a `Recording`; `sources` chooses among them."""
