import numpy as np
import pandas as pd
import pytest

from sparklsh.cli.report.profiles import Categories, Medians, Members
from sparklsh.cli.report.writing import day, number, share


@pytest.mark.parametrize("heaviest", [1, 5])
def test_medians_and_shares_are_those_of_the_rows_repeated_by_their_weights(heaviest):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "place": rng.choice([0, 1, 3, 4, 5, 6], 200),  # 2 has no rows, and 6 no profile
            "weight": rng.integers(1, heaviest + 1, 200),
            "amount": np.where(rng.random(200) < 0.2, np.nan, rng.lognormal(9, 2, 200)),
            "code": rng.integers(0, 5, 200),
        }
    )
    table.loc[table.place == 4, "amount"] = np.nan
    members = Members(table.place.to_numpy(), table.weight.to_numpy() / 10, 6)
    repeated = table.loc[table.index.repeat(table.weight)]

    medians = Medians.of("amount", table.amount.to_numpy(), members)
    expected = repeated.groupby("place").amount.median().reindex(range(6))
    np.testing.assert_allclose(medians.own, expected)
    assert medians.overall == pytest.approx(repeated.amount.median())

    categories = Categories.of("code", list("abcde"), table.code.to_numpy(), members)
    overall = repeated.code.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(categories.overall, overall)
    assert categories.common(2) == {}
    for place in (0, 1, 3, 4, 5):
        shares = repeated.code[repeated.place == place].value_counts(normalize=True)
        common = categories.common(place)
        assert common == pytest.approx(shares[list(common)].to_dict())
        assert list(common.values())[:3] == pytest.approx(shares.tolist()[:3])
        assert categories.contrasts[place] == pytest.approx((shares - overall).max())


def test_numbers_are_written_as_people_write_them():
    values = [191_400.2, -1234.5, 100, 42.0, 3.14159, 0.000031249, -0.0, 999.96, 6e23, np.nan]
    written = "191,400 -1,234 100 42 3.14 0.0000312 0 1,000 6e+23 none"
    assert list(map(number, values)) == written.split()
    assert number(40.71283, spread=0.02) == "40.713"
    shares = [share(value, 0) for value in (0, 0.001, 0.314, 0.999, 1)]
    assert shares == ["0%", "<1%", "31%", ">99%", "100%"]
    assert (day(-0.5), day(20_000)) == ("1969-12-31", "2024-10-04")
    members = Members(np.zeros(3, int), np.ones(3), 1)
    assert Medians.of("built", np.array([1990.0, 2019, 2020]), members).trait(0)[1] == "2019"
