"""`from_azzalini` and `to_azzalini` against values recorded from R's sn 2.1.0.

Each key names the R function. "marginal" is alpha and tau of ``marginalSECdistr(d, c(1, 3))``, and
"conditional" those of ``conditionalSECdistr(d, 2, 0.3)``. "vcov" is a triangle, and "pmsn" is bivariate,
from one call for each point: given this matrix of points, sn misplaces xi in the second row.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from esndist import ESN

XI, ALPHA = np.array([0.5, -1, 2]), np.array([3, -1, 0.5])
OMEGA = np.array([[4, 1.2, -0.3], [1.2, 1, 0.1], [-0.3, 0.1, 0.25]])
POINTS = np.array([[1, -1, 2], [3, 0, 1.7], [0, -2, 2.5]])
# fmt: off
BY_TAU = {
    0.0: {
        "dsn": [0.2345474643387, 0.3098132181531, 0.1038650661313, 7.45797751443e-09],
        "psn": [0.2393409233214, 0.7967433033642, 0.9622908173047, 0.9999999991984],
        "sn.cumulants": [-0.7593892684286, 1.303938670567, -0.8573208676818, 0.7123782800127],
        "dmsn": [0.1385688933286, 0.07501762839425, 0.01837185146369],
        "pmsn": [0.2066955243476, 0.6822174908128, 0.03884956876264],
        "mean": [1.902916830083, -0.7194166339835, 1.906472211328],
        "vcov": [2.031824367871, 0.8063648735742, -0.1687882911914, 0.9212729747148,
                 0.1262423417617, 0.2412525527461],
        "marginal": [1.868980211683, 0.06771667433634, 0],
        "conditional": [2.4, 0.4898979485566, 0.4883485646109],
    },
    0.8: {
        "dsn": [0.149040860471, 0.2917665063767, 0.2629116975389, 4.939732504503e-05],
        "psn": [0.1518800443969, 0.5452503430437, 0.7741722608214, 0.9999922607577],
        "sn.cumulants": [-0.08016276640519, 1.820823220961, -1.145267379125, 0.2661273309971],
        "dmsn": [0.1133759859917, 0.04793350107538, 0.01503170534277],
        "pmsn": [0.3273845209836, 0.753418405361, 0.08593430545721],
        "mean": [1.146281598217, -0.8707436803566, 1.956914560119],
        "vcov": [2.673236876852, 0.9346473753704, -0.2115491251235, 0.9469294750741,
                 0.1176901749753, 0.2441032750082],
        "marginal": [1.868980211683, 0.06771667433634, 0.8],
        "conditional": [2.4, 0.4898979485566, 1.342932433433],
    },
    -1.3: {
        "dsn": [0.349506506106, 0.002648702774022, 2.645422259722e-05, 7.669281179653e-19],
        "psn": [0.8149283999835, 0.9994934411046, 0.9999962463684, 1],
        "sn.cumulants": [-2.294303816871, 0.8155917533074, -0.3748352999946, 0.4042661113133],
        "dmsn": [0.004610637555074, 0.0742378234325, 0.0006112912233042],
        "pmsn": [0.007953876259321, 0.2936927749987, 0.0003198333158624],
        "mean": [3.612759455179, -0.3774481089641, 1.792482702988],
        "vcov": [1.425824785926, 0.6851649571852, -0.1283883190617, 0.897032991437,
                 0.1343223361877, 0.2385592212708],
        "marginal": [1.868980211683, 0.06771667433634, -1.3],
        "conditional": [2.4, 0.4898979485566, -0.9003502222243],
    },
}
# fmt: on
each_tau = pytest.mark.parametrize(("tau", "sn"), BY_TAU.items(), ids=[str(tau) for tau in BY_TAU])


@each_tau
def test_univariate(tau, sn):
    distribution, x = ESN.from_azzalini(0.5, 1.7**2, -2.5, tau), [-1.5, 0.2, 1, 4]
    assert_allclose(distribution.pdf(x), sn["dsn"], rtol=1e-11)
    assert_allclose(distribution.cdf(x), sn["psn"], rtol=1e-11)
    mean, variance, skewness, kurtosis = distribution.stats("mvsk")
    cumulants = [mean, variance, skewness * variance**1.5, kurtosis * variance**2]
    assert_allclose(cumulants, sn["sn.cumulants"], rtol=1e-9)
    assert_allclose(distribution.to_azzalini(), [0.5, 1.7**2, -2.5, tau])


@each_tau
def test_multivariate(tau, sn):
    distribution = ESN.from_azzalini(XI, OMEGA, ALPHA, tau)
    assert_allclose(distribution.pdf(POINTS), sn["dmsn"], rtol=1e-11)
    assert_allclose(distribution.mean(), sn["mean"], rtol=1e-11)
    assert_allclose(distribution.cov()[np.triu_indices(3)], sn["vcov"], rtol=1e-11)
    pair = ESN.from_azzalini(XI[:2], OMEGA[:2, :2], ALPHA[:2], tau)
    assert_allclose(pair.cdf(POINTS[:, :2]), sn["pmsn"], rtol=1e-9)


@each_tau
def test_derived_distributions_have_sns_parameters(tau, sn):
    distribution = ESN.from_azzalini(XI, OMEGA, ALPHA, tau)
    assert_allclose(np.append(*distribution.marginal([0, 2]).to_azzalini()[2:]), sn["marginal"], rtol=1e-11)
    assert_allclose(np.append(*distribution.conditional(1, 0.3).to_azzalini()[2:]), sn["conditional"], rtol=1e-11)
