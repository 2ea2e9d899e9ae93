"""Watch a portfolio's 99% VaR against a limit, and say so whenever the figure cannot be trusted.

python examples/limit_monitor.py URL LIMIT [CURRENCY] SYMBOL=QUANTITY...

This portfolio lasts only as long as the program. The limits of stored ones are printed too.
"""

import sys

from craft_stream import Client

url, limit, *positions = sys.argv[1:]
currency = None if "=" in positions[0] else positions.pop(0)
quantities = {}
for position in positions:
    symbol, _, quantity = position.rpartition("=")
    quantities[symbol] = float(quantity)
desk = {"quantities": quantities, "currency": currency, "levels": [0.99]}


def verdict(risk):
    if risk.status != "ok" or risk.warnings:
        return f"NO CURRENT FIGURE: {risk.reason or risk.warnings[0]}"
    var = risk.var["0.99"][0]
    _, largest = max(zip(risk.contributions["0.99"][0], risk.symbols, strict=True))
    state = f"OVER THE LIMIT, most of all from {largest}" if var > float(limit) else "ok"
    return f"VaR {var:,.2f} {state}"


with Client(url, portfolios={"desk": desk}) as client:
    for event in client:
        if event.type == "forecast" and (risk := event.portfolios.get("desk")):
            note = "" if event.fresh else f" (not current: {event.freshness.source})"
            print(f"{event.seq} {event.time} {verdict(risk)}{note}", flush=True)
        elif event.type == "limit":
            what = f"{event.measure} limit of stored portfolio {event.portfolio}"
            print(f"{event.seq} {event.time} {what}: {event.state} {event.reason}", flush=True)
        elif event.type == "status" and event.state != "live":
            print(f"NO CURRENT FIGURE: {event.state} {event.detail}", flush=True)
        elif event.type in ("disconnected", "gap", "error"):
            print(f"NO CURRENT FIGURE: {event}", flush=True)
