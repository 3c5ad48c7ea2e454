"""Arrays and files. Internal.

Each package imports only those after it: pipeline, planning, survey, devices, corrections, method,
scans and results, parameters, common.
"""
