"""The growth of CO2 at Mauna Loa, from the weekly record of Keeling and Whorf (Scripps).

The data ship with statsmodels. Also needs matplotlib.
"""

import pandas as pd
import statsmodels.api as sm

import markovgls as mg

co2 = sm.datasets.co2.load_pandas().data.co2
year = pd.Timedelta(days=365.25)


def design(dates):
    trend = mg.design.polynomial(dates, 2, origin=pd.Timestamp("1980-01-01"), unit=year)
    X = pd.DataFrame(trend, dates, ["ppm in 1980", "per year", "per year²"])
    X[["cos", "sin", "cos 2", "sin 2"]] = mg.design.harmonics(dates, year, 2)
    return X


X = design(co2.index)
start = mg.Exponential(year) + mg.Exponential(year / 20, 0.1)
res = mg.fit(co2, X, start, co2.index, estimate="reml", missing="drop")
print(res.summary())

naive = mg.fit(co2, X, mg.White(1), co2.index, estimate="scale", missing="drop")
factor = res.bse["per year"] / naive.bse["per year"]
print(f"\nOrdinary least squares understates the error of the trend {factor:.0f} times.")

future = pd.date_range("2002-07-01", periods=3, freq="365D")
mean, std = res.predict(design(future), future, return_std=True)
print(pd.DataFrame({"forecast": mean, "std": std}).round(2))
res.plot().savefig("co2.png", dpi=90)
