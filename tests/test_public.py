"""What a release promises: its names and signatures, a light import, and stored objects that still open."""

import ast
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import esndist
from esndist import ESN, FESN, TESN

DATA, PACKAGE = Path(__file__).parent / "data", Path(esndist.__file__).parent


def public_objects():
    """Every exported name, and the members that this package defines on them and on what they return."""
    from esndist.models.inference import margins, prediction, profile, resampling
    from esndist.models.mixed import results as mixed_results
    from esndist.models.regression import results

    returned = [
        results.CensoredESNResults,
        resampling.Bootstrap,
        profile.Profile,
        prediction.Prediction,
        margins.MarginalEffects,
        mixed_results.CensoredMixedESNResults,
    ]
    owners = {name: getattr(esndist, name) for name in esndist.__all__} | {c.__name__: c for c in returned}
    for name, owner in owners.items():
        yield name, owner
        kind = owner if inspect.isclass(owner) else type(owner)
        own = [base for base in kind.__mro__ if base.__module__.startswith("esndist")]
        for member in sorted({key for base in own for key in vars(base) if not key.startswith("_")}):
            yield f"{name}.{member}", inspect.getattr_static(kind, member)


def signatures():
    for name, value in public_objects():
        value = getattr(value, "__func__", value)
        if inspect.isfunction(value) or name in (
            "ESN",
            "TESN",
            "FESN",
            "EST",
            "TEST",
            "FEST",
            "CensoredESN",
            "CensoredMixedESN",
        ):
            bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
            name += str(inspect.Signature(bare))
        yield name


def test_signatures_are_as_released():
    assert list(signatures()) == (DATA / "signatures.txt").read_text().splitlines()


def test_every_public_name_has_an_example():
    for name, value in public_objects():
        value = getattr(value, "__func__", value)
        if "." not in name or (inspect.isfunction(value) and name.split(".")[0] in ("ESN", "TESN", "FESN")):
            assert ">>>" in value.__doc__, name


def test_import_is_light():
    heavy = "[name for name in ('statsmodels', 'pandas', 'matplotlib', 'scipy.stats') if name in sys.modules]"
    code = f"import sys, esndist; print({heavy}); esndist.TESN(0, 1, a=0).cov(); print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["[]", "[]"]


def test_type_checkers_see_every_public_name():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(esndist))) if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in imports if node.level for alias in node.names} == set(esndist.__all__)
    assert (PACKAGE / "py.typed").exists()
    assert not hasattr(esndist, "Tesn")


def stored_objects():
    """What data/distributions-1.pickle was made from."""
    Sigma = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], ["x", "y"], ["x", "y"])
    return [
        ESN(0.5, 2.0, -3.0, [0.0, 1.0]),
        TESN([0.0, 1.0], Sigma, [3.0, -1.0], 0.5, [0.0, -np.inf], 2.0, tol=1e-7),
        FESN([0.0, 1.0], Sigma.to_numpy(), 2.0),
        esndist.esn(2.0, 0.5, loc=1.0, scale=3.0),
        esndist.tesn(2.0, 0.5, -1.0, 2.0),
        esndist.fesn(1.0, 2.0, 0.5),
    ]


def test_pickles_of_format_1_open_whole():
    stored = pickle.loads((DATA / "distributions-1.pickle").read_bytes())
    for old, new in zip(stored, stored_objects(), strict=True):
        assert_allclose([old.mean(), old.var()], [new.mean(), new.var()], rtol=1e-12)
        assert_array_equal(old.support(), new.support())
    assert list(map(repr, stored[:3])) == list(map(repr, stored_objects()[:3]))
    with pytest.raises(ValueError, match="labelled"):
        stored[1].pdf(pd.Series([1.0, 1.0], ["y", "x"]))


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="later esndist"):
        ESN.__new__(ESN).__setstate__({"format": 2})
