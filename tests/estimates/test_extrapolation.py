"""Three degrees give the limit of a power law, and a sequence without a rate is unresolved."""

import numpy as np
import pytest

from qols_fenicsx.estimates.extrapolation import limit


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_the_limit_of_a_power_law_is_found(degree):
    degrees, exponents = np.arange(degree - 2.0, degree + 1)[:, None], np.array([0.3, 2, 9])
    values = 7 - degrees**-exponents
    found = limit(values, degree)
    assert found.resolved.all()
    assert np.all(np.abs(found.value - 7) < 0.01 * (7 - values[2]))


def test_changes_that_do_not_fall_fit_no_rate_unless_they_are_noise():
    assert not limit([1.0, 1.1, 1.2], 4).resolved
    assert not limit([1.0, 1.0, 1.1], 4).resolved
    found = limit([1.0, 1.0, 1 + 1e-13], 4, noise=1e-12)
    assert found.resolved and found.error < 2e-12
