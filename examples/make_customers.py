"""Write customers.csv: 600 made-up customers in three segments, with skewed amounts."""

from pathlib import Path

import numpy as np
import pandas as pd

random = np.random.default_rng(0)
segment = random.permutation(np.repeat([0, 1, 2], [330, 180, 90]))
count = len(segment)


def around(medians: list[float], deviation: float) -> np.ndarray:
    return np.array(medians)[segment] * random.lognormal(0, deviation, count)


usual_plan = np.array(["free", "plus", "business"])[segment]
table = pd.DataFrame(
    {
        "customer": np.arange(1001, 1001 + count),
        "spend": around([60, 700, 6000], 0.5).round(2),
        "visits": around([12, 150, 35], 0.35).round().astype(int),
        "discount_share": random.normal(np.array([0.4, 0.15, 0.25])[segment], 0.04).round(3),
        "plan": np.where(random.random(count) < 0.85, usual_plan, random.permutation(usual_plan)),
        "region": random.choice(["north", "south", "east", "west"], count),
    }
)
table.loc[random.choice(count, 12, replace=False), "discount_share"] = np.nan
table.to_csv(Path(__file__).with_name("customers.csv"), index=False)
