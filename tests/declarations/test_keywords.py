import re

import pytest

import mgarchjax as mg


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mg.DCC(o=1), "DCC takes no o=. It belongs to the margins: pass margins=GARCH(o="),
        (lambda: mg.DCC(method="joint"), "mg.fit(..., method=...)"),
        (lambda: mg.GARCH(window=10), "mg.rolling(..., window=...)"),
        (lambda: mg.GARCH(corrected=True), "DCC(corrected=...)"),
        (lambda: mg.DCC(kind="diagonal"), "BEKK(kind=...)"),
        (lambda: mg.DCC(asymetric=True), "Did you mean asymmetric=?"),
        (lambda: mg.VAR(xyz=1), "Its keywords are p, diagonal."),
        (lambda: mg.fit(mg.DCC(), [], dist="t"), "mg.fit takes no dist=. It belongs to a model"),
        (lambda: mg.fit(mg.DCC(), [], window=5), "mg.rolling(..., window=...)"),
        (lambda: mg.rolling(mg.DCC(), [], window=5, horizn=2), "Did you mean horizon=?"),
    ],
)
def test_a_keyword_that_belongs_elsewhere_says_where(call, advice):
    with pytest.raises(mg.ModelError, match=re.escape(advice)) as raised:
        call()
    assert isinstance(raised.value, TypeError)


def test_a_users_own_constructor_may_take_anything():
    class Open(mg.GARCH):
        def __init__(self, **options):
            super().__init__(o=options["leverage"])

    assert Open(leverage=1).o == 1


def test_a_warning_points_at_the_users_line():
    returns = mg.datasets.load("ecb_fx")["USD"][:1000].copy()
    returns.iloc[-60:] = 0
    with pytest.warns(mg.MGARCHWarning) as caught:
        mg.fit(mg.GARCH(), returns)
    assert {each.filename for each in caught} == {__file__}
