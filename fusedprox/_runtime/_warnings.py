"""The library's own warnings."""


class ConvergenceWarning(UserWarning):
    """An iterative solver ran out of iterations before it met its tolerance.

    Examples
    --------
    >>> import warnings, fusedprox
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fusedprox.ConvergenceWarning)
    """
