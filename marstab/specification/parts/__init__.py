"""The parts of a model other than its dynamics, which are in `transforms`.

    y[t] = Z x[t] + d[t] + v,   v ~ N(0, H[t])       observation
    x[first row of a run] ~ N(mean, cov)             first state

For a count or a censored value, that y is the *signal*, and its family draws the sample from it.
Everything is indexed by the row that a step leads *to*. Matrices may be complex, and may have a
stack of parameter vectors as leading axes.
"""
