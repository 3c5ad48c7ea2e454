"""The mathematics, on arrays: it knows no file, parameters model or plan.

`primal_dual` is the paper's iteration, and `device` says which kernels it runs on.
"""
