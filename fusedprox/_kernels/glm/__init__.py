"""Penalised regression: any loss, any penalty, and the solver that joins them.

A loss (loss.pxd) is a few functions of one row, and a penalty (penalty.pxd) is a norm
with its proximal operator. `LeastSquares` solves the squared loss with any penalty, and
`ProximalNewton` turns every other loss into a sequence of such problems. huber.pyx and
sorted_l1_penalty.pyx are the examples to copy.
"""
