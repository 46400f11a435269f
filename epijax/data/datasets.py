"""Small published data sets."""

import pandas as pd

from epijax.data._observations import Observations

__all__ = ["boarding_school"]


def boarding_school() -> Observations:
    """Boys in bed with influenza at an English boarding school of 763, daily from 1978-01-22.

    The series is `in_bed`, a prevalence, and the constant is `population`. The counts are those
    of `influenza_england_1978_school` in the R package outbreaks (MIT licence), which read them
    from a published figure.
    """
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    dates = pd.date_range("1978-01-22", periods=len(in_bed))
    return Observations(dates, {"in_bed": in_bed}, constants={"population": 763})
