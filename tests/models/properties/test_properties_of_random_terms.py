"""What must not matter to a model with several random terms."""

import numpy as np
import pytest
from design_cases import model, table
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_cases import quietly
from numpy.testing import assert_allclose, assert_array_equal

few = settings(max_examples=max(settings.default.max_examples // 5, 5))
seeds, shares, skews = st.integers(0, 9999), st.sampled_from([0.0, 0.2, 0.4]), st.sampled_from([0, 2])


def assert_same_fit(one, other):
    """The importance sampler's points follow the order of the levels, so censored fits agree within their error."""
    error = one.mle_retvals["llf_error"] + other.mle_retvals["llf_error"]
    assert one.llf == pytest.approx(other.llf, abs=error + 1e-6)
    gaps = ((one.params - other.params) / one.bse).dropna()
    assert len(gaps) >= 3 and gaps.abs().max() < (0.03 if error > 1e-6 else 1e-4)


@few
@given(seeds, shares, skews, st.booleans())
def test_the_order_of_rows_labels_and_normal_terms_does_not_matter(seed, share, lam, reml):
    data, random = table(seed, labs=6), np.random.default_rng(seed)
    other = data.sample(frac=1, random_state=seed)
    for name in "site", "well", "lab":
        other[name] = random.permutation(list("abcdefgh"))[other[name]]
    terms = ["(1 | site)", "(1 | site:well)", "(1 | lab)"]
    reordered = [terms[0], *terms[:0:-1]] if lam else terms[::-1]  # the first term has the skew
    fits = (model(" + ".join(t), rows, share, lam=lam) for t, rows in ((terms, data), (reordered, other)))
    assert_same_fit(*(quietly(built, reml=reml) for built in fits))


@few
@given(seeds, shares, skews)
def test_a_slash_is_a_term_and_its_interaction(seed, share, lam):
    short, long = (
        model(terms, table(seed), share, lam=lam) for terms in ("(1 | site/well)", "(1 | site) + (1 | site:well)")
    )
    assert short.exog_names == long.exog_names
    assert_array_equal(quietly(short).params, quietly(long).params)


@given(seeds, shares, skews, st.sampled_from(["(1 | lab)", "(1 | site:well)", "(0 + x | site)"]))
def test_a_term_with_no_variance_changes_nothing(seed, share, lam, term):
    data, beta, of_site = table(seed), [1.0, 0.5], 1.2
    alone = model("(1 | site)", data, share, lam=lam)
    both = model(f"(1 | site) + {term}", data, share, lam=[lam, 0] if "x" in term else lam)
    params = [*beta, of_site, 0.8], [*beta, of_site, 0.0, 0.8]
    error = both._likelihood.loglikes(both._standard_parameters(params[1]))[1]
    assert both.loglike(params[1]) == pytest.approx(alone.loglike(params[0]), abs=error + 1e-6)
    assert_allclose(
        both.predict(params[1], data[:2], "quantile", q=0.9),
        alone.predict(params[0], data[:2], "quantile", q=0.9),
        atol=1e-6,
    )
