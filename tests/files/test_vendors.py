"""Real vendor files, and made-up rows in the layouts of vendors we have no file of."""

import pytest

from craft_stream.files.history import read_history
from tests.support.histories import panel, write

# File, symbol, rows, and the panel's first and last lines, taken from the files' own text.
REAL = """
binance_futures_klines* LINKUSDT 299 2026-02-01T00:01:00Z,9.987 2026-02-01T04:59:00Z,10.025
binance_futures_trades* ETHUSDT 299 2024-04-20T00:01:00Z,3054.78 2024-04-20T00:01:00Z,3054.78
binance_spot_aggTrades* BTCUSDT 10 2021-12-14T09:30:00Z,47320.86 2021-12-14T09:30:00Z,47320.86
binance_spot_klines_ms* ADABTC 10 2021-11-27T00:01:00Z,2.854e-05 2021-11-27T00:10:00Z,2.865e-05
binance_spot_klines_us* BTCUSDT 300 2025-01-01T01:00:00Z,94401.14 2025-01-13T12:00:00Z,90851.22
cryptodatadownload* BTCUSDT 298 2025-05-31,104591.88 2026-03-30,66797.37
dukascopy* EURUSD 299 2020-07-01T01:00:00Z,1.12306 2020-07-17T11:00:00Z,1.14283
ecb* USD 299 2025-09-23,1.1793 2026-11-23,1.0939
fred* DGS10 299 1962-01-02,4.06 1963-02-21,3.95
histdata* EURUSD 300 2018-01-01T22:01:00Z,1.201 2018-01-02T03:01:00Z,1.20094
investing* Bitcoin 719 2022-04-06,43173.0 2024-03-24,67211.9
kraken_ohlcvt* BTCUSDC 300 2023-01-01T00:01:00Z,16522.66 2023-01-01T19:05:00Z,16591.69
kraken_trades* BCHEUR 300 2023-01-02T00:49:00Z,90.07 2023-01-02T17:10:00Z,93.64
metatrader5* BTCUSD 299 2019-01-01T01:00:00Z,3751.3 2019-01-13T11:00:00Z,3648.53
nasdaq* AAPL 299 2024-01-08,185.56 2025-03-18,212.69
stooq_pl* pl_cl_c 299 2007-01-03,58.33 2008-03-11,108.76
stooq_spx* spx_d_ragged 299 1900-05-01,6.51 1901-05-02,9.1
tardis* BTCUSDT 299 2020-02-22T00:01:00Z,9682.31 2020-02-22T00:03:00Z,9678.6
tradingview* BTCUSD 299 2015-08-29T00:00:00Z,231.65 2016-06-22T00:00:00Z,667.54
yahoo* NSEI 299 2011-02-10,5225.799805 2012-04-25,5202.0
yfinance* XLK 297 2018-01-02,29.8729248046875 2019-03-08,32.67877197265625
"""


@pytest.mark.parametrize("case", REAL.strip().splitlines(), ids=lambda case: case.split("*")[0])
def test_real_file_reads_with_no_flag(shared, case):
    pattern, symbol, rows, first, last = case.split()
    [path] = (shared / "data/formats").glob(pattern)
    history = read_history(path)
    lines = [",".join(line.split(",")[:2]) for line in panel(history)]
    assert (lines[0], lines[1], lines[-1]) == (f"time,{symbol}", first, last)
    n_empty = history.counters.get("row_without_price", 0)
    assert (history.ticks or len(history) + n_empty) == int(rows)


def test_every_real_file_is_listed(shared):
    assert len(list((shared / "data/formats").iterdir())) == len(REAL.strip().splitlines())


DAILY = ["2024-01-16,10.5", "2024-01-17,11.5"]
MINUTES = ["2024-01-16T14:31:00Z,10.5", "2024-01-16T14:32:00Z,11.5"]
TICKS = ["2024-01-16T14:31:00Z,100.25", "2024-01-16T14:32:00Z,100.5"]
TWO = ["2024-01-16,10.5,20.5", "2024-01-17,11.5,21.5"]

# Name, then the file's name, its text, its symbols and its bars.
LAYOUTS = {
    "alpha_vantage": (
        "daily_adjusted_IBM.csv",
        "timestamp,open,high,low,close,adjusted_close,volume,dividend_amount,split_coefficient\n"
        "2024-01-17,22,24,21,23,11.5,900,0.0,1.0\n2024-01-16,20,22,19,21,10.5,800,0.0,1.0",
        "IBM",
        DAILY,
    ),
    "alpha_vantage_json": (
        "IBM.json",
        '{\n "Meta Data": {"2. Symbol": "IBM"},\n "Time Series (Daily)": {\n'
        '  "2024-01-17": {"1. open": "11", "2. high": "12", "3. low": "10", "4. close": "11.5"},\n'
        '  "2024-01-16": {"1. open": "10", "2. high": "11", "3. low": "9", "4. close": "10.5"}}}',
        "IBM",
        DAILY,
    ),
    "polygon_flat": (
        "2024-01-16.csv",
        "ticker,volume,open,close,high,low,window_start,transactions\n"
        "A,5,10,10.5,11,9,1705415400000000000,3\nA,5,11,11.5,12,10,1705415460000000000,3",
        "A",
        MINUTES,
    ),
    "polygon_rest": (
        "reply.json",
        '{"ticker":"A","results":[{"v":5,"vw":10.2,"o":10,"c":10.5,"h":11,"l":9,"t":1705415400000},'
        '{"v":5,"vw":11.2,"o":11,"c":11.5,"h":12,"l":10,"t":1705415460000}],"status":"OK"}',
        "A",
        MINUTES,
    ),
    "databento_ohlcv": (
        "glbx-mdp3.csv",
        "ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume,symbol\n"
        "1705415400000000000,33,1,7,10000000000,11000000000,9000000000,10500000000,5,ESH4\n"
        "1705415460000000000,33,1,7,11000000000,12000000000,10000000000,11500000000,5,ESH4",
        "ESH4",
        MINUTES,
    ),
    "databento_book": (
        "book.csv",
        "ts_recv,ts_event,action,side,price,size,bid_px_00,ask_px_00,symbol\n"
        "2024-01-16T14:31:00.1Z,2024-01-16T14:30:59.9Z,A,B,95.0,1,100.0,100.5,ESH4\n"
        "2024-01-16T14:31:07.1Z,2024-01-16T14:31:07.0Z,C,A,105.0,1,100.25,100.75,ESH4",
        "ESH4",
        TICKS,
    ),
    "tiingo": (
        "SPY.csv",
        "date,close,high,low,open,volume,adjClose,adjHigh,adjLow,adjOpen,adjVolume,divCash\n"
        "2024-01-16T00:00:00.000Z,21,22,19,20,8,10.5,11,9.5,10,16,0.0\n"
        "2024-01-17T00:00:00.000Z,23,24,21,22,9,11.5,12,10.5,11,18,0.0",
        "SPY",
        DAILY,
    ),
    "interactive_brokers": (
        "SPY.csv",
        ",date,open,high,low,close,volume,average,barCount\n"
        "0,20240116 09:30:00 US/Eastern,10,11,9,10.5,5,10.2,3\n"
        "1,20240116 09:31:00 US/Eastern,11,12,10,11.5,5,11.2,3",
        "SPY",
        MINUTES,
    ),
    "bloomberg_one": (
        "grid.csv",
        "Security,SPX Index\nStart Date,1/16/2024\nEnd Date,1/17/2024\nPeriod,D\n,\n"
        "Date,PX_LAST\n1/17/2024,11.5\n1/16/2024,10.5",
        "SPX Index",
        DAILY,
    ),
    "bloomberg_shared_dates": (
        "grid.csv",
        "Start Date,1/16/2024,\nEnd Date,1/17/2024,\n,,\n,A Index,B Index\n"
        ",Last Price,Last Price\nDates,PX_LAST,PX_LAST\n1/16/2024,10.5,20.5\n1/17/2024,11.5,21.5",
        "A Index,B Index",
        TWO,
    ),
    "bloomberg_own_dates": (
        "grid.csv",
        "A Index,,,B Index,\nDate,PX_LAST,,Date,PX_LAST\n"
        "1/16/2024,10.5,,1/17/2024,21.5\n1/17/2024,11.5,,,",
        "A Index,B Index",
        ["2024-01-16,10.5,", "2024-01-17,11.5,21.5"],
    ),
    "refinitiv_ticks": (
        "trth.csv",
        "#RIC,Date[G],Time[G],GMT Offset,Type,Price,Volume\n"
        "IBM.N,16-JAN-2024,14:30:01.123456,-5,Trade,100.25,100\n"
        "IBM.N,16-JAN-2024,14:31:07.000001,-5,Trade,100.5,200",
        "IBM.N",
        TICKS,
    ),
    "refinitiv_workspace": (
        "VOD.L.csv",
        "Price History\nVOD.L\n\nExchange Date,Close,Net,%Chg,Open,Low,High,Volume\n"
        '17-Jan-2024,11.5,+1.0,+9.52%,11,10,12,"1,200,000"\n'
        '16-Jan-2024,10.5,-0.1,-0.94%,10,9,11,"1,100,000"',
        "VOD.L",
        DAILY,
    ),
    "metatrader4": (
        "EURUSD1.csv",
        "2024.01.16,14:30,10.4,10.6,10.3,10.5,51\n2024.01.16,14:31,10.5,11.6,10.4,11.5,40",
        "EURUSD1",
        MINUTES,
    ),
    "metatrader5_ticks": (
        "EURUSD_202401160000_202401162359.csv",
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>\n"
        "2024.01.16\t14:30:01.123\t100.0\t100.5\t\t\t6\n"
        "2024.01.16\t14:31:07.456\t\t101.0\t\t\t4",
        "EURUSD",
        TICKS,
    ),
    "ninjatrader": (
        "ES.Last.txt",
        "20240116 143100;10.4;10.6;10.3;10.5;51\n20240116 143200;10.5;11.6;10.4;11.5;40",
        "ES",
        MINUTES,
    ),
    "ninjatrader_ticks": (
        "ES.Last.txt",
        "20240116 143001 1230000;100.25;100;100.25;3\n20240116 143107 0000000;100.5;100.25;100.5;1",
        "ES",
        TICKS,
    ),
    "histdata_ticks": (
        "DAT_ASCII_EURUSD_T_202401.csv",
        "20240116 093001123,100.0,100.5,0\n20240116 093107456,100.25,100.75,0",
        "EURUSD",
        TICKS,
    ),
    "stooq_bulk": (
        "aapl.us.txt",
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
        "AAPL.US,D,20240116,000000,10,11,9,10.5,5,0\nAAPL.US,D,20240117,000000,11,12,10,11.5,5,0",
        "AAPL.US",
        DAILY,
    ),
    "finam": (
        "export.txt",
        "<TICKER>;<PER>;<DATE>;<TIME>;<OPEN>;<HIGH>;<LOW>;<CLOSE>;<VOL>\n"
        "SBER;1;20240116;143000;10;11;9;10.5;5\nSBER;1;20240116;143100;11;12;10;11.5;5",
        "SBER",
        MINUTES,
    ),
    "bybit": (
        "BTCUSDT2024-01-16.csv",
        "timestamp,symbol,side,size,price,tickDirection,trdMatchID,grossValue\n"
        "1705415401.1234,BTCUSDT,Buy,0.5,100.25,PlusTick,9f1c-aa,5e+09\n"
        "1705415467.5,BTCUSDT,Sell,0.1,100.5,PlusTick,77b2-ab,1e+09",
        "BTCUSDT",
        TICKS,
    ),
    "bybit_spot": (
        "BTCUSDT2024-01-16.csv",
        "id,timestamp,price,volume,side\n"
        "1,1705415401123,100.25,0.5,buy\n2,1705415467500,100.5,0.1,sell",
        "BTCUSDT",
        TICKS,
    ),
    "okx": (
        "BTC-USDT-trades-2024-01-16.csv",
        "trade_id/撮合id,side/交易方向,size/数量,price/价格,created_time/成交时间\n"
        "1,buy,0.5,100.25,1705415401123\n2,sell,0.1,100.5,1705415467500".encode("gbk"),
        "BTC-USDT",
        TICKS,
    ),
    "truefx": (
        "EURUSD-2024-01.csv",
        "EUR/USD,20240116 14:30:01.123,100.0,100.5\nEUR/USD,20240116 14:31:07.456,100.25,100.75",
        "EUR/USD",
        TICKS,
    ),
    "fxcm": (
        "EURUSD.csv",
        "DateTime,BidOpen,BidHigh,BidLow,BidClose,AskOpen,AskHigh,AskLow,AskClose\n"
        "01/16/2024 14:30:00.000,10,11,9,10,11,12,10,11\n"
        "01/16/2024 14:31:00.000,10,12,9,11,11,13,10,12",
        "EURUSD",
        MINUTES,
    ),
    "barchart": (
        "spy_daily_historical-data-01-17-2024.csv",
        "Time,Open,High,Low,Last,Change,%Chg,Volume\n01/17/2024,11,12,10,11.5,1,+9.52%,5\n"
        '01/16/2024,10,11,9,10.5,0,unch,5\n"Downloaded from Barchart.com as of 01-17-2024 05:00pm"',
        "spy",
        DAILY,
    ),
    "coinmarketcap": (
        "Bitcoin.csv",
        "timeOpen;timeClose;timeHigh;timeLow;open;high;low;close;volume\n"
        '"2024-01-16T00:00:00.000Z";"2024-01-16T23:59:59.999Z";"2024-01-16T08:00:00.000Z";'
        '"2024-01-16T09:00:00.000Z";10;11;9;10.5;5\n'
        '"2024-01-17T00:00:00.000Z";"2024-01-17T23:59:59.999Z";"2024-01-17T08:00:00.000Z";'
        '"2024-01-17T09:00:00.000Z";11;12;10;11.5;5',
        "Bitcoin",
        ["2024-01-17T00:00:00Z,10.5", "2024-01-18T00:00:00Z,11.5"],
    ),
    "coinbase_candles": (
        "BTC-USD.json",
        "[[1705415460,10.4,11.6,10.5,11.5,4],[1705415400,10.3,10.6,10.4,10.5,5]]",
        "BTC-USD",
        MINUTES,
    ),
    "german_bank": (
        "SAP.csv",
        "SAP SE (WKN: 716460 Börse: Xetra)\n\nDatum;Eröffnung;Hoch;Tief;Schluss;Volumen\n"
        "17.01.2024;11,00;12,00;10,00;11,50 €;1.200.000\n"
        "16.01.2024;10,00;11,00;9,00;10,50 €;1.100\n".encode("cp1252"),
        "SAP",
        DAILY,
    ),
    "french_bank": (
        "TTE.txt",
        "date\touv\thaut\tbas\tclot\tvol\tdevise\t\n"
        "16/01/2024 00:00\t10\t11\t9\t10,5\t1 200\tEUR\t\n"
        "17/01/2024 00:00\t11\t12\t10\t11,5\t1 300\tEUR\t\n",
        "TTE",
        DAILY,
    ),
    "abc_bourse": (
        "Cotations.txt",
        "FR0000120271;16/01/24;10,4;10,6;10,3;10,5;51\nFR0000120271;17/01/24;10,5;11,6;10,4;11,5;4",
        "FR0000120271",
        DAILY,
    ),
    "japanese_broker": (
        "7203.csv",
        "日付,始値,高値,安値,終値,出来高\n2024年1月16日,10,11,9,10.5,5\n"
        "2024年1月17日,11,12,10,11.5,5".encode("cp932"),
        "7203",
        DAILY,
    ),
    "federal_reserve": (
        "FRB_H15.csv",
        "Series Description,Yield at 1 year,Yield at 2 years\nUnit:,Percent,Percent\n"
        "Multiplier:,1,1\nCurrency:,NA,NA\nTime Period,Y01,Y02\n"
        "2024-01-15,ND,ND\n2024-01-16,10.5,20.5\n2024-01-17,11.5,21.5",
        "Y01,Y02",
        TWO,
    ),
    "yfinance_by_field": (
        "prices.csv",
        "Price,Close,Close,High,High,Volume,Volume\nTicker,LOW,C,LOW,C,LOW,C\nDate,,,,,,\n"
        "2024-01-16,10.5,20.5,11,21,5,6\n2024-01-17,11.5,21.5,12,22,5,6",
        "LOW,C",
        TWO,
    ),
    "yfinance_by_ticker": (
        "prices.csv",
        "Ticker,A,A,A,7203.T,7203.T,7203.T\nPrice,Open,Close,Adj Close,Open,Close,Adj Close\n"
        "Date,,,,,,\n2024-01-16,1,2,10.5,3,4,20.5\n2024-01-17,1,2,11.5,3,4,21.5",
        "A,7203.T",
        TWO,
    ),
    "yfinance_history": (
        "AAPL.csv",
        "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits\n"
        "2024-01-16 00:00:00-05:00,10,11,9,10.5,5,0,0\n"
        "2024-01-17 00:00:00-05:00,11,12,10,11.5,5,0,0",
        "AAPL",
        DAILY,
    ),
    "quantmod": (
        "prices.csv",
        '"A.Open","A.Close","A.Adjusted","B.Open","B.Close","B.Adjusted"\n'
        '"2024-01-16",1,2,10.5,3,4,20.5\n"2024-01-17",1,2,11.5,3,4,21.5',
        "A,B",
        TWO,
    ),
    "tickers_that_are_words": (
        "prices.csv",
        "Date,LOW,OPEN\n2024-01-16,10.5,20.5\n2024-01-17,11.5,21.5",
        "LOW,OPEN",
        TWO,
    ),
    "tickers_that_are_numbers": (
        "prices.csv",
        ",7203,0005\n2024-01-16,10.5,20.5\n2024-01-17,11.5,21.5",
        "7203,0005",
        TWO,
    ),
    "crsp": (
        "wrds.csv",
        "PERMNO,date,PRC,VOL\n10001,20240116,10.5,5\n10001,20240117,11.5,5\n"
        "10002,20240116,20.5,5\n10002,20240117,21.5,5",
        "10001,10002",
        TWO,
    ),
    "melted": (
        "long.csv",
        "when,what,how much\n2024-01-16,A,10.5\n2024-01-16,B,20.5\n"
        "2024-01-17,A,11.5\n2024-01-17,B,21.5",
        "A,B",
        TWO,
    ),
    "spaces": ("x.txt", "date   A   B\n2024-01-16  10.5  20.5\n2024-01-17  11.5 21.5", "A,B", TWO),
}


@pytest.mark.parametrize("vendor", LAYOUTS)
def test_layout_reads_with_no_flag(tmp_path, vendor):
    name, text, symbols, bars = LAYOUTS[vendor]
    assert panel(write(tmp_path, text, name)) == [f"time,{symbols}", *bars]
