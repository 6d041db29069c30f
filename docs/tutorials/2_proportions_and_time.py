"""
Proportions, and a forecast
===========================

Where is ozone most often high, and what will it be tomorrow? The first question is about
proportions, which are not normal. The second needs a field that changes in time.
"""

# %%
# How often is ozone high?
# ------------------------
#
# For each station we count the days above 70 ppb, and the days with a measurement.

import numpy as np
import pandas as pd
from matplotlib import pyplot

import bayesmr as bmr

ozone = bmr.datasets.ozone().dropna()
days = ozone.assign(high=ozone["ozone"] > 70).groupby(["longitude", "latitude"])["high"]
sites = days.agg(high="sum", days="size").reset_index()

model = bmr.Model("high ~ field(longitude, latitude)", sites, family="binomial", trials="days")
fit = model.fit(random_seed=0)
stations, shares = sites[["longitude", "latitude"]], sites["high"] / sites["days"]
ax = bmr.plots.surface(
    fit.surface(70), points=stations, values=shares, label="chance of a high day"
)

# %%
# A prediction is for one trial, so it is a probability. The dots are the stations' own shares.
# If the new table has the column of trials, the prediction is a number of days instead.

print(fit.predict(stations[:2]).to_pandas().round(3))
print(fit.total(sites).round(0), "\nObserved:", sites["high"].sum())
assert fit.total(sites)["lower"].item() < sites["high"].sum() < fit.total(sites)["upper"].item()

# %%
# ``total`` adds up the expected values, with an interval. The calibration plot reads as it does for
# normal data. Tall ends would mean that the counts vary more than a binomial allows. Then add a
# column that numbers the rows, and ``(1 | row)`` to the formula.

ax = bmr.plots.calibration(fit)

# %%
# Tomorrow's ozone
# ----------------
#
# Now we use the daily values of twelve days in June, at every second station, and keep the next day
# to check the forecast. The first field is the spatial pattern that persists over all the days. The
# second changes from day to day, and its ``rho`` is the correlation from one day to the next.

ozone = ozone[ozone["station"].isin(ozone["station"].unique()[::2])]
past = ozone[ozone["date"].between("1987-06-08", "1987-06-19")]
formula = "ozone ~ field(longitude, latitude) + field(longitude, latitude, time=date)"
daily = bmr.Model(formula, past).fit(random_seed=0)
print(daily.summary().loc[["field_date_rho", "field_date_sigma", "noise"]].iloc[:, :4].round(2))

# %%
# To forecast, give a later date. We follow one station through the data and four days beyond.

station = ozone[ozone["station"] == past["station"].mode()[0]].set_index("date")
dates = pd.date_range("1987-06-08", "1987-06-23")
rows = pd.DataFrame({"date": dates}).assign(**station[["longitude", "latitude"]].iloc[0])
lower, middle, upper = daily.predictive(rows).quantile([0.025, 0.5, 0.975], noise=True)

ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
ax.fill_between(dates.day, lower, upper, alpha=0.3, label="95% interval")
ax.plot(dates.day, middle)
ax.plot(dates.day, station["ozone"].reindex(dates), "k.", label="measured")
ax.axvline(19.5, color="grey", linestyle=":")
ax.set(xlabel="June 1987", ylabel="ozone (ppb)")
_ = ax.legend()
assert np.all(np.diff(daily.predict(rows)["sd"][-5:-2]) > 0)

# %%
# Past the dotted line the interval widens at once, and the forecast falls back towards the
# station's usual level. The model knows nothing of the weather, so it cannot foresee a change. All
# the stations rise and fall together, so on any one day their forecasts tend to be wrong in the
# same direction.

tomorrow = ozone[ozone["date"] == "1987-06-20"]
found = daily.predict(tomorrow)
print(pd.Series(bmr.score(tomorrow["ozone"], found["mean"], found["sd_obs"])).round(2))

# %%
# So do not judge a forecast by one day. ``daily.cross_validate("future")`` forecasts each of the
# last five. If its coverage is low, use a longer record, or add covariates that are themselves
# forecast, such as the temperature. :doc:`/families` has the other distributions and dynamics.
