"""The package's own warning."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than its tolerance.

    The message gives the estimated error. The result is returned as computed.

    Examples
    --------
    >>> import warnings
    >>> from esndist import TESN, AccuracyWarning
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = TESN(0.0, 1.0, a=1.0, tol=1e-18).mean()
    >>> caught[0].category is AccuracyWarning
    True
    """
