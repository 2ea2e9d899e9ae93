"""What column names mean, in the languages and abbreviations that vendors use."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

# Within a role, an earlier name is preferred.
_NAMES = {
    "time": """
        time tsevent timestamp datetime unix unixtimestamp unixtime epoch ts opentime timeopen
        starttime timeperiodstart windowstart transacttime tradetime siptimestamp
        participanttimestamp eventtime exchangetime exchtime date dates tradedate tradingdate
        observationdate timeperiod effectivedate pricedate exchangedate businessdate asofdate asof
        datadate navdate snappedat createdat gmttime utctime localtime localtimestamp tsrecv
        createdtime dlycaldt mthcaldt traddt dt ds day month week period datum data fecha jour tag
        handelstag zeit uhrzeit zeitstempel zeitpunkt heure hora ora czas tarih dato дата время 日付
        日時 年月日 時刻 日期 时间 交易日期 날짜 일자
    """,
    "end": "closetime timeclose endtime timeperiodend closetimestamp",
    "step": "step index idx bar row obs observation no nr",
    "symbol": """
        symbol ticker ric tickersymbol tckrsymb instrument pair productid instid instrumentname
        security sym tic tscode code asset stock coin contract product underlying currencypair
        seriesid series uniqueid variable isin wkn cusip permno name symbole simbolo wertpapier
        market instrumentid 銘柄 コード 代码 股票代码 тикер
    """,
    "adjusted": """
        adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice
        adjclosingprice adjustedclosingprice adjcloseprice 調整後終値
    """,
    "close": """
        close closelast closeprice closingprice closing pxlast pxclose priceclose midclose midc
        officialclose clspric schlusskurs schluss cloture clot coursdecloture dernier cierre ultimo
        chiusura fechamento zamkniecie ostatnio zuletzt slotkoers slot kapanis закрытие 終値 收盘
        收盘价 종가
    """,
    "price": """
        price tradeprice lastprice last trdprc1 prc dlyprc mthprc prccd px mid midprice pxmid settle
        settlement settlementprice pxsettle ltp kurs preis letzter prix cours precio prezzo preco
        cena koers цена 価格 价格
    """,
    "value": "value obsvalue rate nav level yield wert valeur valor",
    "open": """
        open openprice opnpric openingprice pxopen priceopen midopen mido bidopen first eroffnung
        erster eroeffnung eroffnungskurs erstkurs ouverture ouv apertura abertura otwarcie открытие
        откр 始値 开盘 开盘价 시가
    """,
    "high": """
        high hghpric highprice pxhigh pricehigh midhigh midh max hoch hochstkurs tageshoch haut
        plushaut maximo massimo maxima najwyzszy максимум макс 高値 最高 最高价 고가
    """,
    "low": """
        low lwpric lowprice pxlow pricelow midlow midl min tief tiefstkurs tagestief bas plusbas
        minimo minima najnizszy минимум мин 安値 最低 最低价 저가
    """,
    "size": "size qty quantity amount tradesize lastsize lastqty sz shares menge quantite",
    "volume": """
        volume vol basevolume volumefrom volumetraded pxvolume totalvolume tickvol tickvolume
        tickqty realvolume sharestraded tottrdqty ttltradgvol dlyvol mthvol stucke stuck stuecke
        volumen volumi wolumen объем 出来高 成交量 거래량
    """,
    "bid": "bid bidprice bidpx bestbid bestbidprice bidpx00 bids0price pxbid bidclose bidc bp geld",
    "ask": """
        ask askprice askpx bestask bestaskprice askpx00 asks0price pxask askclose askc ap offer
        brief
    """,
    "id": "tradeid aggtradeid id tid",
    "other": """
        adjopen adjhigh adjlow adjvolume dividends stocksplits capitalgains change vwap
        openinterest
    """,
}
_LETTERS = str.maketrans({"ł": "l", "ı": "i", "ß": "ss"})
# Units, numbering, a Refinitiv prefix, and a translation after a slash.
_DECORATION = re.compile(r"\(.*?\)|\[\D*?\]|^\d\. |^[a-z]+\.(?=[a-z ]+price$)|(?<=[a-z])/[^ -~].*")
_TIME_SUFFIX = re.compile(r"(?<=.)(utc|gmt|et|est|cet|local|iso|ms|us|ns|s|millis|sec|seconds)$")
_QUALIFIED = re.compile(r"(close|price|kurs|schlusskurs|cours)(?:in|en)?(?:usd|eur|gbp|chf|jpy)")
_RETURN = re.compile(
    r"(daily|weekly|monthly|dly|mth|total|simple|excess|gross|pct)?(?P<log>log)?"
    r"(retx?|rets|returns?|rendite|pctchange|pctchg|changepct|chgpct|changepercent)(1d|pct)?"
)
_BOUNDARY = re.compile(r"[\s_.:|/,-]+")


def _squeeze(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name.casefold().translate(_LETTERS))
    return "".join(letter for letter in plain if letter.isalnum())


_ROLES = {
    _squeeze(word): (role, rank)
    for role, words in _NAMES.items()
    for rank, word in enumerate(words.split())
}


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str | None, int]:
    """The column's role, and a rank that is lower for a surer name."""
    key = _squeeze(_DECORATION.sub("", name[:100].casefold()))
    if key in _ROLES:
        return _ROLES[key]
    if qualified := _QUALIFIED.fullmatch(key):
        return _ROLES[qualified[1]]
    if (bare := _ROLES.get(_TIME_SUFFIX.sub("", key))) and bare[0] in ("time", "end"):
        return bare
    if re.fullmatch(r"volume[a-z]{2,6}", key):
        return "volume", 100
    return None, 0


def role_of(name: str) -> str | None:
    return meaning(name)[0]


def return_kind(name: str) -> Literal["simple", "log"] | None:
    """The kind of return that a column is named as, if any."""
    match = _RETURN.fullmatch(_squeeze(name[:100].replace("%", "pct")))
    if not match:
        return None
    return "log" if match["log"] else "simple"


def is_known_word(name: str) -> bool:
    return "\ufffd" not in name and role_of(name) is not None


def is_unnamed(name: str) -> bool:
    """Empty, or what pandas calls a column that was."""
    return bool(re.fullmatch(r"|#|unnamed: \d+.*|__index_level_\d+__|level_0", name.lower()))


def split_name(name: str) -> tuple[str, str] | None:
    """The symbol and the field in a name such as ``AAPL.Close`` or ``('Close', 'AAPL')``."""
    text = re.sub(r"""['"]|^\(|\)$""", "", name[:300])
    cuts = [(text[: cut.start()], text[cut.end() :]) for cut in _BOUNDARY.finditer(text)]
    found = [
        (symbol.strip("( "), field)
        for left, right in cuts
        for symbol, field in ((left, right), (right, left))
        if symbol and role_of(field) not in (None, "time", "end", "step", "symbol", "id")
    ]
    # LOW and OPEN are tickers too, so a field in capitals is the less likely one.
    return max(found, key=lambda pair: (not pair[1].isupper(), len(pair[1])), default=None)
