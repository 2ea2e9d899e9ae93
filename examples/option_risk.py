"""The risk of an option, which craft-stream does not price: reprice it on each of the paths.

python examples/option_risk.py

The position is a sold three-month EURUSD straddle, on the sample's last forecast. Its delta is
nearly zero, so a linear VaR sees almost no risk. Implied volatility is held fixed here. To let it
move, put a volatility index in the panel and read it off the same paths.
"""

from pathlib import Path

import numpy as np
from scipy.stats import norm

from craft_stream import Forecaster, read_history

QUANTITY = -10_000_000  # euros
VOLATILITY = 0.07
YEARS_LEFT = 0.25
DAYS_AHEAD = 5


def straddle(spot, strike, years):
    """The Black-Scholes value of a call and a put, with interest rates of zero."""
    spread = VOLATILITY * np.sqrt(years)
    d1 = np.log(spot / strike) / spread + spread / 2
    call = spot * norm.cdf(d1) - strike * norm.cdf(d1 - spread)
    return 2 * call - (spot - strike)


def show(title, profits, weights):
    var = -np.quantile(profits, 0.01, weights=weights, method="inverted_cdf")
    es = var + weights @ np.maximum(-profits - var, 0) / 0.01
    print(f"{title:<20} 99% VaR {var:>9,.0f} USD   ES {es:>9,.0f} USD")


def repriced(forecast):
    prices, weights = forecast.paths(prices=True)
    later = prices[:, forecast.horizons.index(DAYS_AHEAD), forecast.symbols.index("EURUSD")]
    change = straddle(later, spot, YEARS_LEFT - DAYS_AHEAD / 252) - straddle(spot, spot, YEARS_LEFT)
    return QUANTITY * change, weights


sample = Path(__file__).parents[1] / "replay_data/ecb_rates.csv"
history = read_history(sample, symbols=["EURUSD", "EURGBP"])
model = Forecaster(history.symbols, window=DAYS_AHEAD)
for bar in list(history)[-1500:]:
    model.learn_one(bar)
forecast = model.forecast()
spot = forecast.last[0]

delta = (straddle(spot + 1e-6, spot, YEARS_LEFT) - straddle(spot - 1e-6, spot, YEARS_LEFT)) / 2e-6
prices, weights = forecast.paths(prices=True)
show("by its delta alone", QUANTITY * delta * (prices[:, -1, 0] - spot), weights)
show("repriced", *repriced(forecast))
show("if EURGBP falls 3%", *repriced(forecast.given({"EURGBP": -0.03}, DAYS_AHEAD)))
