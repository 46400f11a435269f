"""Checks that the tests make on one problem, made on more. `make studies` runs them.

They need the data in ../shared/data.
"""

import problems
import pytest
from analysis import test_identifiability as identifiability
from inference import test_hard_posteriors as hard
from inference import test_references as references


def test_nuts_on_the_sir_study():
    references.test_sir_study(shared_data=None, sampler="nuts")


def test_nuts_on_lynx_and_hare():
    references.test_lynx_hare(shared_data=None, sampler="nuts")


@pytest.mark.filterwarnings("ignore:The posterior of `effect` has a heavy tail")
@pytest.mark.parametrize("name", ["cut_curve", "both_tails"])
def test_a_hard_posterior_is_right_among_easy_parameters(name):
    hard.test_a_hard_posterior_is_right_among_easy_parameters(name, size=24, modes=1)


@pytest.mark.parametrize("name", ["study", "lynx_hare"])
def test_no_false_alarm_of_identifiability(name):
    identifiability.test_no_false_alarm(getattr(problems, name), getattr(problems, f"{name}_data"))
